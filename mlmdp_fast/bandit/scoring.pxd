cimport cython

from mlmdp_fast.bandit.parsing cimport Offer
from mlmdp_fast.bandit.trainer cimport Trainer
from mlmdp_fast.common.kernels cimport Kernels


@cython.final
cdef class Scorer:
    cdef const Kernels *k
    cdef Trainer trainer
    cdef Py_ssize_t n, q
    cdef double prior_variance, explore
    cdef double[::1] x, shrunk_x, z_weights, mean_z, row_sums, half_covariance, covariance, rows
    cdef double[::1] estimates, variances, novelty, retry, probabilities

    cdef int reserve(self, Py_ssize_t n) except -1
    cdef int estimate(self, dict context, Offer offer) except -1
    cdef int estimate_offer(self, Offer offer, list context_vectors) except -1
    cdef int encode_action(self, dict features, Py_ssize_t action_id, double *z) except -1
    cdef void prepare_context(self) noexcept
    cdef void estimate_action(self, Py_ssize_t slot, Py_ssize_t action_id) noexcept
    cdef void set_variance(self, Py_ssize_t slot, Py_ssize_t action_id, double block_variance,
                           const double *mean_z) noexcept
    cdef double posterior_variance(self, dict features, Py_ssize_t action_id) except -1
    cdef double own_estimate(self, Py_ssize_t block, double *variance) noexcept
    cdef void compute_covariance(self) noexcept
    cdef void compute_probabilities(self) noexcept
    cdef object expected_rewards(self)
    cdef Py_ssize_t draw(self) noexcept
