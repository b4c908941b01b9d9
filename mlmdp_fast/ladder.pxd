from libc.stdint cimport uint64_t

from mlmdp_fast.columns cimport Columns
from mlmdp_fast.rule cimport Rule
from mlmdp_fast.states cimport States


cdef class Ladder(Rule):
    cdef Columns columns
    cdef double *taken
    cdef double *origin
    cdef double leeway, widest
    cdef Py_ssize_t skipped
    cdef bint scales_alpha, measures

    cdef object lay_out(self, Py_ssize_t own)
    cdef bint measure(self, States here, Py_ssize_t slot, double reward) noexcept nogil
    cdef void judge(self, States states, Py_ssize_t step) noexcept nogil
    cdef void estimate(self, States states, Py_ssize_t step) noexcept nogil
    cdef int phase_of(self, States here, Py_ssize_t slot, Py_ssize_t step) noexcept nogil
