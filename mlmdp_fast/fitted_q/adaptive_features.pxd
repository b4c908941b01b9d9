cimport cython
from libc.stdint cimport int32_t
from numpy.random cimport bitgen_t

from mlmdp_fast.common.kernels cimport Kernels
from mlmdp_fast.fitted_q.replay_buffer cimport ReplayBuffer


cdef enum:
    BLOCK = 32  # points that are encoded together, and whose rows fit in the first-level cache


@cython.final
cdef class AdaptiveFeatures:
    cdef const Kernels *k
    cdef readonly Py_ssize_t width, n_per_kind, p
    cdef bint takes_standardised
    cdef double[:, ::1] directions, candidates, error_products, z
    cdef double[::1] mean, deviation, utility, candidate_scores, candidate_squares, row

    cdef void draw(self, double[:, ::1] directions, bint sparse, bitgen_t *random) noexcept nogil
    cdef void standardise(self, ReplayBuffer buffer, const double *weights) noexcept nogil
    cdef void compress(self, const double *points, const int32_t *point_of, Py_ssize_t n,
                       double *z) noexcept nogil
    cdef void encode(self, const double *point, double *out) noexcept nogil
    cdef void place_relu_candidates(self, ReplayBuffer buffer, const double *weights,
                                    const double *errors, double *totals,
                                    bitgen_t *random) noexcept nogil
    cdef void add_to_scores(self, const double *z, Py_ssize_t action, double weight,
                            double error) noexcept nogil
    cdef void score_candidates(self, ReplayBuffer buffer, const double *weights,
                               const double *errors) noexcept nogil
    cdef void replace_weakest(self, ReplayBuffer buffer, const double *weights,
                              const double *errors, double *scratch,
                              bitgen_t *random) noexcept nogil
