#include "lab/measure/meter.h"

#include <linux/perf_event.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static int event = -1;

static uint64_t read_event(void)
{
    uint64_t count = 0;

    return read(event, &count, sizeof count) == sizeof count ? count : 0;
}

static bool open_event(void)
{
    /* Pinned, since a counter that is shared out in turns would count only a part. */
    struct perf_event_attr cycles = { .type = PERF_TYPE_HARDWARE,
                                      .size = sizeof cycles,
                                      .config = PERF_COUNT_HW_CPU_CYCLES,
                                      .pinned = 1,
                                      .exclude_kernel = 1,
                                      .exclude_hv = 1 };

    event = (int)syscall(SYS_perf_event_open, &cycles, 0, -1, -1, PERF_FLAG_FD_CLOEXEC);
    /* Some virtual machines offer a counter that stands still. */
    uint64_t first = event < 0 ? 0 : read_event();
    if (event >= 0 && read_event() <= first) {
        close(event);
        event = -1;
    }
    return event >= 0;
}

#if defined(__x86_64__) || defined(__i386__)
#define FALLBACK MUCKLE_COUNTER_TSC
#define read_fallback() __builtin_ia32_rdtsc()
#else
#define FALLBACK MUCKLE_COUNTER_NONE
#define read_fallback() 0
#endif

enum muckle_counter muckle_meter_counter(void)
{
    static enum muckle_counter counter;
    static bool chosen;

    if (!chosen)
        counter = open_event() ? MUCKLE_COUNTER_CYCLES : FALLBACK;
    chosen = true;
    return counter;
}

static double read_cycles(void)
{
    return (double)(muckle_meter_counter() == MUCKLE_COUNTER_CYCLES ? read_event() : read_fallback());
}

static double read_us(clockid_t clock)
{
    struct timespec now;

    clock_gettime(clock, &now);
    return (double)now.tv_sec * 1e6 + (double)now.tv_nsec / 1e3;
}

struct muckle_cost muckle_meter_start(void)
{
    struct muckle_cost start = { .cycles = read_cycles() };

    start.us = read_us(CLOCK_MONOTONIC);
    start.cpu_us = read_us(CLOCK_THREAD_CPUTIME_ID);
    return start;
}

struct muckle_cost muckle_meter_stop(struct muckle_cost start)
{
    struct muckle_cost cost = { .cpu_us = read_us(CLOCK_THREAD_CPUTIME_ID) - start.cpu_us };

    cost.us = read_us(CLOCK_MONOTONIC) - start.us;
    cost.cycles = read_cycles() - start.cycles;
    return cost;
}

void muckle_costs_add(struct muckle_costs *costs, struct muckle_cost cost)
{
    costs->us[costs->count] = cost.us;
    costs->cpu_us[costs->count] = cost.cpu_us;
    costs->cycles[costs->count++] = cost.cycles;
}

static int ascending(const void *a, const void *b)
{
    double x = *(const double *)a, y = *(const double *)b;

    return (x > y) - (x < y);
}

double muckle_median(double *values, size_t count)
{
    qsort(values, count, sizeof *values, ascending);
    return (values[(count - 1) / 2] + values[count / 2]) / 2;
}

struct muckle_cost muckle_costs_median(struct muckle_costs *costs)
{
    return (struct muckle_cost){ muckle_median(costs->us, costs->count), muckle_median(costs->cpu_us, costs->count),
                                 muckle_median(costs->cycles, costs->count) };
}
