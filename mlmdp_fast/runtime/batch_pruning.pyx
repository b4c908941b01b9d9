"""Speeds up a bandit's `act_batch` by ruling out most actions in single precision.

The scores of many rows are bounded at once, with allowance for all rounding. `AgentCore` then
scores in double precision only the rows where more than one action could be best. So pruning
changes no action and no random draw.
"""

cimport cython
from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy, memset

from mlmdp_fast.common.kernels cimport BAND, prefetch
from mlmdp_fast.inputs.encoder cimport Encoder
from mlmdp_fast.lsvi.engine cimport Engine
from mlmdp_fast.runtime.level_bounds cimport possible_levels
from mlmdp_fast.runtime.level_search cimport UNDECIDED, OpenRow, cutoff_for
from mlmdp_fast.runtime.rounded_ridge cimport SHORTEST, bound_estimate, padded_length, place_of

import numpy as np

from mlmdp_fast.common.arrays import zeros

cdef enum:
    FEW_ROWS = 64  # a smaller batch does not repay the copies in single precision
    NORMS_PER_BOUND = 2000  # about as many norms as take the time of one cell's `LevelBounds`
    CACHE_LINE = 64  # bytes


cdef object pruning_terms_for(learner, Encoder encoder, rows):
    """The rule's terms, if each action has its own block and all share one feature row."""
    if (rows >= FEW_ROWS and isinstance(learner, Engine) and (<Engine>learner).plan.live
            and encoder.p > 1 and 1 < encoder.blocks == encoder.n_actions):
        return (<Engine>learner).rule.pruning_terms()


def pruner_for(learner, Encoder encoder, rows):
    """Return a pruner for this many rows, or None if none would pay. Call it under the lock."""
    terms = pruning_terms_for(learner, encoder, rows)
    return None if terms is None else BatchPruner(learner, encoder.constant, rows, **terms)


def prepare_pruning(learner, Encoder encoder, rows):
    """Compute a frozen ladder's `LevelBounds`, once they would pay. Call it outside the lock."""
    terms = pruning_terms_for(learner, encoder, rows) if learner.frozen else None
    if not terms or len(terms["limits"]) == 1:
        return
    cdef Engine engine = learner
    cdef Py_ssize_t top = len(terms["limits"]) - 1
    if engine.pruning_cache is None:
        engine.pruning_cache = PruningCache()
    cdef PruningCache cache = engine.pruning_cache
    cdef LevelBounds bounds
    if cache.bounds is not None:
        return
    # Without the bounds, a row needs about one norm or more.
    expected = rows * max(1.0, <double>cache.n_norms / max(cache.n_rows, 1))
    if cache.n_norms + expected >= NORMS_PER_BOUND * engine.blocks * top:
        bounds = LevelBounds(engine.blocks, top + 1)
        bounds.compute(RoundedRidge(engine.ridge, encoder.constant, top, False, 0), terms["limits"])
        cache.bounds = bounds


@cython.final
cdef class PruningCache:
    """What a frozen ladder keeps from one batch to the next. It is never saved.

    Its batches so far have had `n_rows` and needed `n_norms`, which shows when `bounds` would pay.
    """


@cython.final
cdef class BatchPruner:
    """Holds a panel of rows, and an upper bound on each action's score in each.

    A score is an estimate plus `alpha` times a norm. It comes from the finest level whose squared
    norm is within `limits`, or else from the first. A cell without samples has the estimate
    `untried`. Scores within TOLERANCE * (|best| + tie_scale) of the best are tied. Only a frozen
    ladder has several levels here, and it has no bonus.

    Finding an action's level takes norms, which are expensive. So each score is bounded over all
    the levels that `bounds` leaves possible, given that the row's shared squared norm is between
    `least` and `most`. A row is decided if the action with the highest upper bound, its leader,
    is sure to beat the other upper bounds. The other rows go to the `search`.

    The kernels work on a panel of rows and a band of weights at a time; see csrc/kernels.h.
    """

    def __cinit__(self, Engine engine not None, has_constant, rows, *, alpha, tie_scale, untried,
                  limits):
        self.cache = cache = <PruningCache>(engine.pruning_cache or PruningCache())
        self.n, self.blocks, self.top = rows, engine.blocks, len(limits) - 1
        self.alpha, self.tie_scale = alpha, tie_scale
        self.effort = engine.size if alpha or self.top else engine.p
        self.bounds = cache.bounds or LevelBounds(self.blocks, len(limits))
        self.rounded = cache.rounded or RoundedRidge(
            engine.ridge, has_constant, self.top, alpha or self.top, untried)
        # The copies are kept if they take less memory than the levels that will never be filled.
        if self.top and 4 * len(limits) <= 3 * engine.levels:
            cache.rounded = self.rounded
        self.search = LevelSearch(self.rounded, self.bounds, rows, limits, tie_scale)
        self.undecided = self.search.undecided
        self.allowed = np.empty((PANEL, self.blocks), np.uint8)
        self.allowed[:] = True
        self.highs, self.least_norms = np.zeros((2, self.blocks, PANEL))
        self.rows = np.zeros((PANEL, engine.p), np.float32)
        self.panel = zeros(self.rounded.columns, PANEL, dtype=np.float32)
        self.multiplied = np.empty(self.rounded.bands.shape[0], np.uint8)
        self.products = zeros(self.multiplied.shape[0] * BAND, PANEL, dtype=np.float32)

    cdef void add_row(self, States here, const double *source, Py_ssize_t i,
                      int64_t *actions) noexcept nogil:
        """Take row i of the batch. Rows must come in order, and the last one completes `actions`.

        `source` is where its observation lies in the batch, and serves only for prefetching.
        """
        cdef Py_ssize_t j, lane = i % PANEL
        cdef uintptr_t span
        self.rounded.round_row(&here.rows[0, 0], &self.rows[lane, 0])
        if lane == 0:
            self.first_source = <uintptr_t>source
        if here.n_slots < self.blocks:
            self.masked = True
            memset(&self.allowed[lane, 0], False, self.blocks)
            for j in range(here.n_slots):
                self.allowed[lane, here.action_of[j]] = True
        if lane == PANEL - 1 or i == self.n - 1:
            self.ahead = <uintptr_t>source
            span = min(self.ahead - self.first_source, PANEL * sizeof(double) * self.rows.shape[1])
            self.lines_per_block = span // (CACHE_LINE * self.blocks) + 1
            self.prune(lane + 1, actions + i - lane)
            if self.masked:
                memset(&self.allowed[0, 0], True, PANEL * self.blocks)
            self.masked = False
        if i == self.n - 1:
            self.search.finish()
            self.cache.n_norms += self.search.n_norms
            self.cache.n_rows += self.n

    cdef void prune(self, Py_ssize_t n, int64_t *actions) noexcept nogil:
        """Bound the scores of the n rows that are held, and decide each row or open it."""
        cdef Py_ssize_t lane, block, leader
        cdef const float *rows[PANEL]
        cdef double firsts[PANEL]
        cdef double seconds[PANEL]
        cdef double leaders[PANEL]
        cdef double cutoffs[PANEL]
        cdef double *highs
        cdef double low, number
        for lane in range(PANEL):
            rows[lane], leaders[lane] = &self.rows[lane, 0], 0
            firsts[lane] = seconds[lane] = -INFINITY
        self.rounded.fill_panel(rows, &self.panel[0, 0])
        self.bound_shared_norms(n, self.measure_rows())
        memset(&self.multiplied[0], False, self.multiplied.shape[0])
        for block in range(self.blocks):
            # The next panel's observations arrive from memory while this one is multiplied.
            for _ in range(self.lines_per_block):
                prefetch(<const void *>self.ahead)
                self.ahead += CACHE_LINE
            self.bound_scores(n, block)
            highs, number = &self.highs[block, 0], block
            for lane in range(n if self.masked else 0):
                highs[lane] = highs[lane] if self.allowed[lane, block] else -INFINITY
            for lane in range(n):
                leaders[lane] = max(leaders[lane], number if highs[lane] > firsts[lane] else 0.0)
            for lane in range(n):
                seconds[lane] = max(seconds[lane], min(firsts[lane], highs[lane]))
            for lane in range(n):
                firsts[lane] = max(firsts[lane], highs[lane])
        for lane in range(n):
            actions[lane] = leader = <Py_ssize_t>leaders[lane]
            low = bound_estimate(
                self.rounded, leader,
                possible_levels(self.bounds, leader, self.least[lane], self.most[lane]),
                &self.products[0, lane], PANEL, self.lengths[lane]).low
            if self.alpha:
                low += self.alpha * sqrt(self.least_norms[leader, lane])
            cutoffs[lane] = cutoff_for(low, self.tie_scale)
        for lane in range(n):
            if not (seconds[lane] < cutoffs[lane] and self.lengths[lane] < INFINITY):
                leader, actions[lane] = actions[lane], UNDECIDED
                if self.lengths[lane] < INFINITY:
                    self.open_row(lane, leader, cutoffs[lane], actions + lane)

    cdef double measure_rows(self) noexcept nogil:
        """Bound the panel's `lengths`. Return the largest without the last column, the constant."""
        cdef Py_ssize_t lane, p = self.rows.shape[1]
        cdef const float *column = &self.panel[0, 0]
        cdef double square, longest = 0, rounding = 1 + (p + 4) * 2.0**-22
        cdef float squares[PANEL]
        memset(squares, 0, sizeof(squares))
        for _ in range(p - 1):
            for lane in range(PANEL):
                squares[lane] += column[lane] * column[lane]
            column += PANEL
        for lane in range(PANEL):
            square = rounding * squares[lane]
            longest = max(longest, square)
            self.lengths[lane] = padded_length(
                sqrt(square + rounding * column[lane] * column[lane]))
        return sqrt(longest) + SHORTEST

    cdef void bound_shared_norms(self, Py_ssize_t n, double longest) noexcept nogil:
        """Set `least` and `most`, and their extremes. Below 0, only the top level is possible."""
        cdef Py_ssize_t lane, cell = self.rounded.cells
        cdef bint short_enough = longest < self.bounds.radius
        cdef double least[PANEL]
        cdef double most[PANEL]
        if short_enough or self.bounds.shared is None:
            for lane in range(PANEL):
                least[lane], most[lane] = 0, -1 if short_enough else INFINITY
        else:
            if not self.rounded.norm_errors[cell]:
                self.rounded.round_matrix(cell, &self.bounds.shared[0])
            self.rounded.bound_norms(cell, &self.panel[0, 0], self.lengths, least, most)
        self.panel_least, self.panel_most = <float>least[0], <float>most[0]
        for lane in range(n):
            self.least[lane], self.most[lane] = <float>least[lane], <float>most[lane]
            self.panel_least = min(self.panel_least, self.least[lane])
            self.panel_most = max(self.panel_most, self.most[lane])

    cdef void bound_scores(self, Py_ssize_t n, Py_ssize_t block) noexcept nogil:
        """Bound a block's scores in n rows from above, over each row's possible levels."""
        cdef Py_ssize_t lane, level, place, band
        cdef const float *products
        cdef float product, floor, ceiling, lowest = -INFINITY
        cdef double error = 0, untried = -INFINITY
        cdef float best[PANEL]
        cdef double highs[PANEL]
        cdef double most[PANEL]
        for lane in range(PANEL):
            best[lane] = lowest
        for level in range(self.top + 1):
            floor, ceiling = self.bounds.floors[block, level], self.bounds.ceilings[block, level]
            if self.panel_most < floor or self.panel_least > ceiling:
                continue
            place = place_of(self.rounded, level, block)
            band, products = place // BAND, &self.products[place, 0]
            if not self.multiplied[band]:
                self.multiplied[band] = True
                self.rounded.k.panel_dots(&self.rounded.bands[band, 0], &self.panel[0, 0],
                                          self.rows.shape[1], &self.products[band * BAND, 0])
            error = max(error, self.rounded.weight_errors[place])
            if self.rounded.offsets[place]:
                untried = self.rounded.offsets[place]
                continue
            for lane in range(n):
                product = products[lane]
                product = lowest if self.most[lane] < floor else product
                product = lowest if self.least[lane] > ceiling else product
                best[lane] = max(best[lane], product)
        for lane in range(n):
            highs[lane] = max(untried, <double>best[lane]) + error * self.lengths[lane]
        if self.alpha:
            self.rounded.bound_norms(
                block, &self.panel[0, 0], self.lengths, &self.least_norms[block, 0], most)
            for lane in range(n):
                highs[lane] += self.alpha * sqrt(most[lane])
        memcpy(&self.highs[block, 0], highs, sizeof(highs))

    cdef void open_row(self, Py_ssize_t lane, Py_ssize_t leader, double cutoff,
                       int64_t *action) noexcept nogil:
        """Hand a row and its bounds to the search."""
        cdef OpenRow *row = self.search.new_row()
        cdef const float *products = &self.products[0, lane]
        cdef Py_ssize_t i
        for i in range(self.blocks):
            row.highs[i] = self.highs[i, lane]
        for i in range((self.top + 1) * self.blocks):
            row.products[i] = products[i * PANEL]
        memcpy(row.x, &self.rows[lane, 0], self.rows.shape[1] * sizeof(float))
        row.action, row.length, row.leader = action, self.lengths[lane], leader
        row.least, row.most = self.least[lane], self.most[lane]
        self.search.start(row, cutoff)
