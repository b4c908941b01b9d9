# Running tasks on several threads. csrc/threads.h documents these.

cdef extern from "threads.h" nogil:
    enum:
        MOST_THREADS "MLMDP_MOST_THREADS"

    ctypedef void (*Task "mlmdp_task")(
        void *context, ptrdiff_t index, ptrdiff_t worker) noexcept nogil

    void run_tasks "mlmdp_run_tasks"(Task task, void *context, ptrdiff_t n_tasks,
                                     ptrdiff_t most_threads, double effort)
