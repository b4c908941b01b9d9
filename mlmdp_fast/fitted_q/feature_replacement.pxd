cimport cython
from numpy.random cimport bitgen_t

from mlmdp_fast.common.threads cimport Threads
from mlmdp_fast.fitted_q.adaptive_features cimport AdaptiveFeatures
from mlmdp_fast.fitted_q.replay_buffer cimport ReplayBuffer


@cython.final
cdef class FeatureReplacement:
    cdef AdaptiveFeatures features
    cdef ReplayBuffer buffer
    cdef Threads threads
    cdef Py_ssize_t most_points
    cdef const double *weights
    cdef const double *errors
    cdef double[:, ::1] candidates, rows
    cdef double[:, :, ::1] sums
    cdef double[::1] scores

    cdef void recombine(self, bitgen_t *random) noexcept nogil
    cdef void place_relu_candidates(self, double *totals, bitgen_t *random) noexcept nogil
    cdef void sum_share(self, Py_ssize_t share, Py_ssize_t worker) noexcept nogil
    cdef void score_candidates(self) noexcept nogil
    cdef void replace_weakest(self, const double *weights, const double *errors, double *scratch,
                              bint recombines, bitgen_t *random) noexcept nogil
