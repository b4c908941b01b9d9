cimport cython
from libc.stdint cimport int32_t, int64_t


# `n` entries of a vector, in rising order of their `columns`; all others are 0. Where `columns` is
# NULL, these are all of its entries.
cdef struct Point:
    const double *values
    const int32_t *columns
    Py_ssize_t n


cdef inline Py_ssize_t column_of(Point point, Py_ssize_t entry) noexcept nogil:
    return entry if point.columns == NULL else point.columns[entry]


@cython.final
cdef class PointStore:
    cdef Py_ssize_t width, most_points
    cdef double[::1] pool
    cdef int64_t[::1] starts
    cdef int32_t[::1] lengths

    cdef int grow(self, Py_ssize_t limit) except -1
    cdef int reserve(self, Py_ssize_t first, Py_ssize_t count) except -1 nogil
    cdef Point at(self, Py_ssize_t i) noexcept nogil
    cdef double mean_size(self, Py_ssize_t n) noexcept nogil
    cdef void put(self, Py_ssize_t i, const double *x) noexcept nogil
    cdef bint equals(self, Py_ssize_t i, const double *x) noexcept nogil
    cdef void move(self, Py_ssize_t source, Py_ssize_t i) noexcept nogil
