cimport cython
from libc.stdint cimport int64_t, uint8_t, uintptr_t

from mlmdp_fast.common.kernels cimport PANEL
from mlmdp_fast.common.states cimport States
from mlmdp_fast.runtime.level_bounds cimport LevelBounds
from mlmdp_fast.runtime.level_search cimport LevelSearch
from mlmdp_fast.runtime.rounded_ridge cimport RoundedRidge


@cython.final
cdef class PruningCache:
    cdef int64_t n_rows, n_norms
    cdef LevelBounds bounds
    cdef RoundedRidge rounded


@cython.final
cdef class BatchPruner:
    cdef RoundedRidge rounded
    cdef LevelBounds bounds
    cdef LevelSearch search
    cdef PruningCache cache
    cdef Py_ssize_t n, blocks, top, effort
    cdef bint masked
    cdef uintptr_t first_source, ahead, lines_per_block
    cdef double alpha, tie_scale
    cdef uint8_t[:, ::1] allowed, undecided
    cdef uint8_t[::1] multiplied
    cdef float[:, ::1] rows, panel, products
    cdef double[:, ::1] highs, least_norms
    cdef double lengths[PANEL]
    cdef float least[PANEL]
    cdef float most[PANEL]
    cdef float panel_least, panel_most

    cdef void add_row(self, States here, const double *source, Py_ssize_t i,
                      int64_t *actions) noexcept nogil
    cdef void prune(self, Py_ssize_t n, int64_t *actions) noexcept nogil
    cdef double measure_rows(self) noexcept nogil
    cdef void bound_shared_norms(self, Py_ssize_t n, double longest) noexcept nogil
    cdef void bound_scores(self, Py_ssize_t n, Py_ssize_t block) noexcept nogil
    cdef void open_row(self, Py_ssize_t lane, Py_ssize_t leader, double cutoff,
                       int64_t *action) noexcept nogil
