/* A team of threads that runs numbered tasks, for a few hundredths of a second at a time.
 *
 * Its owner dismisses it before returning to Python, so a fork or a signal handler never meets one
 * of its threads. Between jobs they spin, yielding their core to any thread that wants it, since to
 * wake one takes as long as a small job. They take the tasks in no fixed order, so a result must
 * not depend on which worker had which task.
 */
#ifndef MLMDP_THREADS_H
#define MLMDP_THREADS_H

#include <stddef.h>

#ifdef _WIN32
#ifndef WIN32_LEAN_AND_MEAN
#define WIN32_LEAN_AND_MEAN
#endif
#ifndef NOMINMAX
#define NOMINMAX
#endif
#include <windows.h>
typedef HANDLE mlmdp_thread;
#define MLMDP_YIELD SwitchToThread
#define MLMDP_ADD(counter, n) InterlockedExchangeAdd(counter, n)
#define MLMDP_REPLACE(counter, old, with) (InterlockedCompareExchange(counter, with, old) == (old))
#else
#include <pthread.h>
#include <sched.h>
typedef pthread_t mlmdp_thread;
#define MLMDP_YIELD sched_yield
#define MLMDP_ADD __sync_fetch_and_add
#define MLMDP_REPLACE __sync_bool_compare_and_swap
#endif

enum { MLMDP_MOST_THREADS = 16 };

typedef void (*mlmdp_task)(void *context, ptrdiff_t index, ptrdiff_t worker);

/* All zeros is a team that has only its owner, who is worker 0. */
typedef struct {
    mlmdp_task task;
    void *context;
    long n_tasks, n_helpers;
    /* Every access to these is atomic. `open` counts the tasks that nobody has taken, and is -1
     * while the team is being dismissed. The job's other fields hold until none is `unfinished`. */
    volatile long open, unfinished, last_worker;
    mlmdp_thread helpers[MLMDP_MOST_THREADS - 1];
} mlmdp_team;

/* Do tasks until none is open. Return whether the team goes on. */
static inline int mlmdp_do_tasks(mlmdp_team *team, long worker) {
    long open;
    while ((open = MLMDP_ADD(&team->open, 0)) > 0)
        if (MLMDP_REPLACE(&team->open, open, open - 1)) {
            team->task(team->context, team->n_tasks - open, worker);
            MLMDP_ADD(&team->unfinished, -1);
        }
    return open == 0;
}

static inline void *mlmdp_help(void *shared) {
    mlmdp_team *team = (mlmdp_team *)shared;
    const long worker = MLMDP_ADD(&team->last_worker, 1) + 1;
    while (mlmdp_do_tasks(team, worker)) MLMDP_YIELD();
    return NULL;
}

#ifdef _WIN32
static inline DWORD WINAPI mlmdp_thread_main(void *team) { return mlmdp_help(team) != NULL; }
static inline int mlmdp_start(mlmdp_thread *thread, mlmdp_team *team) {
    return (*thread = CreateThread(NULL, 0, mlmdp_thread_main, team, 0, NULL)) != NULL;
}
static inline void mlmdp_join(mlmdp_thread thread) {
    WaitForSingleObject(thread, INFINITE);
    CloseHandle(thread);
}
#else
static inline int mlmdp_start(mlmdp_thread *thread, mlmdp_team *team) {
    return pthread_create(thread, NULL, mlmdp_help, team) == 0;
}
static inline void mlmdp_join(mlmdp_thread thread) { pthread_join(thread, NULL); }
#endif

/* Call task(context, index, worker) for every index below n_tasks, with workers numbered below
 * `most_threads`, which must not fall until the team is dismissed.
 *
 * The team grows with the `effort`, which is the multiplications of all tasks. Starting a thread
 * takes about as long as a million of them, and one is started after another, so the best number
 * grows as the square root of the effort. If the system refuses a thread, the others do its
 * share. */
static inline void mlmdp_run_tasks(mlmdp_team *team, mlmdp_task task, void *context,
                                   ptrdiff_t n_tasks, ptrdiff_t most_threads, double effort) {
    team->task = task, team->context = context, team->n_tasks = (long)n_tasks;
    MLMDP_ADD(&team->unfinished, (long)n_tasks);
    MLMDP_ADD(&team->open, (long)n_tasks);
    for (long n = team->n_helpers + 1; n < most_threads && n < n_tasks && n < MLMDP_MOST_THREADS &&
                                       effort > 1e6 * n * (n + 1) &&
                                       mlmdp_start(&team->helpers[n - 1], team); n++)
        team->n_helpers = n;
    mlmdp_do_tasks(team, 0);
    while (MLMDP_ADD(&team->unfinished, 0)) MLMDP_YIELD();
}

static inline void mlmdp_dismiss(mlmdp_team *team) {
    MLMDP_ADD(&team->open, -1);
    while (team->n_helpers) mlmdp_join(team->helpers[--team->n_helpers]);
    team->open = team->last_worker = 0;
}

#endif
