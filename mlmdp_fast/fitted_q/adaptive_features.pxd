cimport cython
from libc.stdint cimport int32_t
from numpy.random cimport bitgen_t

from mlmdp_fast.common.kernels cimport Kernels
from mlmdp_fast.fitted_q.point_store cimport Point
from mlmdp_fast.fitted_q.replay_buffer cimport ReplayBuffer


@cython.final
cdef class AdaptiveFeatures:
    cdef const Kernels *k
    cdef readonly Py_ssize_t width, n_per_kind, n_linear, p
    cdef bint takes_standardised
    cdef double[:, ::1] directions, z
    cdef int32_t[:, ::1] z_columns
    cdef double[::1] centre, deviation, shares, utility
    cdef int32_t[::1] shifted, linear_of

    cdef int set_threads(self, Py_ssize_t threads, Py_ssize_t n_points) except -1
    cdef void draw(self, double[:, ::1] directions, bint sparse, bitgen_t *random) noexcept nogil
    cdef void find_centres(self, ReplayBuffer buffer, const double *weights,
                           double total_weight) noexcept nogil
    cdef void standardise(self, ReplayBuffer buffer, const double *weights) noexcept nogil
    cdef void index_coordinates(self) noexcept nogil
    cdef Py_ssize_t subtract_centre(self, Point point, double *values,
                                    int32_t *columns) noexcept nogil
    cdef void compress(self, Point *points, Py_ssize_t n, Py_ssize_t worker) noexcept nogil
    cdef void expand(self, Point z, const double *directions, double scale,
                     double *out) noexcept nogil
    cdef void write_linear(self, Point z, double scale, double *out) noexcept nogil
    cdef void encode(self, const double *x, double *out) noexcept nogil
    cdef void encode_point(self, Point point, double *out, Py_ssize_t worker) noexcept nogil
