cimport cython
from libc.stdint cimport int64_t


@cython.final
cdef class RunStatistics:
    cdef readonly int64_t episodes, done, width, final_from
    cdef readonly double latest_return
    cdef public int64_t last, pause
    cdef int64_t row, row_ends, n_marks, spacing, next_mark
    cdef double most_steps
    cdef double total[4]
    cdef double[:, ::1] table, mark_table

    cpdef void add(self, double total_reward, double regret, double steps,
                   double stored) noexcept nogil
    cdef void mark(self) noexcept nogil


cdef inline bint may_play(RunStatistics statistics) noexcept nogil:
    return statistics.done < min(statistics.last, statistics.pause)
