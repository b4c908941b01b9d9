cimport cython


@cython.final
cdef class PendingFeatures:
    cdef dict recent, old
    cdef Py_ssize_t size, old_size
    cdef bint has_tags

    cdef int rotate(self) except -1
    cdef int put(self, object key, dict values, bint all_scalar) except -1
    cdef dict get(self, object key)
    cdef dict pop(self, object key)
