cimport cython
from libc.stdint cimport int32_t

from mlmdp_fast.bandit.feature_index cimport MAX_COLUMNS


cdef enum:
    MAX_ACTION_COLUMNS = 128
    MAX_CROSS_TERMS = 640
    MAX_PRODUCTS = MAX_COLUMNS + MAX_ACTION_COLUMNS + MAX_CROSS_TERMS
    # `left` of a free product. The vector x has an extra 0 at this index, so the product is 0.
    UNUSED = MAX_COLUMNS


@cython.final
cdef class Interactions:
    cdef Py_ssize_t n_cross_terms
    cdef int32_t[::1] left, right, of_context, of_action

    cdef Py_ssize_t find_free(self) noexcept
    cdef void assign(self, Py_ssize_t product, Py_ssize_t j, Py_ssize_t k) noexcept
    cdef list release(self, Py_ssize_t column, bint of_action)
    cdef void expand(self, const double *x, const double *z, Py_ssize_t n,
                     double *out) noexcept nogil
