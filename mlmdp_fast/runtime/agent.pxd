from libc.stdint cimport int64_t

from mlmdp_fast.common.locking cimport Lockable
from mlmdp_fast.common.states cimport States
from mlmdp_fast.inputs.encoder cimport Encoder, Observation
from mlmdp_fast.inputs.readers cimport Batch, Reader
from mlmdp_fast.runtime.batch_pruning cimport BatchPruner


cdef class AgentCore(Lockable):
    cdef readonly Encoder _encoder
    cdef readonly Py_ssize_t _most_actions
    cdef public dict _names
    cdef public object _guide
    cdef object function
    cdef States here, following
    cdef bint acted_without_step, acted_later, learned_later
    cdef Py_ssize_t n_missing_steps
    cdef double low, high, shift, span

    cdef int lock_and_reserve(self, Py_ssize_t n_actions) except -1
    cdef int tell_guide(self, rewards, steps) except -1
    cdef int warn_of_outliers(self) except -1
    cdef int load(self, Observation seen, States out, str name) except -1
    cdef Reader reader_for(self, obs, next_obs)
    cdef object read(self, Reader reader, obs, mask, str name, Observation *seen, double *number)
    cdef int keep_names(self, Reader reader) except -1
    cdef void note_choice(self, step, Py_ssize_t latest) noexcept
    cdef int note_updates(self, step, Py_ssize_t latest, Py_ssize_t n) except -1
    cdef bint in_range(self, double reward) noexcept nogil
    cdef int check_reward(self, double reward) except -1
    cdef Py_ssize_t slot_of(self, Py_ssize_t action) noexcept nogil
    cdef int load_planned(self, Observation seen, Py_ssize_t step) except -1
    cdef Py_ssize_t decide(self, Py_ssize_t step) noexcept nogil
    cdef Py_ssize_t check_and_prune(self, Batch seen, BatchPruner pruner,
                                    int64_t[::1] actions) except -2 nogil
    cdef Py_ssize_t decide_rest(self, Batch seen, BatchPruner pruner, const int64_t[::1] steps,
                                int64_t[::1] actions) except -2 nogil
    cdef Py_ssize_t update_effort(self) noexcept nogil
    cdef Py_ssize_t check_or_learn(self, Batch seen, const int64_t[::1] actions,
                                   const double[::1] rewards, Batch following,
                                   const int64_t[::1] steps, bint learn) except -2 nogil
