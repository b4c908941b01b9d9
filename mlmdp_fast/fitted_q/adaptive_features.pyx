"""The random ReLU and Fourier features of fitted Q-iteration.

At each refit `FittedQLearner` has them standardise the observations in the replay buffer, and has
`FeatureReplacement` change some of them.
"""

cimport cython
from libc.math cimport M_PI, exp2, pow, sqrt
from libc.string cimport memcpy

from mlmdp_fast.common.kernels cimport active
from mlmdp_fast.common.sampling cimport normal, uniform

import numpy as np

from mlmdp_fast.common.arrays import export_arrays, restore_arrays, total_bytes, zeros

cdef double FREQUENCY = 6  # of a Fourier feature on one coordinate, in radians per deviation


@cython.final
cdef class AdaptiveFeatures:
    """The directions of the features, and the mean and deviation of the `width` coordinates.

    A row has `n_per_kind` ReLU features, as many Fourier features, a constant, and the standardised
    coordinates. Column j of `directions` has the intercept of feature j and then its slopes, so it
    multiplies z, which is 1 and then the standardised point. `utility` says how much the last fit
    relied on each feature.

    With `takes_standardised`, the points have been standardised already.
    """

    def __cinit__(self, width, n_per_kind):
        if n_per_kind < 8 or n_per_kind % 8:
            raise ValueError("the number of features of each kind must be a multiple of 8")
        self.k, self.width, self.n_per_kind = active(), width, n_per_kind
        self.p = 2 * n_per_kind + 1 + width
        self.directions, self.utility = zeros(width + 1, 2 * n_per_kind), zeros(2 * n_per_kind)
        self.mean, self.deviation = np.zeros(width), np.ones(width)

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
            z[i * (width + 1)] = 0
            if self.takes_standardised:
                memcpy(out, point, width * sizeof(double))
            else:
                for j in range(width):
                    out[j] = (point[j] - mean[j]) / deviation[j]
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

    def _arrays(self):
        # "use" and the prefix are part of the file format, and so differ from our names.
        return {"directions": self.directions, "mean": self.mean, "deviation": self.deviation,
                "use": self.utility}

    def nbytes(self):
        return total_bytes(*self._arrays().values())

    def export(self, saved):
        export_arrays(saved, "basis.", self._arrays())

    def restore(self, saved):
        restore_arrays(saved, "basis.", self._arrays())
        if not (np.asarray(self.deviation) > 0).all():
            raise ValueError("a deviation is not positive")
