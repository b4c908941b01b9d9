"""Inverting a Gram matrix."""

cimport cython
from libc.math cimport sqrt
from libc.string cimport memset

from mlmdp_fast.kernels cimport active, entry, stride_of

from mlmdp_fast.arrays import total_bytes, zeros


@cython.final
cdef class Cholesky:
    """matrix + diagonal = C C'. Row j of `factor_inverse` is column j of C^-1."""

    def __cinit__(self, p):
        self.k, self.p, self.stride = active(), p, stride_of(p)
        self.factor = zeros(self.stride, self.stride)
        self.factor_inverse = zeros(self.stride, self.stride)
        self.pivots = zeros(self.stride)

    cdef void factorise(self, const double *diagonal) noexcept nogil:
        cdef Py_ssize_t i, j, start, p = self.p, stride = self.stride
        cdef double total, weight
        cdef double *row
        cdef double *matrix = workspace(self)
        if stride == 1:
            matrix[0] = 1 / sqrt(matrix[0] + diagonal[0])
            return
        memset(&self.factor[0, 0], 0, stride * stride * sizeof(double))
        for i in range(p):
            row = &self.factor[i, 0]
            for j in range(i + 1):
                total = matrix[entry(i, j)] - self.k.dot(row, &self.factor[j, 0], j // 8 * 8 + 8)
                if j < i:
                    row[j] = total * self.pivots[j]
                else:
                    # A true pivot is at least the ridge; one lost in rounding is not trusted.
                    row[j] = sqrt(max(total, 1e-14 * matrix[entry(i, i)]) + diagonal[i])
                    self.pivots[j] = 1 / row[j]
        memset(matrix, 0, stride * stride * sizeof(double))
        for i in range(p):
            weight = self.pivots[i]
            for j in range(i):
                start = j // 8 * 8
                self.factor_inverse[j, i] = -weight * self.k.dot(
                    &self.factor[i, start], &self.factor_inverse[j, start], i // 8 * 8 + 8 - start)
            self.factor_inverse[i, i] = weight

    cdef void invert(self, double *inverse) noexcept nogil:
        """The inverse of what was last factorised."""
        cdef Py_ssize_t i, j, start
        for i in range(self.p):
            start = i // 8 * 8
            for j in range(min(start + 8, self.p)):
                inverse[entry(i, j)] = self.k.dot(
                    &self.factor_inverse[i, start], &self.factor_inverse[j, start],
                    self.stride - start)

    cdef void colour(self, const double *noise, double *out) noexcept nogil:
        """Add to `out` a vector whose covariance is that inverse, if `noise` is white."""
        cdef Py_ssize_t j
        for j in range(self.p):
            out[j] += self.k.dot(&self.factor_inverse[j, 0], noise, self.stride)

    def nbytes(self):
        return total_bytes(self.factor, self.factor_inverse, self.pivots)
