cimport cython

from mlmdp_fast.common.kernels cimport Kernels


cdef enum:
    LEADING_COMPONENTS = 8  # these get cross terms, and set the scale of all


@cython.final
cdef class Embedding:
    cdef const Kernels *k
    cdef Py_ssize_t length, max_components, rank
    cdef Py_ssize_t fitted  # the size of the sample at the last fit
    cdef dict sample  # its keys are the distinct vectors, in order of arrival
    cdef double[::1] centre, centred, components
    cdef double[:, ::1] basis

    cdef int observe(self, bytes vector) except -1
    cdef int observe_batch(self, set vectors) except -1
    cdef bint needs_fit(self, bint relearning) noexcept
    cdef int fit(self) except -1
    cdef void subtract_centre(self, bytes vector, double *out) noexcept
    cdef const double *project(self, bytes vector) noexcept


cdef list vectors_in(dict values)
cdef dict with_similarities(dict features, list context_vectors)
