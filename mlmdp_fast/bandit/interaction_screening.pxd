cimport cython
from libc.stdint cimport int32_t

from mlmdp_fast.bandit.feature_index cimport FeatureIndex
from mlmdp_fast.bandit.hybrid_ridge cimport HybridRidge
from mlmdp_fast.bandit.interactions cimport Interactions
from mlmdp_fast.common.kernels cimport Kernels


@cython.final
cdef class InteractionScreen:
    cdef const Kernels *k
    cdef FeatureIndex columns
    cdef HybridRidge hybrid
    cdef Interactions products
    cdef Py_ssize_t n, stride
    cdef bint has_pairs  # whether the candidates belong to several keys
    cdef int32_t[::1] candidates
    cdef double[::1] means, row, squares
    cdef double[:, ::1] scores, variances

    cdef int sync(self) except -1
    cdef void find_means(self) noexcept
    cdef void add(self, Py_ssize_t block, const double *x, double residual, double weight,
                  double noise) noexcept
    cdef void decay(self, double keep) noexcept
    cdef void erase_column(self, Py_ssize_t j) noexcept
    cdef void clear_block(self, Py_ssize_t block) noexcept
    cdef list significant_pairs(self)
    cdef int open_pairs(self) except -1
