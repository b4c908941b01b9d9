cimport cython
from libc.stdint cimport int64_t


@cython.final
cdef class ValueBatch:
    cdef readonly Py_ssize_t n_rows
    cdef list number_keys, other_keys, others
    cdef double[:, ::1] numbers
    cdef bint has_vectors

    cdef void prefetch_row(self, Py_ssize_t row) noexcept
    cdef dict other_values(self, Py_ssize_t row)
    cdef list vectors_of(self, Py_ssize_t row)
    cdef int64_t fingerprint(self, Py_ssize_t row) except -1


cdef ValueBatch from_rows(list rows)
