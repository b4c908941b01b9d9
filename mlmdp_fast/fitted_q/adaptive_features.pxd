cimport cython
from libc.stdint cimport int32_t
from numpy.random cimport bitgen_t

from mlmdp_fast.common.kernels cimport Kernels
from mlmdp_fast.fitted_q.replay_buffer cimport ReplayBuffer


@cython.final
cdef class AdaptiveFeatures:
    cdef const Kernels *k
    cdef readonly Py_ssize_t width, n_per_kind, p
    cdef bint takes_standardised
    cdef double[:, ::1] directions
    cdef double[::1] mean, deviation, utility

    cdef void draw(self, double[:, ::1] directions, bint sparse, bitgen_t *random) noexcept nogil
    cdef void standardise(self, ReplayBuffer buffer, const double *weights) noexcept nogil
    cdef void compress(self, const double *points, const int32_t *point_of, Py_ssize_t n,
                       double *z) noexcept nogil
    cdef void encode(self, const double *point, double *out) noexcept nogil
