cimport cython
from libc.stdint cimport int16_t, int32_t

from mlmdp_fast.common.kernels cimport Kernels
from mlmdp_fast.fitted_q.adaptive_features cimport AdaptiveFeatures
from mlmdp_fast.fitted_q.point_store cimport Point


cdef enum:
    FULL_MULTIPLIER = 2048  # that of the rows with the largest sample weight


@cython.final
cdef class FeatureRows:
    cdef const Kernels *k
    cdef AdaptiveFeatures features
    cdef Py_ssize_t stride, n_weights
    cdef int16_t[:, ::1] rows
    cdef int32_t[:, ::1] gram_scratch
    cdef double[:, ::1] weights, row, estimates
    cdef double[::1] scales, units

    cdef int set_threads(self, Py_ssize_t threads) except -1
    cdef int grow(self, Py_ssize_t limit) except -1
    cdef void encode(self, Py_ssize_t first, Py_ssize_t n, Point *points,
                     const int32_t *multipliers, Py_ssize_t worker) noexcept nogil
    cdef void set_weights(self, const double *weights, Py_ssize_t n_weights) noexcept nogil
    cdef double *estimate(self, Py_ssize_t first, Py_ssize_t n, Py_ssize_t worker) noexcept nogil
    cdef void add_to_sums(self, Py_ssize_t first, Py_ssize_t n, const double *factors,
                          const int32_t *sum_of, double *sums) noexcept nogil
    cdef void finish_sums(self, double *sums, Py_ssize_t n_sums) noexcept nogil
    cdef void add_to_gram(self, Py_ssize_t first, Py_ssize_t n, const int32_t *labels,
                          int32_t label, Py_ssize_t stripe, Py_ssize_t n_stripes, double *gram,
                          Py_ssize_t worker) noexcept nogil
    cdef void finish_gram(self, double *gram, double largest_weight) noexcept nogil
