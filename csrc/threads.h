/* Runs numbered tasks on several threads, which it starts and joins within the call.
 *
 * No thread outlives the call, so a fork or a signal handler never meets one. The threads take the
 * tasks in no fixed order. A result must therefore not depend on which worker had which task.
 */
#ifndef MLMDP_THREADS_H
#define MLMDP_THREADS_H

#include <stddef.h>

#ifdef _WIN32
#define WIN32_LEAN_AND_MEAN
#ifndef NOMINMAX
#define NOMINMAX
#endif
#include <windows.h>
#else
#include <pthread.h>
#endif

enum { MLMDP_MOST_THREADS = 16 };

typedef void (*mlmdp_task)(void *context, ptrdiff_t index, ptrdiff_t worker);

typedef struct {
    mlmdp_task task;
    void *context;
    long n_tasks;
    volatile long next_task, next_worker;
} mlmdp_job;

static inline long mlmdp_take(volatile long *counter) {
#ifdef _WIN32
    return InterlockedIncrement(counter) - 1;
#else
    return __atomic_fetch_add(counter, 1, __ATOMIC_RELAXED);
#endif
}

static inline void *mlmdp_work(void *shared) {
    mlmdp_job *job = (mlmdp_job *)shared;
    const long worker = mlmdp_take(&job->next_worker);
    for (long index; (index = mlmdp_take(&job->next_task)) < job->n_tasks;)
        job->task(job->context, index, worker);
    return NULL;
}

#ifdef _WIN32
typedef HANDLE mlmdp_thread;
static inline DWORD WINAPI mlmdp_thread_main(void *job) { return mlmdp_work(job) != NULL; }
static inline int mlmdp_start(mlmdp_thread *thread, mlmdp_job *job) {
    return (*thread = CreateThread(NULL, 0, mlmdp_thread_main, job, 0, NULL)) != NULL;
}
static inline void mlmdp_join(mlmdp_thread thread) {
    WaitForSingleObject(thread, INFINITE);
    CloseHandle(thread);
}
#else
typedef pthread_t mlmdp_thread;
static inline int mlmdp_start(mlmdp_thread *thread, mlmdp_job *job) {
    return pthread_create(thread, NULL, mlmdp_work, job) == 0;
}
static inline void mlmdp_join(mlmdp_thread thread) { pthread_join(thread, NULL); }
#endif

/* Call task(context, index, worker) for every index below n_tasks. Workers are numbered below
 * `most_threads`, and the caller is one of them. `effort` is the multiplications of all tasks.
 *
 * Starting a thread takes about as long as a million multiplications, and they are started one
 * after another. So the best number of them grows as the square root of the effort. If the system
 * refuses a thread, the others do its share. */
static inline void mlmdp_run_tasks(mlmdp_task task, void *context, ptrdiff_t n_tasks,
                                   ptrdiff_t most_threads, double effort) {
    mlmdp_job job = {task, context, (long)n_tasks, 0, 0};
    mlmdp_thread threads[MLMDP_MOST_THREADS];
    int n = 1;
    while (n < most_threads && n < n_tasks && n < MLMDP_MOST_THREADS &&
           effort > 2e6 * n * (n + 1) && mlmdp_start(&threads[n], &job))
        n++;
    mlmdp_work(&job);
    while (--n) mlmdp_join(threads[n]);
}

#endif
