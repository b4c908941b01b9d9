cimport cython
from libc.stdint cimport int32_t, uint8_t

from mlmdp_fast.common.states cimport States
from mlmdp_fast.fitted_q.point_store cimport PointStore


cdef enum:
    # In `action`: no transition starts at this point, which is only another's next observation.
    NO_ACTION = -1
    # In `following`: the episode ended with no next observation, before the horizon or at it.
    EARLY_END = -1
    HORIZON_END = -2


@cython.final
cdef class ReplayBuffer:
    cdef readonly Py_ssize_t n, width, n_actions, limit
    cdef PointStore points
    cdef uint8_t[:, ::1] allowed
    cdef int32_t[::1] action, following, step, scratch
    cdef double[::1] reward, episode

    cdef int grow(self, Py_ssize_t size) except -1
    cdef bint matches(self, Py_ssize_t i, States state) noexcept nogil
    cdef Py_ssize_t append(self, States state, Py_ssize_t step) noexcept nogil
    cdef void add(self, States here, Py_ssize_t slot, double reward, States following,
                  Py_ssize_t step, bint last, double episode) noexcept nogil
    cdef Py_ssize_t number_segments(self) noexcept nogil
    cdef void compact(self) noexcept nogil
