from cpython.ref cimport PyObject
from libc.stdint cimport int64_t

from mlmdp_fast.common.learner cimport ActionEstimate, Learner
from mlmdp_fast.common.ridge cimport Ridge
from mlmdp_fast.common.states cimport States
from mlmdp_fast.lsvi.incremental.certificates cimport Certificates
from mlmdp_fast.lsvi.plan cimport Plan
from mlmdp_fast.lsvi.rule cimport Rule
from mlmdp_fast.lsvi.sample_store cimport SampleStore


cdef class Engine(Learner):
    cdef readonly Ridge ridge
    cdef readonly Plan plan
    cdef readonly Rule rule
    cdef readonly list certificate_list
    cdef object pruning_cache  # for a frozen ladder; see runtime/batch_pruning.pyx
    cdef list store_list
    cdef PyObject **stores
    cdef PyObject **certificates
    cdef readonly bint incremental
    cdef bint refit_all, next_weights_changed, values_changed
    cdef Py_ssize_t plan_step, next_to_value
    cdef int64_t policy_version, store_version, decay_every

    cdef bint plan_is_due(self, Py_ssize_t step) noexcept nogil
    cdef double recent_transitions(self) noexcept nogil
    cdef void decay(self) noexcept nogil
    cdef void replan(self) noexcept nogil
    cdef void work(self) noexcept nogil
    cdef Py_ssize_t value_next_states(self, SampleStore store) noexcept nogil
    cdef void fit(self, SampleStore store) noexcept nogil
    cdef bint expect_batch(self, Py_ssize_t updates) noexcept nogil
    cdef Py_ssize_t choose(self, States here, Py_ssize_t step) noexcept nogil
    cdef ActionEstimate evaluate_state(self, States here, Py_ssize_t step) noexcept nogil
    cdef ActionEstimate describe(self, States here, Py_ssize_t slot, Py_ssize_t step) noexcept nogil
    cdef int learn(self, States here, Py_ssize_t slot, double reward, States following,
                   Py_ssize_t step) except -1 nogil
    cdef bint has_outlier(self, States here, double reward, States following, Py_ssize_t step,
                          bint admitted) noexcept nogil
    cdef void rescale(self, Py_ssize_t column, double old, double new) noexcept nogil
    cdef int store_sample(self, SampleStore store, States here, Py_ssize_t slot, double reward,
                          States following, Py_ssize_t step,
                          unsigned long long levels) except -1 nogil
    cdef int ensure_certificates(self, Py_ssize_t group, Py_ssize_t n_slots) except -1
    cdef Py_ssize_t cached_slots(self, Py_ssize_t step) noexcept nogil


cdef inline bint decay_is_due(Engine engine) noexcept nogil:
    """Whether the weights decay before the first transition of the coming episode."""
    return engine.decay_every and engine.episodes and engine.episodes % engine.decay_every == 0
