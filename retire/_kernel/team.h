/* Runs the parts of a task on several threads, which live only as long as the task.
 *
 * With no pool, nothing spins beside BLAS's threads, and a forked process inherits nothing.
 */
#ifndef RETIRE_TEAM_H
#define RETIRE_TEAM_H

#include <stddef.h>

#define RT_MAX_THREADS 16

typedef void (*rt_task)(void *context, ptrdiff_t part);

typedef struct {
    rt_task task;
    void *context;
    ptrdiff_t first, last;
} rt_share;

static void rt_do_share(rt_share *share) {
    for (ptrdiff_t part = share->first; part < share->last; part++) share->task(share->context, part);
}

#if defined(_WIN32)
#include <process.h>
#include <windows.h>
static __declspec(thread) int rt_team_size = 1;
typedef HANDLE rt_thread;
static unsigned __stdcall rt_enter(void *share) { return rt_do_share(share), 0; }
static int rt_start(rt_thread *thread, rt_share *share) {
    return (*thread = (HANDLE)_beginthreadex(NULL, 0, rt_enter, share, 0, NULL)) != 0;
}
static void rt_join(rt_thread thread) { WaitForSingleObject(thread, INFINITE), CloseHandle(thread); }
#else
#include <pthread.h>
#include <sched.h>
static __thread int rt_team_size = 1;
typedef pthread_t rt_thread;
static void *rt_enter(void *share) { return rt_do_share(share), NULL; }
static int rt_start(rt_thread *thread, rt_share *share) {
    pthread_attr_t settings;
    if (pthread_attr_init(&settings)) return 0;
#if defined(__GLIBC__) && defined(_GNU_SOURCE)
    /* Linux may queue a new thread behind its parent, and the task is over before it is moved. */
    cpu_set_t cores;
    int own = sched_getcpu();
    if (own >= 0 && sched_getaffinity(0, sizeof cores, &cores) == 0 && CPU_COUNT(&cores) > 1) {
        CPU_CLR(own, &cores);
        pthread_attr_setaffinity_np(&settings, sizeof cores, &cores);
    }
#endif
    int has_started = pthread_create(thread, &settings, rt_enter, share) == 0;
    pthread_attr_destroy(&settings);
    return has_started;
}
static void rt_join(rt_thread thread) { pthread_join(thread, NULL); }
#endif

/* The caller takes the first share, and any for which no thread could be started. */
static void rt_share_out(rt_task task, void *context, ptrdiff_t parts, int threads) {
    rt_share shares[RT_MAX_THREADS];
    rt_thread helpers[RT_MAX_THREADS];
    int has_helper[RT_MAX_THREADS];
    for (int k = 0; k < threads; k++) {
        shares[k] = (rt_share){task, context, parts * k / threads, parts * (k + 1) / threads};
        has_helper[k] = k > 0 && rt_start(&helpers[k], &shares[k]);
    }
    for (int k = 0; k < threads; k++)
        if (!has_helper[k]) rt_do_share(&shares[k]);
    for (int k = 0; k < threads; k++)
        if (has_helper[k]) rt_join(helpers[k]);
}

#endif
