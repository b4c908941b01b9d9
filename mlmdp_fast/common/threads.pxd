cimport cython


cdef extern from "threads.h" nogil:
    enum:
        MOST_THREADS "MLMDP_MOST_THREADS"

    ctypedef struct Team "mlmdp_team":
        pass

    ctypedef void (*Task "mlmdp_task")(
        void *context, ptrdiff_t index, ptrdiff_t worker) noexcept nogil


@cython.final
cdef class Threads:
    cdef Team team
    cdef Py_ssize_t most
    cdef double effort

    cdef void run(self, Task task, void *context, Py_ssize_t n_tasks,
                  double effort) noexcept nogil
    cdef void dismiss(self) noexcept nogil
