cimport cython

from mlmdp_fast.bandit.action_table cimport ActionTable
from mlmdp_fast.common.kernels cimport Kernels
from mlmdp_fast.common.ridge cimport Ridge


@cython.final
cdef class HybridRidge:
    cdef const Kernels *k
    cdef ActionTable action_table
    cdef Ridge own, shared
    cdef Py_ssize_t p, d
    cdef Py_ssize_t progress  # the pieces that `continue_solving` has done
    cdef double total_weight, reward_squares
    cdef double[::1] gram, moments, reward_sums, scratch_p, scratch_d
    cdef double[:, ::1] feature_sums, own_weights, shared_snapshot, rows
    cdef double[:, :, ::1] cross

    cdef int reserve(self, Py_ssize_t p, Py_ssize_t d, Py_ssize_t n_actions) except -1
    cdef double residualise(self, Py_ssize_t action_id, const double *x,
                            const double *u) noexcept nogil
    cdef double add(self, Py_ssize_t action_id, const double *x, const double *u,
                    double reward) noexcept nogil
    cdef void add_sums(self, Py_ssize_t action_id, const double *gram, const Py_ssize_t *places,
                       const double *scales, Py_ssize_t last) noexcept nogil
    cdef void add_own(self, Py_ssize_t block, const double *x, const double *u,
                      double reward) noexcept nogil
    cdef void back_substitute(self, Py_ssize_t block) noexcept nogil
    cdef double intercept(self, Py_ssize_t action_id) noexcept nogil
    cdef double weight_variance(self, Py_ssize_t action_id, Py_ssize_t j) noexcept nogil
    cdef void drop_action(self, Py_ssize_t action_id) noexcept nogil
    cdef void init_block(self, Py_ssize_t block, const double *x) noexcept nogil
    cdef void erase_column(self, Py_ssize_t j) noexcept nogil
    cdef void erase_product(self, Py_ssize_t i) noexcept nogil
    cdef void decay(self, double keep) noexcept nogil
    cdef void subtract_from_rewards(self, double amount) noexcept nogil
    cdef void begin_solving(self) noexcept nogil
    cdef bint continue_solving(self) noexcept nogil
    cdef void eliminate_block(self, Py_ssize_t block) noexcept nogil
    cdef void eliminate_intercepts(self, Py_ssize_t start, Py_ssize_t end) noexcept nogil


cdef inline double intercept_variance(HybridRidge hybrid, Py_ssize_t action_id) noexcept nogil:
    """The variance of a blockless action's intercept, given the shared weights."""
    return 1 / (hybrid.feature_sums[action_id, 0] + hybrid.own.diagonal[0])
