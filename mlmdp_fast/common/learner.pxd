from libc.stdint cimport int64_t
from numpy.random cimport bitgen_t

from mlmdp_fast.common.outliers cimport OutlierFilter
from mlmdp_fast.common.states cimport States


cdef enum:
    MOST_HALF_LIVES = 10  # a sample is dropped after this many half-lives
    WORK_CHUNK = 1 << 24  # about this many multiplications pass between checks for signals


cdef struct ActionEstimate:
    double estimate
    double width
    int phase


cdef class Learner:
    cdef readonly Py_ssize_t horizon, p, blocks, levels
    cdef readonly object generator
    cdef readonly int64_t stored, seen, episodes, plans
    cdef readonly bint frozen, busy
    cdef readonly OutlierFilter outliers
    cdef bitgen_t *random
    cdef int64_t stored_at_plan, seen_at_plan
    cdef Py_ssize_t size
    cdef double replan_growth, half_life, least_tied
    cdef bint random_ties, tied, needs_full_plan

    cdef bint plan_is_due(self, Py_ssize_t step) noexcept nogil
    cdef bint is_full(self) noexcept nogil
    cdef void replan(self) noexcept nogil
    cdef void work(self) noexcept nogil
    cdef bint expect_batch(self, Py_ssize_t updates) noexcept nogil
    cdef Py_ssize_t choose(self, States here, Py_ssize_t step) noexcept nogil
    cdef Py_ssize_t pick(self, States here, double tie_scale) noexcept nogil
    cdef ActionEstimate evaluate_state(self, States here, Py_ssize_t step) noexcept nogil
    cdef ActionEstimate describe(self, States here, Py_ssize_t slot, Py_ssize_t step) noexcept nogil
    cdef int learn(self, States here, Py_ssize_t slot, double reward, States following,
                   Py_ssize_t step) except -1 nogil
    cdef Py_ssize_t cached_slots(self, Py_ssize_t step) noexcept nogil


cdef inline void count_transitions(Learner learner, int64_t n, bint first_step) noexcept nogil:
    learner.seen += n
    learner.episodes += first_step


cdef inline void end_plan(Learner learner) noexcept nogil:
    learner.stored_at_plan, learner.seen_at_plan = learner.stored, learner.seen
    learner.needs_full_plan = learner.busy = False
    learner.plans += 1


cdef bitgen_t *bit_source(object bit_generator) except NULL
