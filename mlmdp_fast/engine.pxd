cimport cython
from cpython.ref cimport PyObject
from libc.stdint cimport int64_t
from numpy.random cimport bitgen_t

from mlmdp_fast.plan cimport Plan
from mlmdp_fast.ridge cimport Ridge
from mlmdp_fast.rule cimport Rule
from mlmdp_fast.states cimport States
from mlmdp_fast.store cimport Store


@cython.final
cdef class Engine:
    cdef readonly Ridge ridge
    cdef readonly Plan plan
    cdef readonly Rule rule
    cdef readonly object generator
    cdef readonly int64_t stored, seen, episodes, plans
    cdef list store_list
    cdef PyObject **stores
    cdef bitgen_t *random
    cdef int64_t stored_at_plan, seen_at_plan, policy_version, store_version, fade_every
    cdef double replan_growth, half_life
    cdef bint random_ties, tied, unplanned

    cdef bint plan_is_due(self, Py_ssize_t step) noexcept nogil
    cdef double remembered(self) noexcept nogil
    cdef void fade(self) noexcept nogil
    cdef void replan(self) noexcept nogil
    cdef bint revalue(self, Store store, Py_ssize_t step, bint same_norms) noexcept nogil
    cdef Py_ssize_t choose(self, States here, Py_ssize_t step) noexcept nogil
    cdef int learn(self, States here, Py_ssize_t slot, double reward, States following,
                   Py_ssize_t step) except -1 nogil
    cdef int keep(self, Store store, States here, Py_ssize_t slot, double reward,
                  States following, Py_ssize_t step, unsigned long long levels) except -1 nogil
    cdef Py_ssize_t cached_slots(self, Py_ssize_t step) noexcept nogil


cdef inline void count_transitions(Engine engine, int64_t n, bint first_step) noexcept nogil:
    engine.seen += n
    engine.episodes += first_step


cdef inline bint fade_is_due(Engine engine) noexcept nogil:
    """Before the first lesson of the coming episode."""
    return engine.fade_every and engine.episodes and engine.episodes % engine.fade_every == 0


cdef bitgen_t *bit_source(object bit_generator) except NULL
