"""Replaces the least useful features by random candidates that match the regression's errors."""

cimport cython
from libc.math cimport INFINITY, sqrt
from libc.string cimport memset

from mlmdp_fast.common.kernels cimport BLOCK
from mlmdp_fast.common.sampling cimport normal, uniform
from mlmdp_fast.common.scalars cimport largest
from mlmdp_fast.fitted_q.point_store cimport Point
from mlmdp_fast.fitted_q.replay_buffer cimport NO_ACTION

from mlmdp_fast.common.arrays import total_bytes, zeros

# Candidates are scored on at most so many points, or so many for each coordinate if that is more.
cdef Py_ssize_t SCORING_POINTS = 8192, POINTS_PER_COORDINATE = 64
cdef Py_ssize_t SHARES = 8  # of those points, which are summed apart on any number of threads


cdef void share_task(void *replacement, ptrdiff_t share, ptrdiff_t worker) noexcept nogil:
    (<FeatureReplacement>replacement).sum_share(share, worker)


cdef double length_of(const double[:, ::1] directions, Py_ssize_t j) noexcept nogil:
    """The length of feature j's slopes. It is never 0."""
    cdef Py_ssize_t i
    cdef double squares = 1e-300
    for i in range(1, directions.shape[0]):
        squares += directions[i, j]**2
    return sqrt(squares)


@cython.final
cdef class FeatureReplacement:
    """The `candidates`, in the layout of the features' directions, and their `scores`.

    Each share of the points has a row of `sums` for each action, with the candidates' weighted
    products with the errors, and a last row with their weighted squares.
    """

    def __cinit__(self, AdaptiveFeatures features not None, ReplayBuffer buffer not None,
                  Threads threads not None):
        self.features, self.buffer, self.threads = features, buffer, threads
        self.most_points = max(SCORING_POINTS, POINTS_PER_COORDINATE * features.width)
        n = 2 * features.n_per_kind
        self.candidates, self.scores = zeros(features.width + 1, n), zeros(n)
        self.rows, self.sums = zeros(SHARES, n), zeros(SHARES, buffer.n_actions + 1, n)

    cdef void recombine(self, bitgen_t *random) noexcept nogil:
        """Turn every other candidate in a random mix of two useful features' directions.

        So the features come to use the coordinates that matter, and the right sums of them.
        """
        cdef Py_ssize_t i, j, parent, width = self.features.width, n = self.scores.shape[0]
        cdef double[:, ::1] directions = self.features.directions
        cdef const double *utility = &self.features.utility[0]
        cdef double total = 0, rest, length, factor
        for j in range(n):
            total += max(utility[j], 0.0)
        for j in range(1, n, 2):
            length = length_of(self.candidates, j)
            self.candidates[1:, j] = 0
            for _ in range(2):
                parent, rest = 0, uniform(random) * total
                while parent < n - 1 and rest >= max(utility[parent], 0.0):
                    rest, parent = rest - max(utility[parent], 0.0), parent + 1
                factor = normal(random) / length_of(directions, parent)
                for i in range(1, width + 1):
                    self.candidates[i, j] += factor * directions[i, parent]
            factor = length / length_of(self.candidates, j)
            for i in range(1, width + 1):
                self.candidates[i, j] *= factor

    cdef void place_relu_candidates(self, double *totals, bitgen_t *random) noexcept nogil:
        """Put each ReLU candidate's kink at a point drawn in proportion to its squared error.

        The candidate is turned so that it is 0 at the centre. `totals` is scratch space.
        """
        cdef Py_ssize_t i, j, low, high, width = self.features.width
        cdef Point z
        cdef double total = 0, chosen, projection
        for i in range(self.buffer.n):
            total += self.weights[i] * self.errors[i]**2
            totals[i] = total
        for j in range(self.features.n_per_kind):
            low, high, chosen, projection = 0, self.buffer.n - 1, uniform(random) * total, 0
            while low < high:
                i = (low + high) // 2
                low, high = (low, i) if totals[i] > chosen else (i + 1, high)
            z = self.buffer.points.at(low)
            self.features.compress(&z, 1, 0)
            for i in range(1, z.n):
                projection += z.values[i] * self.candidates[z.columns[i], j]
            self.candidates[0, j] = -projection
            for i in range(width + 1 if projection < 0 else 0):
                self.candidates[i, j] *= -1

    cdef void sum_share(self, Py_ssize_t share, Py_ssize_t worker) noexcept nogil:
        cdef Py_ssize_t r, j, count, skip = 1 + self.buffer.n // self.most_points, i = share * skip
        cdef Py_ssize_t per_kind = self.features.n_per_kind, n = 2 * per_kind
        cdef Py_ssize_t points[BLOCK]
        cdef Point z[BLOCK]
        cdef double weight
        cdef double *row = &self.rows[share, 0]
        cdef double *squares = &self.sums[share, self.buffer.n_actions, 0]
        memset(&self.sums[share, 0, 0], 0, self.sums.shape[1] * n * sizeof(double))
        while i < self.buffer.n:
            count = 0
            while i < self.buffer.n and count < BLOCK:
                points[count], z[count] = i, self.buffer.points.at(i)
                count += self.buffer.action[i] != NO_ACTION
                i += SHARES * skip
            self.features.compress(z, count, worker)
            for r in range(count):
                self.features.expand(z[r], &self.candidates[0, 0], 1 / sqrt(per_kind), row)
                weight = self.weights[points[r]]
                self.features.k.axpy(weight * self.errors[points[r]], row, n,
                                     &self.sums[share, self.buffer.action[points[r]], 0])
                for j in range(n):
                    squares[j] += weight * row[j] * row[j]

    cdef void score_candidates(self) noexcept nogil:
        """Estimate how much squared error each candidate explains, by action and over all."""
        cdef Py_ssize_t j, share, action, n_actions = self.buffer.n_actions
        cdef double total, squares
        self.threads.run(share_task, <void *>self, SHARES,
                         (self.buffer.points.mean_size(self.buffer.n) + 8)
                         * self.features.p * min(self.buffer.n, self.most_points))
        for share in range(1, SHARES):
            self.features.k.axpy(1.0, &self.sums[share, 0, 0],
                                 self.sums.shape[1] * self.sums.shape[2], &self.sums[0, 0, 0])
        for j in range(self.scores.shape[0]):
            total = squares = 0
            for action in range(n_actions):
                total += self.sums[0, action, j]
                squares += self.sums[0, action, j]**2
            self.scores[j] = (n_actions * squares + total**2) / (1 + self.sums[0, n_actions, j])

    cdef void replace_weakest(self, const double *weights, const double *errors, double *scratch,
                              bint recombines, bitgen_t *random) noexcept nogil:
        """Replace a quarter of the ReLU features and an eighth of the Fourier features."""
        cdef Py_ssize_t i, j, worst, best, first, kind, per_kind = self.features.n_per_kind
        cdef double *utility = &self.features.utility[0]
        cdef double least, most, slack, tolerance = 1e-12 * largest(utility, 0, 2 * per_kind)
        self.weights, self.errors = weights, errors
        self.features.draw(self.candidates, True, random)
        if recombines:
            self.recombine(random)
        self.place_relu_candidates(scratch, random)
        self.score_candidates()
        for kind in range(2):
            first = kind * per_kind
            slack = 1e-9 * largest(&self.scores[0], first, first + per_kind)
            for _ in range(per_kind // (8 if kind else 4)):
                least, most, worst, best = INFINITY, 0, first, first
                for j in range(first, first + per_kind):
                    least, most = min(least, utility[j]), max(most, self.scores[j])
                # Take the first of those that nearly tie, so that rounding cannot decide.
                for j in range(first + per_kind - 1, first - 1, -1):
                    worst = j if utility[j] <= least * (1 + 1e-4) + tolerance else worst
                    best = j if self.scores[j] >= most - slack else best
                utility[worst], self.scores[best] = INFINITY, -INFINITY
                for i in range(self.features.width + 1):
                    self.features.directions[i, worst] = self.candidates[i, best]

    def nbytes(self):
        return total_bytes(self.candidates, self.scores, self.rows, self.sums)
