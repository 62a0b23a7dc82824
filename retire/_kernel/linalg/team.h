/* Runs the parts of a task on several threads, which live only as long as one fit.
 *
 * Waking a thread takes as long as a short pass does. So an idle helper watches for the next task,
 * and naps only once none has come for a while. The caller does whatever parts no helper has taken.
 */
#ifndef RETIRE_TEAM_H
#define RETIRE_TEAM_H

#include <stddef.h>

#define RT_MAX_HELPERS 15
#define RT_LOOKS_BEFORE_NAPS 4000 /* a few milliseconds */

typedef void (*rt_task)(void *context, ptrdiff_t part);
static void rt_help(void *team);

#if defined(_WIN32)
#include <process.h>
#include <windows.h>
#define RT_PER_THREAD __declspec(thread)
typedef HANDLE rt_thread;
static long rt_read(long *counter) { return InterlockedOr(counter, 0); }
static void rt_add(long *counter, long amount) { InterlockedExchangeAdd(counter, amount); }
static int rt_replace(long *counter, long old, long value) {
    return InterlockedCompareExchange(counter, value, old) == old;
}
static void rt_give_way(void) { SwitchToThread(); }
static void rt_nap(void) { Sleep(1); }
static unsigned __stdcall rt_enter(void *team) { return rt_help(team), 0; }
static int rt_start(rt_thread *thread, void *team) {
    return (*thread = (HANDLE)_beginthreadex(NULL, 0, rt_enter, team, 0, NULL)) != 0;
}
static void rt_join(rt_thread thread) { WaitForSingleObject(thread, INFINITE), CloseHandle(thread); }
#else
#include <pthread.h>
#include <sched.h>
#include <time.h>
#define RT_PER_THREAD __thread
typedef pthread_t rt_thread;
static long rt_read(long *counter) { return __atomic_load_n(counter, __ATOMIC_SEQ_CST); }
static void rt_add(long *counter, long amount) { __sync_fetch_and_add(counter, amount); }
static int rt_replace(long *counter, long old, long value) {
    return __sync_bool_compare_and_swap(counter, old, value);
}
static void rt_give_way(void) { sched_yield(); }
static void rt_nap(void) { nanosleep(&(struct timespec){0, 200000}, NULL); }
static void *rt_enter(void *team) { return rt_help(team), NULL; }
static int rt_start(rt_thread *thread, void *team) {
    if (pthread_create(thread, NULL, rt_enter, team)) return 0;
#if defined(__GLIBC__) && defined(_GNU_SOURCE)
    /* Linux may queue a new thread behind its parent. Move it, and then let it go where it likes. */
    cpu_set_t cores, others;
    int own = sched_getcpu();
    if (own >= 0 && sched_getaffinity(0, sizeof cores, &cores) == 0 && CPU_COUNT(&cores) > 1) {
        others = cores;
        CPU_CLR(own, &others);
        pthread_setaffinity_np(*thread, sizeof others, &others);
        pthread_setaffinity_np(*thread, sizeof cores, &cores);
    }
#endif
    return 1;
}
static void rt_join(rt_thread thread) { pthread_join(thread, NULL); }
#endif

/* Whoever lowers `untaken` owns a part, and the task stays as it is until `unfinished` is zero. */
typedef struct {
    rt_task task;
    void *context;
    long parts, untaken, unfinished, is_dismissed;
    int n_helpers;
    rt_thread helpers[RT_MAX_HELPERS];
} rt_team;

static RT_PER_THREAD rt_team rt_own_team;
static RT_PER_THREAD int rt_team_size = 1;

/* Do one part, if any is left. */
static int rt_work(rt_team *team) {
    long untaken = rt_read(&team->untaken);
    if (untaken > 0 && rt_replace(&team->untaken, untaken, untaken - 1)) {
        team->task(team->context, team->parts - untaken);
        rt_add(&team->unfinished, -1);
    }
    return untaken > 0;
}

static void rt_help(void *team) {
    for (int looks = 0; !rt_read(&((rt_team *)team)->is_dismissed);) {
        if (rt_work(team)) looks = 0;
        else if (looks == RT_LOOKS_BEFORE_NAPS) rt_nap();
        else looks++, rt_give_way();
    }
}

static int rt_helpers(void) { return rt_own_team.n_helpers; }

static void rt_share_out(rt_task task, void *context, ptrdiff_t parts, int threads) {
    rt_team *team = &rt_own_team;
    team->task = task, team->context = context, team->parts = team->unfinished = (long)parts;
    rt_add(&team->untaken, (long)parts);
    while (team->n_helpers < threads - 1 && rt_start(&team->helpers[team->n_helpers], team))
        team->n_helpers++;
    while (rt_read(&team->unfinished))
        if (!rt_work(team)) rt_give_way();
}

static void rt_forget(void) { rt_own_team.n_helpers = 0; }

static void rt_dismiss(void) {
    rt_team *team = &rt_own_team;
    rt_add(&team->is_dismissed, 1);
    while (team->n_helpers) rt_join(team->helpers[--team->n_helpers]);
    team->is_dismissed = 0;
}

#endif
