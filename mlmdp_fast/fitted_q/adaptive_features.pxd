cimport cython
from numpy.random cimport bitgen_t

from mlmdp_fast.common.kernels cimport Kernels
from mlmdp_fast.fitted_q.replay_buffer cimport ReplayBuffer


@cython.final
cdef class AdaptiveFeatures:
    cdef const Kernels *k
    cdef readonly Py_ssize_t width, n_per_kind, p
    cdef bint takes_standardised
    cdef double[:, ::1] directions, candidates, error_products
    cdef double[::1] mean, deviation, z, utility, candidate_scores, candidate_squares, row

    cdef void draw(self, double[:, ::1] directions, bint sparse, bitgen_t *random) noexcept nogil
    cdef void standardise(self, ReplayBuffer buffer, const double *weights) noexcept nogil
    cdef void encode_nonlinear(self, const double *point, double[:, ::1] directions,
                               double *out) noexcept nogil
    cdef void encode(self, const double *point, double *out) noexcept nogil
    cdef void place_relu_candidates(self, ReplayBuffer buffer, const double *weights,
                                    const double *errors, double *totals,
                                    bitgen_t *random) noexcept nogil
    cdef void score_candidates(self, ReplayBuffer buffer, const double *weights,
                               const double *errors) noexcept nogil
    cdef void replace_weakest(self, ReplayBuffer buffer, const double *weights,
                              const double *errors, double *scratch,
                              bitgen_t *random) noexcept nogil
