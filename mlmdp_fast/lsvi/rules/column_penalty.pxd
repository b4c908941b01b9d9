cimport cython

from mlmdp_fast.common.ridge cimport Ridge


@cython.final
cdef class ColumnPenalty:
    cdef Ridge ridge
    cdef Py_ssize_t n
    cdef double effective_ridge
    cdef double[::1] memory
    cdef double *weight
    cdef double *n_varying
    cdef double *first
    cdef double *sums
    cdef double *squares
    cdef double *differing
    cdef double *variances

    cdef void count(self, const double *x) noexcept nogil
    cdef bint observe(self, const double *offered, const double *x) noexcept nogil
    cdef bint variance_has_doubled(self) noexcept nogil
    cdef void set_penalty(self) noexcept nogil
    cdef void decay(self, double factor) noexcept nogil
    cdef void rescale(self, Py_ssize_t j, double old, double new) noexcept nogil
    cdef double relative_length(self, const double *x) noexcept nogil
    cdef Py_ssize_t count_zero_columns(self) noexcept nogil
