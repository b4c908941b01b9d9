from libc.stdint cimport int32_t

from mlmdp_fast.common.kernels cimport Kernels
from mlmdp_fast.common.learner cimport Learner
from mlmdp_fast.fitted_q.replay_buffer cimport ReplayBuffer


# An early end has paid less, or more, than 0 and than every step that went on.
cdef struct RewardSummary:
    double best, worst
    bint ends_cost_most, ends_pay_most


# Sums over the transitions that a sweep has passed, and the value of the point that it passed last.
cdef struct SweepTotals:
    double weight, targets, squared_errors  # these three are weighted
    double count, absolute_errors
    double value


cdef class ValueIteration(Learner):
    cdef const Kernels *k
    cdef ReplayBuffer buffer
    cdef double[:, ::1] per_point
    cdef const double[:, ::1] log_probabilities
    cdef int32_t[::1] order, actions, block_starts
    cdef double *sample_weight
    cdef double *value
    cdef double *error
    cdef double *novelty
    cdef readonly double offset, sigma, temperature
    cdef double mean_error, reward_scale, discount, low, high, terminal_value
    cdef double gap_factor, peng_decay
    cdef bint seeks_novelty, ends_early, follows_log, is_masked

    cdef int grow(self, Py_ssize_t limit) except -1
    cdef RewardSummary bound_values(self) noexcept nogil
    cdef void arrange(self) noexcept nogil
    cdef void back_up(self, Py_ssize_t first, Py_ssize_t n, const double *estimates, double *best,
                      double *own) noexcept nogil
    cdef void trace(self, Py_ssize_t first, Py_ssize_t n, const double *best, const double *own,
                    double *weighted_targets, SweepTotals *totals) noexcept nogil
    cdef double end_sweep(self, const SweepTotals *parts, Py_ssize_t n_parts) noexcept nogil


cdef double soft_value(const double *estimates, const double *log_probabilities,
                       Py_ssize_t n_actions, double temperature) noexcept nogil
