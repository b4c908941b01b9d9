cimport cython
from libc.stdint cimport int32_t

from mlmdp_fast.common.ridge cimport Ridge
from mlmdp_fast.common.states cimport States
from mlmdp_fast.lsvi.sample_store cimport SampleStore


cdef enum:
    # Indices of terms, after ENDED: the value of all states that have an untried action, and that
    # of the first other state.
    UNTRIED = 1
    FIRST_TRIED = 2


@cython.final
cdef class TabularModel:
    cdef Ridge ridge
    cdef Py_ssize_t state_room, edge_room, action_room
    cdef Py_ssize_t n_states, n_actions, n_values, n_terms, n_tried, settled
    cdef double constant, shrinkage
    cdef double[:, ::1] terms
    cdef double[::1] intercept, slope, norm, linear, quadratic, scratch, largest_norms
    cdef double[::1] action_intercept, action_slope, action_norm, edge_weight
    cdef double[::1] mean_intercept, mean_slope, mean_share, shrunk_intercept
    cdef int32_t[::1] term_of_block, term_of_state, action_term, edge_term, lengths, places

    cdef int make_room(self, SampleStore store, Py_ssize_t n_actions) except -1 nogil
    cdef int grow(self, Py_ssize_t states, Py_ssize_t edges, Py_ssize_t actions) except -1 with gil
    cdef bint build(self, SampleStore store, double untried_above,
                    double shrinkage) noexcept nogil
    cdef bint can_represent(self, SampleStore store) noexcept nogil
    cdef void find_norms(self) noexcept nogil
    cdef void number_states(self, States states, double untried_above) noexcept nogil
    cdef bint number_sums(self, SampleStore store) noexcept nogil
    cdef void list_edges(self, SampleStore store) noexcept nogil
    cdef void expand_residuals(self, SampleStore store) noexcept nogil
    cdef inline Py_ssize_t place(self, Py_ssize_t row, Py_ssize_t j) noexcept nogil
    cdef void list_actions(self, States states) noexcept nogil
    cdef void shrink_actions(self, States states) noexcept nogil
    cdef void look_up(self, States states, Py_ssize_t step) noexcept nogil
    cdef double fit(self, Py_ssize_t step) noexcept nogil
    cdef void settle(self, Py_ssize_t step, double tolerance) noexcept nogil
    cdef const double *intercepts_at(self, Py_ssize_t step) noexcept nogil
    cdef const double *best_bounds(self, Py_ssize_t step, double alpha, double low,
                                   double high) noexcept nogil


cdef inline double *terms_at(TabularModel model, Py_ssize_t step) noexcept nogil:
    """The steps' terms are packed, so that the room to spare is in pages that are never written."""
    return &model.terms[0, 0] + max(step, model.settled) * model.n_terms


cdef inline double own_share(double squared_norm, double shrinkage) noexcept nogil:
    """The share of a shrunk estimate that is the action's own: n / (n + shrinkage)."""
    return 1 / (1 + shrinkage * squared_norm)


cdef inline double block_weight(TabularModel model, const double *terms,
                                Py_ssize_t block) noexcept nogil:
    return model.intercept[block] + model.slope[block] * terms[model.term_of_block[block]]
