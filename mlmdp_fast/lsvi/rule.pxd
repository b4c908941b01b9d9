from cpython.ref cimport PyObject
from libc.math cimport ldexp
from libc.stdint cimport int64_t, uint64_t
from numpy.random cimport bitgen_t

from mlmdp_fast.common.kernels cimport TOLERANCE
from mlmdp_fast.common.learner cimport ActionEstimate
from mlmdp_fast.common.ridge cimport Ridge
from mlmdp_fast.common.states cimport States
from mlmdp_fast.lsvi.plan cimport Plan
from mlmdp_fast.lsvi.sample_store cimport SampleStore


cdef enum:
    MOST_LEVELS = 40


# What followed a transition: another step, an end before the horizon, or the horizon.
cdef enum Ending:
    CONTINUES, ENDS_EARLY, ENDS_ON_TIME


cdef class Rule:
    cdef Plan plan
    cdef Ridge ridge
    cdef PyObject **stores  # the engine's, one for each group
    cdef bitgen_t *random
    cdef readonly bint needs_plan, shares_levels
    cdef bint frozen, keeps_end_edges, admits_all, applies_pending
    cdef double after_end_reward, alpha, value, tie_scale
    cdef int phase
    cdef Py_ssize_t blocks_left
    cdef double[::1] memory
    cdef double limits[MOST_LEVELS + 1]

    cdef int attach(self, Plan plan, bitgen_t *random) except -1
    cdef uint64_t admit(self, States here, Py_ssize_t slot, Py_ssize_t step) noexcept nogil
    cdef int make_room(self, SampleStore store, Py_ssize_t n_actions) except -1 nogil
    cdef double before_store(self, States here, Py_ssize_t slot, uint64_t levels, double reward,
                             Ending ending) noexcept nogil
    cdef void decay(self, double factor) noexcept nogil
    cdef void rescale(self, Py_ssize_t column, double old, double new) noexcept nogil
    cdef double reward_after_end(self) noexcept nogil
    cdef bint begin_plan(self, int64_t episodes) noexcept nogil
    cdef Py_ssize_t back_up(self, Py_ssize_t step, SampleStore store) noexcept nogil
    cdef void fit(self, Py_ssize_t step, SampleStore store, bint refit_all) noexcept nogil
    cdef void fit_block(self, Py_ssize_t step) noexcept nogil
    cdef void values(self, States states, Py_ssize_t step, bint same_norms,
                     double *out) noexcept nogil
    cdef void score(self, States here, Py_ssize_t step) noexcept nogil
    cdef ActionEstimate describe(self, States here, Py_ssize_t slot, Py_ssize_t step) noexcept nogil


cdef inline double squared_limit(Py_ssize_t level) noexcept nogil:
    """A norm counts as exceeding 2^-level if its square is above this."""
    return ldexp(1 + TOLERANCE, <int>(-2 * level))
