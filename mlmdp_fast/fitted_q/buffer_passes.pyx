"""The passes that a refit makes over the replay buffer, each of them shared among threads.

The rows are cut into chunks of whole episodes, by a rule that ignores the number of threads. Each
chunk has its own sums, which are then added in order. So any number of threads gives the same bits.
"""

from libc.math cimport rint, sqrt
from libc.string cimport memset

from mlmdp_fast.common.kernels cimport BLOCK
from mlmdp_fast.common.scalars cimport clip, largest
from mlmdp_fast.common.threads cimport MOST_THREADS
from mlmdp_fast.fitted_q.feature_rows cimport FULL_MULTIPLIER
from mlmdp_fast.fitted_q.point_store cimport Point
from mlmdp_fast.fitted_q.replay_buffer cimport NO_ACTION

import numpy as np

from mlmdp_fast.common.arrays import require_memory, total_bytes, zeros

cdef enum:
    LEAST_CHUNK = 256  # rows
    NORMS_TOGETHER = 8


cdef void pass_task(void *passes, ptrdiff_t chunk, ptrdiff_t worker) noexcept nogil:
    (<BufferPasses>passes).pass_chunk(chunk, worker)


cdef void gram_task(void *passes, ptrdiff_t task, ptrdiff_t worker) noexcept nogil:
    (<BufferPasses>passes).gram_stripe(task, worker)


cdef void novelty_task(void *passes, ptrdiff_t share, ptrdiff_t worker) noexcept nogil:
    (<BufferPasses>passes).novelty_of_share(share, worker)


cdef class BufferPasses(ValueIteration):
    """The features, the regression, and the `rows` that hold the features of the points.

    Row r belongs to point `order[r]`. `weighted` rows are scaled by their points' `multipliers`,
    and so carry their sample weights. `current` is the pass that is under way, and `first` and
    `last` limit one that is done in pieces.
    """

    def __cinit__(self, *, width, n_per_kind, n_actions, n_linear=None, **others):
        self.features, self.threads = AdaptiveFeatures(width, n_per_kind, n_linear), Threads()
        require_memory(9 * (n_actions + 3) * (self.features.p + 31)**2, "the agent",
                       "use fewer actions")
        self.regression = ActionRegression(n_actions, self.features.p, 2 * n_per_kind, self.threads)
        self.rows, self.size = FeatureRows(self.features, n_actions), self.regression.stride
        self.chunk_sums = zeros(MOST_CHUNKS, n_actions, self.size)
        self.set_threads(1)

    def set_threads(self, threads):
        # If an allocation fails, each part still has scratch space for one thread.
        self.threads.most, threads = 1, min(max(threads, 1), MOST_THREADS)
        self.rows.set_threads(threads)
        self.regression.set_threads(threads)
        self.norm_rows = zeros(threads, NORMS_TOGETHER, self.size)
        self.threads.most = threads

    @property
    def most_threads(self):
        return self.threads.most

    cdef int grow(self, Py_ssize_t limit) except -1:
        self.multipliers = np.zeros(limit, np.int32)
        return ValueIteration.grow(self, limit)

    cdef void arrange(self) noexcept nogil:
        """Order the points, and cut them into chunks where one episode ends and another begins."""
        ValueIteration.arrange(self)
        cdef Py_ssize_t r = 0, n = self.buffer.n, length = max(n // MOST_CHUNKS + 1, LEAST_CHUNK)
        self.n_chunks = 0
        while r < n:
            r = min(r + length, n)
            while r < n and self.actions[r] != NO_ACTION and (
                    self.buffer.following[self.order[r]] >= 0):
                r += 1
            self.n_chunks += 1
            self.chunk_starts[self.n_chunks] = r

    cdef void round_weights(self) noexcept nogil:
        """Set the multipliers, and move each sample weight to the one that its row will have."""
        cdef Py_ssize_t i
        cdef double multiplier, most = largest(self.sample_weight, 0, self.buffer.n)
        for i in range(self.buffer.n):
            multiplier = FULL_MULTIPLIER
            if self.buffer.action[i] != NO_ACTION:
                multiplier = clip(
                    rint(multiplier * sqrt(self.sample_weight[i] / most)), 1, multiplier)
                self.sample_weight[i] = most * (multiplier / FULL_MULTIPLIER)**2
            self.multipliers[i] = <int32_t>multiplier
        self.largest_weight = most

    cdef void run_pass(self, Pass kind, Py_ssize_t n_sums, double *sums) noexcept nogil:
        """Do a pass over all rows, and write the totals of the chunks' first `n_sums` sums."""
        cdef Py_ssize_t chunk, length = n_sums * self.size
        # Roughly the multiplications for each feature of each row.
        cdef double products = self.blocks + 4
        if kind == ENCODE or kind == CARRY_OVER:
            products += self.buffer.points.mean_size(self.buffer.n) + 8
        self.current = kind
        self.threads.run(pass_task, <void *>self, self.n_chunks,
                         products * self.size * self.buffer.n)
        if n_sums:
            memset(sums, 0, length * sizeof(double))
            for chunk in range(self.n_chunks):
                self.k.axpy(1.0, &self.chunk_sums[chunk, 0, 0], length, sums)
            self.rows.finish_sums(sums, n_sums)

    cdef void pass_chunk(self, Py_ssize_t chunk, Py_ssize_t worker) noexcept nogil:
        cdef Py_ssize_t first = self.chunk_starts[chunk], last = self.chunk_starts[chunk + 1]
        memset(&self.chunk_sums[chunk, 0, 0], 0, self.blocks * self.size * sizeof(double))
        memset(&self.chunk_totals[chunk], 0, sizeof(SweepTotals))
        while first < last:
            self.pass_block(chunk, first, min(last - first, BLOCK), worker)
            first += BLOCK

    cdef void pass_block(self, Py_ssize_t chunk, Py_ssize_t first, Py_ssize_t n,
                         Py_ssize_t worker) noexcept nogil:
        """Do all that the current pass asks for a few rows, while they are in the cache."""
        cdef Py_ssize_t r, action
        cdef const int32_t *points = &self.order[first]
        cdef const int32_t *actions = &self.actions[first]
        cdef const double *estimates = NULL
        cdef double *sums = &self.chunk_sums[chunk, 0, 0]
        cdef double factors[BLOCK]
        cdef double best[BLOCK]
        cdef double own[BLOCK]
        cdef Point held[BLOCK]
        cdef int32_t multipliers[BLOCK]
        if self.current != ENCODE and self.current != SUM_VALUES:
            estimates = self.rows.estimate(first, n, worker)
        if self.current == ENCODE or self.current == CARRY_OVER:
            for r in range(n):
                held[r] = self.buffer.points.at(points[r])
                multipliers[r] = self.multipliers[points[r]]
            self.rows.encode(first, n, held, multipliers if self.weighted else NULL, worker)
        if self.current == SWEEP:
            self.back_up(first, n, estimates, best, own)
            self.trace(first, n, best, own, factors, &self.chunk_totals[chunk])
            self.rows.add_to_sums(first, n, factors, actions, sums)
        elif self.current == CARRY_OVER:
            for action in range(self.blocks):
                for r in range(n):
                    factors[r] = self.sample_weight[points[r]] * estimates[r * self.blocks + action]
                self.rows.add_to_sums(first, n, factors, NULL, sums + action * self.size)
        elif self.current == SUM_VALUES:
            for r in range(n):
                factors[r] = self.sample_weight[points[r]] * self.value[points[r]]
            self.rows.add_to_sums(first, n, factors, NULL, sums)
        elif self.current == PREDICT:
            for r in range(n):
                action = max(actions[r], 0) if self.rows.n_weights > 1 else 0
                self.value[points[r]] = estimates[r * self.rows.n_weights + action]

    cdef void encode_rows(self, bint weighted) noexcept nogil:
        self.weighted = weighted
        self.run_pass(ENCODE, 0, NULL)

    cdef void carry_over(self) noexcept nogil:
        """Encode the rows anew. Their old estimates become the targets in the regression's sums."""
        self.rows.set_weights(&self.regression.weights[0, 0], self.blocks)
        self.weighted = True
        self.run_pass(CARRY_OVER, self.blocks, &self.regression.sums[0, 0])

    cdef void predict(self, const double *weights, Py_ssize_t n_weights) noexcept nogil:
        """Make each point's `value` its estimate by the one row of weights, or its action's."""
        self.rows.set_weights(weights, n_weights)
        self.run_pass(PREDICT, 0, NULL)

    cdef void sum_values(self, double *out) noexcept nogil:
        """The sum of sample weight times `value` times features."""
        self.run_pass(SUM_VALUES, 1, out)

    cdef double sweep(self) noexcept nogil:
        """Put the targets, less `offset`, in the regression's sums. Return their weighted mean."""
        self.rows.set_weights(&self.regression.weights[0, 0], self.blocks)
        self.run_pass(SWEEP, self.blocks, &self.regression.sums[0, 0])
        return self.end_sweep(self.chunk_totals, self.n_chunks)

    cdef void add_to_grams(self, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
        """Add these rows to their actions' Gram matrices, which are finished with the last row.

        Each stripe of a matrix reads all of its action's rows, so there are only enough stripes to
        give each thread two tasks.
        """
        cdef Py_ssize_t action
        self.first, self.last = first, last
        self.n_stripes = min((2 * self.threads.most - 1) // self.blocks + 1, self.threads.most)
        self.threads.run(gram_task, <void *>self, self.blocks * self.n_stripes,
                         (last - first) * (self.regression.size / 4.0))
        for action in range(self.blocks if last == self.buffer.n else 0):
            self.rows.finish_gram(&self.regression.gram[action, 0], self.largest_weight)

    cdef void gram_stripe(self, Py_ssize_t task, Py_ssize_t worker) noexcept nogil:
        cdef int32_t action = <int32_t>(task // self.n_stripes)
        self.rows.add_to_gram(
            self.first, self.last - self.first, &self.actions[self.first], action,
            task % self.n_stripes, self.n_stripes, &self.regression.gram[action, 0], worker)

    cdef void score_novelty(self, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
        """Set these points' `novelty`, which is their norm in the shared regression."""
        self.first, self.last = first, last
        self.threads.run(novelty_task, <void *>self, MOST_CHUNKS,
                         (last - first) * <double>self.regression.size)

    cdef void novelty_of_share(self, Py_ssize_t share, Py_ssize_t worker) noexcept nogil:
        cdef Py_ssize_t r, n, first = self.first + share * NORMS_TOGETHER
        while first < self.last:
            n = min(self.last - first, NORMS_TOGETHER)
            for r in range(n):
                self.features.encode_point(self.buffer.points.at(first + r),
                                           &self.norm_rows[worker, r, 0], worker)
            self.k.norms(&self.regression.inverse[self.blocks, 0], &self.norm_rows[worker, 0, 0], n,
                         self.size, self.novelty + first, 1)
            for r in range(first, first + n):
                self.novelty[r] = sqrt(self.novelty[r])
            first += MOST_CHUNKS * NORMS_TOGETHER

    def nbytes(self):
        """Without the scratch space of any thread but the first."""
        parts = self.buffer, self.features, self.regression, self.rows
        return sum([part.nbytes() for part in parts]) + total_bytes(
            self.per_point, self.order, self.actions, self.multipliers, self.chunk_sums,
            self.norm_rows[:1])
