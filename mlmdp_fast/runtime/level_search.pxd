cimport cython
from libc.math cimport fabs
from libc.stdint cimport int64_t, uint8_t, uint32_t

from mlmdp_fast.common.kernels cimport TOLERANCE
from mlmdp_fast.runtime.level_bounds cimport LevelBounds
from mlmdp_fast.runtime.rounded_ridge cimport RoundedRidge


# Stands in for an action that is still open. A lower number, UNDECIDED - 1 - i, says that row i
# of `undecided` holds the actions that remain possible.
cdef enum:
    UNDECIDED = -1


cdef struct OpenRow:
    int64_t *action
    float *x
    float *products  # with each cell's weights, by `place_of`
    double *highs  # an upper bound on each action's score
    uint32_t *levels  # see `levels_of`
    double length
    double error_scale  # what multiplies `weight_errors`: the length, or less after `refine`
    float least, most  # bounds on the shared squared norm of `LevelBounds`
    Py_ssize_t leader
    OpenRow *next


cdef struct Queue:
    OpenRow *first
    Py_ssize_t size


@cython.final
cdef class LevelSearch:
    cdef RoundedRidge rounded
    cdef const double[::1] limits
    cdef LevelBounds bounds
    cdef double tie_scale
    cdef int64_t n_norms
    cdef Py_ssize_t top, blocks, n_undecided, n_full, capacity, n_used
    cdef uint8_t[:, ::1] undecided, records, queue_records
    cdef float[:, ::1] rows, products, panel
    cdef double[:, ::1] highs
    cdef uint32_t[:, ::1] levels
    cdef Py_ssize_t[::1] full_cells
    cdef Queue *queues
    cdef OpenRow *unused

    cdef OpenRow *new_row(self) noexcept nogil
    cdef void start(self, OpenRow *row, double cutoff) noexcept nogil
    cdef void finish(self) noexcept nogil
    cdef void run_full_queues(self) noexcept nogil
    cdef void run_panel(self, Py_ssize_t cell) noexcept nogil
    cdef void advance(self, OpenRow **rows, Py_ssize_t n) noexcept nogil
    cdef void enqueue(self, OpenRow *row, double cutoff) noexcept nogil
    cdef void refine(self, OpenRow *row, double cutoff) noexcept nogil
    cdef void give_up(self, OpenRow *row, double cutoff) noexcept nogil


cdef inline double cutoff_for(double low, double tie_scale) noexcept nogil:
    """If some score is at least `low`, none below this can be the best, or be tied with it."""
    return low - 2 * TOLERANCE * (fabs(low) + tie_scale)
