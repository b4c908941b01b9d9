"""The features of many points, rounded to 16 bits, and the products that a refit takes with them.

Rounding makes the rows a quarter of the size, and their Gram matrices sums of whole numbers, which
are exact in any order. docs/methods/fitted-q.md gives the rule.
"""

cimport cython
from libc.math cimport sqrt

from mlmdp_fast.common.kernels cimport BLOCK, active, gram_scratch, shorten, stride_of

import numpy as np

from mlmdp_fast.common.arrays import total_bytes, zeros


def row_bytes(stride):
    return 2 * stride + 8


@cython.final
cdef class FeatureRows:
    """Feature j of row r is `rows[r, j] * scales[r] * units[j]`.

    A scale is the reciprocal of the row's multiplier, which is proportional to the square root of
    its sample weight. So the plain Gram matrix of `rows` is the weighted one of the features.

    A method with a `worker` may run on several threads at once, for different rows. It takes at
    most BLOCK of them, except in `add_to_gram`. Sums and Gram matrices lack the units until they
    are finished.
    """

    def __cinit__(self, AdaptiveFeatures features not None, most_weights):
        self.k, self.features, self.stride = active(), features, stride_of(features.p)
        self.weights = zeros(most_weights, self.stride)
        self.units = units = zeros(self.stride)
        n = 2 * features.n_per_kind
        units[:n], units[n] = 1 / sqrt(features.n_per_kind), 1
        units[n + 1:features.p] = 1 / sqrt(features.n_linear)
        self.set_threads(1)
        self.grow(0)

    cdef int set_threads(self, Py_ssize_t threads) except -1:
        self.features.set_threads(threads, BLOCK)
        self.row, self.estimates, self.gram_scratch = (
            zeros(threads, self.stride), zeros(threads, BLOCK * self.weights.shape[0]),
            zeros(threads, gram_scratch(self.stride), dtype=np.int32))
        return 0

    cdef int grow(self, Py_ssize_t limit) except -1:
        """Make room for `limit` rows, and discard the old ones."""
        # `short_gram` reads a little beyond the last row.
        self.rows, self.scales = zeros(limit + 1, self.stride, dtype=np.int16), zeros(limit)
        return 0

    cdef void encode(self, Py_ssize_t first, Py_ssize_t n, Point *points,
                     const int32_t *multipliers, Py_ssize_t worker) noexcept nogil:
        """Fill n rows from `points`, which it overwrites. No `multipliers` means the full one."""
        cdef Py_ssize_t r
        cdef double multiplier
        cdef double *row = &self.row[worker, 0]
        self.features.compress(points, n, worker)
        for r in range(n):
            multiplier = multipliers[r] if multipliers != NULL else FULL_MULTIPLIER
            self.features.expand(points[r], &self.features.directions[0, 0], multiplier, row)
            self.features.write_linear(points[r], multiplier, row + 2 * self.features.n_per_kind)
            self.k.to_shorts(row, self.stride, &self.rows[first + r, 0])
            self.scales[first + r] = 1 / multiplier

    cdef void set_weights(self, const double *weights, Py_ssize_t n_weights) noexcept nogil:
        """Give `estimate` its rows of weights."""
        cdef Py_ssize_t a, j, stride = self.stride
        cdef const double *units = &self.units[0]
        cdef double *out = &self.weights[0, 0]
        self.n_weights = n_weights
        for a in range(n_weights):
            for j in range(stride):
                out[a * stride + j] = shorten(weights[a * stride + j] * units[j])

    cdef double *estimate(self, Py_ssize_t first, Py_ssize_t n, Py_ssize_t worker) noexcept nogil:
        """For each row, its product with each row of weights."""
        self.k.short_dots(&self.rows[first, 0], &self.scales[first], n, self.stride,
                          &self.weights[0, 0], self.n_weights, &self.estimates[worker, 0])
        return &self.estimates[worker, 0]

    cdef void add_to_sums(self, Py_ssize_t first, Py_ssize_t n, const double *factors,
                          const int32_t *sum_of, double *sums) noexcept nogil:
        """Add each row times its factor to its sum, as the kernel `short_sums` does."""
        self.k.short_sums(&self.rows[first, 0], &self.scales[first], n, self.stride, factors,
                          sum_of, sums)

    cdef void finish_sums(self, double *sums, Py_ssize_t n_sums) noexcept nogil:
        cdef Py_ssize_t a, j, stride = self.stride
        cdef const double *units = &self.units[0]
        for a in range(n_sums):
            for j in range(stride):
                sums[a * stride + j] *= units[j]

    cdef void add_to_gram(self, Py_ssize_t first, Py_ssize_t n, const int32_t *labels,
                          int32_t label, Py_ssize_t stripe, Py_ssize_t n_stripes, double *gram,
                          Py_ssize_t worker) noexcept nogil:
        """Add the rows that have this label, as the kernel `short_gram` does."""
        self.k.short_gram(&self.rows[first, 0], labels, label, n, self.stride, stripe, n_stripes,
                          &self.gram_scratch[worker, 0], gram)

    cdef void finish_gram(self, double *gram, double largest_weight) noexcept nogil:
        """`largest_weight` is the sample weight of a row with the full multiplier."""
        cdef Py_ssize_t i, j, r, c
        cdef const double *units = &self.units[0]
        cdef double factor, scale = largest_weight / FULL_MULTIPLIER / FULL_MULTIPLIER
        for i in range(0, self.stride, 8):
            for j in range(0, i + 8, 8):
                for r in range(i, i + 8):
                    factor = scale * units[r]
                    for c in range(8):
                        gram[c] *= factor * units[j + c]
                    gram += 8

    def nbytes(self):
        """Without the scratch space of any thread but the first."""
        return total_bytes(self.rows, self.scales, self.weights, self.units, self.row[:1],
                           self.estimates[:1], self.gram_scratch[:1])
