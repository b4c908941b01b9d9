/* Counts the forks that led to this process, for the one module that includes this file.
 * Python's own hooks miss a fork from C, which is how some web servers start their workers. */
static unsigned mlmdp_forks;

#ifdef _WIN32
static int mlmdp_count_forks(void) { return 0; }
#else
#include <pthread.h>
static void mlmdp_note_fork(void) { mlmdp_forks++; }
static int mlmdp_count_forks(void) { return pthread_atfork(NULL, NULL, mlmdp_note_fork); }
#endif
