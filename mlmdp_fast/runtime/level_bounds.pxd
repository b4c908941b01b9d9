cimport cython
from libc.stdint cimport uint32_t

from mlmdp_fast.runtime.rounded_ridge cimport RoundedRidge


@cython.final
cdef class LevelBounds:
    cdef Py_ssize_t top
    cdef double radius
    cdef const double[::1] shared
    cdef const float[:, ::1] floors, ceilings

    cdef int compute(self, RoundedRidge rounded, limits) except -1


cdef inline uint32_t possible_levels(LevelBounds bounds, Py_ssize_t block, float least,
                                     float most) noexcept nogil:
    """A bit for each level that may score an action, given bounds on the shared squared norm."""
    cdef Py_ssize_t level
    cdef const float *floors = &bounds.floors[block, 0]
    cdef const float *ceilings = &bounds.ceilings[block, 0]
    cdef uint32_t levels = 0
    for level in range(bounds.top, -1, -1):
        levels = 2 * levels + ((most >= floors[level]) & (least <= ceilings[level]))
    return levels
