from cpython.pythread cimport PyThread_type_lock
from libc.time cimport clock_t

from mlmdp_fast.common.learner cimport WORK_CHUNK, Learner


cdef class Lockable:
    cdef readonly Learner _engine
    cdef PyThread_type_lock gate
    cdef int users, nested
    cdef long owner
    cdef bint paused, abandoned
    cdef Py_ssize_t effort
    cdef clock_t last_checked
    cdef object __weakref__

    cdef int make_gate(self) except -1
    cdef int ready(self) except -1
    cdef int lock(self) except -1
    cdef int wait(self, double deadline) except -1
    cdef void unlock(self) noexcept
    cdef int check_signals(self) except -1 nogil
    cdef int finish(self) except -1 nogil
    cdef int plan(self) except -1 nogil


cdef inline int count_work(Lockable agent, Py_ssize_t effort) except -1 nogil:
    """Count multiplications, and check for signals when due. A handler may then use the agent."""
    agent.effort += effort
    return agent.check_signals() if agent.effort >= WORK_CHUNK else 0
