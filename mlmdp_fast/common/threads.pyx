"""Shares a learner's long work among threads. csrc/threads.h explains how."""

cimport cython


cdef extern from "threads.h" nogil:
    void mlmdp_run_tasks(Team *team, Task task, void *context, ptrdiff_t n_tasks,
                         ptrdiff_t most_threads, double effort)
    void mlmdp_dismiss(Team *team)


@cython.final
cdef class Threads:
    """Up to `most` threads, the caller's included. They must be dismissed before the GIL is taken.

    `effort` counts the multiplications since then.
    """

    def __cinit__(self):
        self.most = 1

    cdef void run(self, Task task, void *context, Py_ssize_t n_tasks,
                  double effort) noexcept nogil:
        self.effort += effort
        mlmdp_run_tasks(&self.team, task, context, n_tasks, self.most, effort)

    cdef void dismiss(self) noexcept nogil:
        self.effort = 0
        mlmdp_dismiss(&self.team)
