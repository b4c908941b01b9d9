cimport cython
from libc.stdint cimport int32_t
from numpy.random cimport bitgen_t

from mlmdp_fast.common.cholesky cimport Cholesky
from mlmdp_fast.common.kernels cimport Kernels


@cython.final
cdef class ActionRegression:
    cdef const Kernels *k
    cdef Cholesky cholesky
    cdef Py_ssize_t n_actions, p, stride, size, constant
    cdef double ridge, own_ridge
    cdef double[:, ::1] gram, inverse, sums, parts, weights, noisy_weights
    cdef double[:, :, ::1] noise_samples, pending
    cdef double[::1] vector, diagonal
    cdef int32_t[::1] n_pending, all_zero, all_actions

    cdef void set_ridge(self, double ridge) noexcept nogil
    cdef void estimate(self, const double *x, double[:, ::1] weights, double *out) noexcept nogil
    cdef double squared_norm(self, Py_ssize_t action, const double *x) noexcept nogil
    cdef void clear(self) noexcept nogil
    cdef void add_row(self, Py_ssize_t action, const double *x, double weight) noexcept nogil
    cdef void invert(self, bitgen_t *random) noexcept nogil
    cdef void carry_over(self) noexcept nogil
    cdef void fit(self, double mean) noexcept nogil
    cdef double utility(self, Py_ssize_t j) noexcept nogil
    cdef void perturb(self, double size, bitgen_t *random) noexcept nogil
    cdef void update_inverse(self, Py_ssize_t action, const double *x) noexcept nogil
