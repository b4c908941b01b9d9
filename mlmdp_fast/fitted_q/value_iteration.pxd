from mlmdp_fast.common.learner cimport Learner
from mlmdp_fast.fitted_q.replay_buffer cimport ReplayBuffer


cdef extern from *:
    """
    #define MLMDP_GAP_FACTOR 0.65
    """
    # Of advantage learning, which widens the gaps between actions by 1 / (1 - GAP_FACTOR).
    const double GAP_FACTOR "MLMDP_GAP_FACTOR"


cdef struct RewardSummary:
    double best, worst
    double weight_at_best, total_weight


cdef class ValueIteration(Learner):
    cdef ReplayBuffer buffer
    cdef double[:, ::1] per_point
    cdef const double[:, ::1] log_probabilities
    cdef double[::1] estimates
    cdef double *sample_weight
    cdef double *value
    cdef double *error
    cdef double *novelty
    cdef readonly double offset, sigma, temperature
    cdef double reward_scale, discount, low, high, terminal_value
    cdef bint seeks_novelty, ends_early, ends_cost_most, follows_log

    cdef int grow(self, Py_ssize_t limit) except -1
    cdef RewardSummary bound_values(self) noexcept nogil
    cdef const double *estimates_at(self, Py_ssize_t i) noexcept nogil
    cdef void add_target(self, Py_ssize_t i, double weighted_target) noexcept nogil
    cdef double backup(self, Py_ssize_t i, const double *estimates) noexcept nogil
    cdef double sweep(self) noexcept nogil


cdef double soft_value(const double *estimates, const double *log_probabilities,
                       Py_ssize_t n_actions, double temperature) noexcept nogil
