"""Decides the rows of a batch whose action depends on the levels, with as few norms as it can.

A frozen ladder needs norms only to find the level that scores each action. So the search takes the
leader, which is the action with the highest upper bound, and computes one norm of it. It repeats
that until the leader beats all other upper bounds at every level that it may still have.
"""

cimport cython
from libc.math cimport INFINITY
from libc.string cimport memset

from mlmdp_fast.common.kernels cimport PANEL
from mlmdp_fast.runtime.level_bounds cimport possible_levels
from mlmdp_fast.runtime.rounded_ridge cimport Interval, bound_estimate, place_of

import numpy as np

from mlmdp_fast.common.arrays import zeros

cdef enum:
    MOST_HELD = 1 << 22  # bytes for the open rows
    MOST_UNDECIDED = 1 << 22  # bytes for the remaining actions of undecided rows

# The most multiplications that the open rows could need, since signals must wait for them.
cdef double HELD_WORK = 2.0**33


@cython.final
cdef class LevelSearch:
    """Holds the open rows, each in the queue of the cell whose norm it needs next.

    A queue is run when it fills a panel, so the kernel works at full speed although neighbouring
    rows need different matrices. `full_cells` lists those queues. The others are run at the end of
    the batch, or when `capacity` rows are open.

    A row that norms cannot decide is left for the rule to score. The actions that could be best
    are kept in `undecided`, while there is room.
    """

    def __cinit__(self, RoundedRidge rounded not None, LevelBounds bounds not None, rows, limits,
                  tie_scale):
        cdef Py_ssize_t p = rounded.ridge.p, blocks = rounded.ridge.blocks
        cdef Py_ssize_t cells = (rounded.top + 1) * blocks
        self.rounded, self.top, self.blocks = rounded, rounded.top, blocks
        self.limits, self.bounds, self.tie_scale = np.array(limits), bounds, tie_scale
        self.capacity = max(1, min(rows, PANEL * self.top * blocks,
                                   <Py_ssize_t>(HELD_WORK / cells / rounded.ridge.size),
                                   MOST_HELD // (4 * (p + cells + 3 * blocks))))
        self.undecided = zeros(min(rows, MOST_UNDECIDED // blocks), blocks, dtype=np.uint8)
        self.records = np.empty((self.capacity, sizeof(OpenRow)), np.uint8)
        self.queue_records = np.zeros((cells, sizeof(Queue)), np.uint8)
        self.queues = <Queue *>&self.queue_records[0, 0]
        self.full_cells = np.zeros(cells, np.intp)
        self.rows = np.empty((self.capacity, p), np.float32)
        self.products = np.empty((self.capacity, cells), np.float32)
        self.highs = np.empty((self.capacity, blocks))
        self.levels = np.empty((self.capacity, blocks), np.uint32)
        self.panel = zeros(rounded.columns, PANEL, dtype=np.float32)

    cdef OpenRow *new_row(self) noexcept nogil:
        """A record for the caller to fill in and `start`."""
        cdef OpenRow *row
        if self.unused == NULL and self.n_used == self.capacity:
            self.finish()
        if self.unused != NULL:
            row, self.unused = self.unused, self.unused.next
            return row
        row = <OpenRow *>&self.records[self.n_used, 0]
        row.highs, row.levels = &self.highs[self.n_used, 0], &self.levels[self.n_used, 0]
        row.x, row.products = &self.rows[self.n_used, 0], &self.products[self.n_used, 0]
        self.n_used += 1
        return row

    cdef void start(self, OpenRow *row, double cutoff) noexcept nogil:
        row.error_scale = row.length
        memset(row.levels, 0, self.blocks * sizeof(uint32_t))
        self.enqueue(row, cutoff)
        self.run_full_queues()

    cdef void finish(self) noexcept nogil:
        """Close all open rows."""
        cdef Py_ssize_t cell
        cdef bint busy = True
        while busy:
            busy = False
            for cell in range(self.queue_records.shape[0] - 1, -1, -1):
                if self.queues[cell].size:
                    busy = True
                    self.run_panel(cell)
                    self.run_full_queues()

    cdef void run_full_queues(self) noexcept nogil:
        cdef Py_ssize_t cell
        while self.n_full:
            cell = self.full_cells[self.n_full - 1]
            self.n_full -= self.queues[cell].size < 2 * PANEL
            self.run_panel(cell)

    cdef void run_panel(self, Py_ssize_t cell) noexcept nogil:
        """Compute the norms of up to PANEL rows of a queue, and move those rows on."""
        cdef Queue *queue = &self.queues[cell]
        cdef Py_ssize_t lane, n = min(queue.size, PANEL), block = cell % self.blocks
        cdef uint32_t bit = <uint32_t>1 << cell // self.blocks
        cdef double limit = self.limits[cell // self.blocks]
        cdef OpenRow *row = NULL
        cdef OpenRow *rows[PANEL]
        cdef const float *x[PANEL]
        cdef double lengths[PANEL]
        cdef double least[PANEL]
        cdef double most[PANEL]
        for lane in range(PANEL):
            if lane < n:
                row, queue.first = queue.first, queue.first.next
            rows[lane], x[lane], lengths[lane] = row, row.x, row.length
        queue.size -= n
        self.n_norms += PANEL
        self.rounded.fill_panel(x, &self.panel[0, 0])
        self.rounded.bound_norms(cell, &self.panel[0, 0], lengths, least, most)
        for lane in range(n - 1, -1, -1):
            if (least[lane] <= limit) & (limit < most[lane]):
                row = rows[lane]
                self.rounded.bound_norm_closely(cell, row.x, row.length, &least[lane], &most[lane])
                if least[lane] <= limit < most[lane]:
                    self.give_up(row, leader_cutoff(self, row))
                    n -= 1
                    rows[lane], least[lane], most[lane] = rows[n], least[n], most[n]
        # A level is out if its own norm is over its limit, or if a finer level's is not.
        for lane in range(n):
            row = rows[lane]
            row.levels[block] &= ~(bit if least[lane] > limit else bit - 1)
            row.highs[block] = bound_score(self, row, block).high
        self.advance(rows, n)

    cdef void advance(self, OpenRow **rows, Py_ssize_t n) noexcept nogil:
        """Find each row's leader. Then decide the row, or queue it for another norm.

        The steps have loops of their own, so that a mispredicted branch holds up little work.
        """
        cdef Py_ssize_t lane, block, leader
        cdef const double *highs
        cdef double first, second
        cdef OpenRow *row
        cdef double seconds[PANEL]
        cdef double cutoffs[PANEL]
        for lane in range(n):
            highs, leader = rows[lane].highs, 0
            first = second = -INFINITY
            for block in range(self.blocks):
                second = max(second, min(first, highs[block]))
                first = max(first, highs[block])
            for block in range(self.blocks):
                leader = block if highs[block] >= first else leader
            rows[lane].leader, seconds[lane] = leader, second
        for lane in range(n):
            cutoffs[lane] = leader_cutoff(self, rows[lane])
        for lane in range(n):
            row = rows[lane]
            if seconds[lane] < cutoffs[lane]:
                row.action[0] = row.leader
                row.next, self.unused = self.unused, row
            else:
                self.enqueue(row, cutoffs[lane])

    cdef void enqueue(self, OpenRow *row, double cutoff) noexcept nogil:
        """Queue a row for its leader's finest level. If that is the only one, it is a near tie."""
        cdef uint32_t levels = levels_of(self, row, row.leader)
        cdef Py_ssize_t cell, level = self.top
        levels &= levels - 1  # the coarsest level that is left needs no test
        if not levels:
            if self.top and row.error_scale == row.length:
                self.refine(row, cutoff)
            else:
                self.give_up(row, cutoff)
            return
        while not levels >> level:
            level -= 1
        cell = level * self.blocks + row.leader
        row.next, self.queues[cell].first = self.queues[cell].first, row
        self.queues[cell].size += 1
        if self.queues[cell].size == PANEL:
            self.full_cells[self.n_full] = cell
            self.n_full += 1

    cdef void refine(self, OpenRow *row, double cutoff) noexcept nogil:
        """Repeat the products that still matter in double precision, and move the row on.

        That is much quicker than the rule, which would compute the norms again.
        """
        cdef Py_ssize_t block, level, place, stride = self.rounded.ridge.stride
        cdef const double *x = self.rounded.restore_row(row.x)
        cdef const double *weights
        row.error_scale *= 4.0 / (self.rounded.ridge.p + 8)  # 4 roundings in place of p + 8
        for block in range(self.blocks):
            if not could_be_best(row.highs[block], cutoff):
                row.highs[block] = -INFINITY
                continue
            for level in range(self.top + 1):
                place = place_of(self.rounded, level, block)
                weights = &self.rounded.ridge.solution[level * self.blocks + block, 0]
                if self.rounded.weight_errors[place] < INFINITY:
                    row.products[place] = <float>self.rounded.k.dot(x, weights, stride)
            row.highs[block] = bound_score(self, row, block).high
        self.advance(&row, 1)

    cdef void give_up(self, OpenRow *row, double cutoff) noexcept nogil:
        """Leave a row to the rule."""
        cdef Py_ssize_t block
        if self.n_undecided < self.undecided.shape[0]:
            for block in range(self.blocks):
                self.undecided[self.n_undecided, block] = could_be_best(row.highs[block], cutoff)
            self.n_undecided += 1
            row.action[0] = UNDECIDED - self.n_undecided
        row.next, self.unused = self.unused, row


cdef inline bint could_be_best(double high, double cutoff) noexcept nogil:
    """An action that is masked, or has been dropped, has the bound -infinity."""
    return high >= cutoff and high > -INFINITY


cdef inline uint32_t levels_of(LevelSearch search, OpenRow *row, Py_ssize_t block) noexcept nogil:
    """A bit for each level that may still score an action. They are found when first needed."""
    if not row.levels[block]:
        row.levels[block] = possible_levels(search.bounds, block, row.least, row.most)
    return row.levels[block]


cdef inline Interval bound_score(LevelSearch search, OpenRow *row, Py_ssize_t block) noexcept nogil:
    return bound_estimate(search.rounded, block, levels_of(search, row, block), row.products, 1,
                          row.error_scale)


cdef inline double leader_cutoff(LevelSearch search, OpenRow *row) noexcept nogil:
    return cutoff_for(bound_score(search, row, row.leader).low, search.tie_scale)
