cimport cython
from libc.stdint cimport int32_t, int64_t, uint64_t

from mlmdp_fast.common.states cimport States


cdef enum:
    # The index in SampleStore.values for the end of an episode. State i is at i + 1.
    ENDED = 0


@cython.final
cdef class SampleStore:
    cdef States states
    cdef Py_ssize_t stride, blocks, n_edges, n_valued
    cdef double[::1] values, new_values
    cdef uint64_t[::1] hashes
    cdef int32_t[::1] state_table, edge_table, edge_cell, edge_next
    cdef double[:, ::1] edge_rows, edge_totals
    cdef int64_t[::1] updates

    cdef int make_room(self, Py_ssize_t n, Py_ssize_t n_rows, Py_ssize_t n_slots,
                       Py_ssize_t n_edges) except -1 nogil
    cdef int grow(self, Py_ssize_t n, Py_ssize_t n_rows, Py_ssize_t n_slots,
                  Py_ssize_t n_edges) except -1 with gil
    cdef void index_states(self) noexcept nogil
    cdef void index_edges(self) noexcept nogil
    cdef Py_ssize_t intern(self, States state) noexcept nogil
    cdef Py_ssize_t edge_position(self, Py_ssize_t cell, Py_ssize_t following) noexcept nogil
    cdef void link(self, Py_ssize_t cell, Py_ssize_t following, const double *x, double count,
                   double reward) noexcept nogil
    cdef Py_ssize_t find_edge(self, Py_ssize_t cell, Py_ssize_t following) noexcept nogil
    cdef Py_ssize_t edges_at(self, Py_ssize_t level) noexcept nogil
    cdef void copy_level(self, Py_ssize_t level) noexcept nogil
    cdef void decay(self, double factor, double least) noexcept nogil
    cdef void drop_unreached_states(self) noexcept nogil


cdef uint64_t hash_state(States states, Py_ssize_t i) noexcept nogil
