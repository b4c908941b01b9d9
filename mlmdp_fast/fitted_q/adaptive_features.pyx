"""The random ReLU and Fourier features of fitted Q-iteration.

At each refit `FittedQLearner` has them standardise the observations in the replay buffer, and
replace the least useful features by random candidates that match the regression's errors.
"""

cimport cython
from libc.math cimport INFINITY, M_PI, exp2, pow, sqrt
from libc.string cimport memcpy

from mlmdp_fast.common.kernels cimport active
from mlmdp_fast.common.sampling cimport normal, uniform
from mlmdp_fast.common.scalars cimport largest
from mlmdp_fast.fitted_q.replay_buffer cimport NO_ACTION

import numpy as np

from mlmdp_fast.common.arrays import export_arrays, restore_arrays, total_bytes, zeros

cdef double FREQUENCY = 6  # of a Fourier feature on one coordinate, in radians per deviation
cdef Py_ssize_t SCORING_POINTS = 8192  # the most points on which candidates are scored


@cython.final
cdef class AdaptiveFeatures:
    """The directions of the features, and the mean and deviation of the `width` coordinates.

    A row has `n_per_kind` ReLU features, as many Fourier features, a constant, and the standardised
    coordinates. Column j of `directions` has the intercept of feature j and then its slopes, so it
    multiplies z, which is 1 and then the standardised point. `utility` says how much the last fit
    relied on each feature. `candidates` has the layout of `directions`.

    With `takes_standardised`, the points have been standardised already.
    """

    def __cinit__(self, width, n_per_kind, n_actions):
        if n_per_kind < 8 or n_per_kind % 8:
            raise ValueError("the number of features of each kind must be a multiple of 8")
        self.k, self.width, self.n_per_kind = active(), width, n_per_kind
        self.p = 2 * n_per_kind + 1 + width
        self.directions, self.candidates = zeros(2, width + 1, 2 * n_per_kind)
        self.error_products = zeros(n_actions, 2 * n_per_kind)
        self.utility, self.candidate_scores, self.candidate_squares, self.row = zeros(
            4, 2 * n_per_kind)
        self.mean, self.deviation = np.zeros(width), np.ones(width)
        self.z = zeros(BLOCK, width + 1)

    cdef void draw(self, double[:, ::1] directions, bint sparse, bitgen_t *random) noexcept nogil:
        """Draw random features. `sparse` ones omit some coordinates, and so can ignore noise."""
        cdef Py_ssize_t i, j, always_used, count
        cdef double probability, slope, squares, length
        for j in range(2 * self.n_per_kind):
            always_used = <Py_ssize_t>(uniform(random) * self.width)
            probability, squares, count = pow(self.width, -uniform(random)), 1e-300, 0
            for i in range(self.width):
                slope = normal(random)
                if uniform(random) < probability or i == always_used or not sparse:
                    count += 1
                else:
                    slope = 0
                directions[i + 1, j] = slope
                squares += slope * slope
            if j < self.n_per_kind:
                length, directions[0, j] = 1 / sqrt(squares), 0.7 * normal(random)
            else:
                length = FREQUENCY / (2 * M_PI * count) * exp2(2 * uniform(random) - 1)
                directions[0, j] = uniform(random)
            for i in range(self.width):
                directions[i + 1, j] *= length

    cdef void standardise(self, ReplayBuffer buffer, const double *weights) noexcept nogil:
        """Measure each coordinate's weighted mean and standard deviation."""
        cdef Py_ssize_t i, j, width = self.width
        cdef double weight, total_weight = 0
        cdef const double *points = &buffer.points[0, 0]
        cdef double *mean = &self.mean[0]
        cdef double *squares = &self.deviation[0]
        self.mean[:] = 0
        self.deviation[:] = 0
        for i in range(buffer.n):
            weight = weights[i]
            total_weight += weight
            for j in range(width):
                mean[j] += weight * points[i * width + j]
        for j in range(width):
            mean[j] /= total_weight
        for i in range(buffer.n):
            weight = weights[i]
            for j in range(width):
                squares[j] += weight * (points[i * width + j] - mean[j])**2
        for j in range(self.width):
            if squares[j] / total_weight > 1e-20 * mean[j]**2:
                squares[j] = sqrt(squares[j] / total_weight)
            else:  # the coordinate has not varied
                squares[j] = abs(mean[j]) or 1

    cdef void compress(self, const double *points, const int32_t *point_of, Py_ssize_t n,
                       double *z) noexcept nogil:
        """Write a row z for each of n points, which `point_of` selects."""
        cdef Py_ssize_t i, j, width = self.width
        cdef const double *mean = &self.mean[0]
        cdef const double *deviation = &self.deviation[0]
        cdef const double *point
        cdef double *out
        for i in range(n):
            point, out = points + point_of[i] * width, z + i * (width + 1) + 1
            if self.takes_standardised:
                memcpy(out, point, width * sizeof(double))
            else:
                for j in range(width):
                    out[j] = (point[j] - mean[j]) / deviation[j]
            out[-1] = 0
        if not self.takes_standardised:
            self.k.asinh(z, n * (width + 1))
        for i in range(n):
            z[i * (width + 1)] = 1

    cdef void encode(self, const double *point, double *out) noexcept nogil:
        """One point's features, unrounded. Several threads may call this at once."""
        cdef Py_ssize_t i
        cdef int32_t only = 0
        cdef double *z = out + 2 * self.n_per_kind
        self.compress(point, &only, 1, z)
        self.k.relu_fourier(z, &self.directions[0, 0], self.width + 1, 2 * self.n_per_kind,
                            self.n_per_kind, 1 / sqrt(self.n_per_kind), out)
        for i in range(1, self.width + 1):
            z[i] /= sqrt(self.width)

    cdef void place_relu_candidates(self, ReplayBuffer buffer, const double *weights,
                                    const double *errors, double *totals,
                                    bitgen_t *random) noexcept nogil:
        """Put each ReLU candidate's kink at a point drawn in proportion to its squared error.

        The candidate is turned so that it is 0 at the mean. `totals` is scratch space.
        """
        cdef Py_ssize_t i, j, low, high
        cdef int32_t point
        cdef double total = 0, chosen, projection
        for i in range(buffer.n):
            total += weights[i] * errors[i]**2
            totals[i] = total
        for j in range(self.n_per_kind):
            low, high, chosen, projection = 0, buffer.n - 1, uniform(random) * total, 0
            while low < high:
                i = (low + high) // 2
                low, high = (low, i) if totals[i] > chosen else (i + 1, high)
            point = <int32_t>low
            self.compress(&buffer.points[0, 0], &point, 1, &self.z[0, 0])
            for i in range(1, self.width + 1):
                projection += self.z[0, i] * self.candidates[i, j]
            self.candidates[0, j] = -projection
            for i in range(self.width + 1 if projection < 0 else 0):
                self.candidates[i, j] *= -1

    cdef void add_to_scores(self, const double *z, Py_ssize_t action, double weight,
                            double error) noexcept nogil:
        cdef Py_ssize_t j, n = 2 * self.n_per_kind
        cdef double *row = &self.row[0]
        cdef double *squares = &self.candidate_squares[0]
        self.k.relu_fourier(z, &self.candidates[0, 0], self.width + 1, n, self.n_per_kind,
                            1 / sqrt(self.n_per_kind), row)
        self.k.axpy(weight * error, row, n, &self.error_products[action, 0])
        for j in range(n):
            squares[j] += weight * row[j] * row[j]

    cdef void score_candidates(self, ReplayBuffer buffer, const double *weights,
                               const double *errors) noexcept nogil:
        """Estimate how much squared error each candidate explains, by action and over all."""
        cdef Py_ssize_t i = 0, j, action, count, n = 2 * self.n_per_kind
        cdef int32_t points[BLOCK]
        cdef double total, squares
        self.error_products[:, :] = 0
        self.candidate_squares[:] = 1
        while i < buffer.n:
            count = 0
            while i < buffer.n and count < BLOCK:
                points[count] = <int32_t>i
                count += buffer.action[i] != NO_ACTION
                i += 1 + buffer.n // SCORING_POINTS
            self.compress(&buffer.points[0, 0], points, count, &self.z[0, 0])
            for j in range(count):
                self.add_to_scores(&self.z[j, 0], buffer.action[points[j]], weights[points[j]],
                                   errors[points[j]])
        for j in range(n):
            total = squares = 0
            for action in range(buffer.n_actions):
                total += self.error_products[action, j]
                squares += self.error_products[action, j]**2
            self.candidate_scores[j] = (
                (buffer.n_actions * squares + total * total) / self.candidate_squares[j])

    cdef void replace_weakest(self, ReplayBuffer buffer, const double *weights,
                              const double *errors, double *scratch,
                              bitgen_t *random) noexcept nogil:
        """Replace a quarter of the ReLU features and an eighth of the Fourier features."""
        cdef Py_ssize_t i, j, worst, best, first, kind
        cdef double least, tolerance = 1e-12 * largest(&self.utility[0], 0, 2 * self.n_per_kind)
        self.draw(self.candidates, True, random)
        self.place_relu_candidates(buffer, weights, errors, scratch, random)
        self.score_candidates(buffer, weights, errors)
        for kind in range(2):
            first = kind * self.n_per_kind
            for _ in range(self.n_per_kind // (8 if kind else 4)):
                least, worst, best = INFINITY, first, first
                for j in range(first, first + self.n_per_kind):
                    least = min(least, self.utility[j])
                    best = j if self.candidate_scores[j] > self.candidate_scores[best] else best
                # Take the first near-minimum, so that rounding cannot decide a tie.
                for j in range(first + self.n_per_kind - 1, first - 1, -1):
                    worst = j if self.utility[j] <= least * (1 + 1e-4) + tolerance else worst
                self.utility[worst], self.candidate_scores[best] = INFINITY, -1
                for i in range(self.width + 1):
                    self.directions[i, worst] = self.candidates[i, best]

    def _arrays(self):
        # "use" and the prefix are part of the file format, and so differ from our names.
        return {"directions": self.directions, "mean": self.mean, "deviation": self.deviation,
                "use": self.utility}

    def nbytes(self):
        return total_bytes(self.candidates, self.error_products, self.z, self.candidate_scores,
                           self.candidate_squares, self.row, *self._arrays().values())

    def export(self, saved):
        export_arrays(saved, "basis.", self._arrays())

    def restore(self, saved):
        restore_arrays(saved, "basis.", self._arrays())
        if not (np.asarray(self.deviation) > 0).all():
            raise ValueError("a deviation is not positive")
