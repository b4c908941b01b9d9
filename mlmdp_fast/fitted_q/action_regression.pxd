cimport cython
from numpy.random cimport bitgen_t

from mlmdp_fast.common.cholesky cimport Cholesky
from mlmdp_fast.common.kernels cimport Kernels
from mlmdp_fast.common.threads cimport MOST_THREADS, Threads


@cython.final
cdef class ActionRegression:
    cdef const Kernels *k
    cdef Threads threads
    cdef list factorisers
    cdef void *of_worker[MOST_THREADS]
    cdef Py_ssize_t n_actions, p, stride, size, constant
    cdef double ridge, own_ridge
    cdef bint draws_noise
    cdef double[:, ::1] gram, inverse, sums, weights, noisy_weights, diagonals
    cdef double[:, :, ::1] noise_samples, draws
    cdef double[::1] vector

    cdef int set_threads(self, Py_ssize_t threads) except -1
    cdef void set_ridges(self, double ridge, double own_ridge) noexcept nogil
    cdef void estimate(self, const double *x, const double *weights, double *out) noexcept nogil
    cdef double squared_norm(self, Py_ssize_t action, const double *x) noexcept nogil
    cdef double rough_squared_norm(self, Py_ssize_t action, const double *x) noexcept nogil
    cdef void clear(self) noexcept nogil
    cdef void invert(self, bitgen_t *random) noexcept nogil
    cdef void invert_one(self, Py_ssize_t action, Cholesky cholesky,
                         double *scratch) noexcept nogil
    cdef void carry_over(self) noexcept nogil
    cdef void fit(self, double mean) noexcept nogil
    cdef void solve(self, Py_ssize_t action) noexcept nogil
    cdef double utility(self, Py_ssize_t j) noexcept nogil
    cdef void perturb(self, double size, bitgen_t *random) noexcept nogil
