/* What a piece of work costs the calling thread, and the median of many such costs. */
#ifndef MUCKLE_LAB_MEASURE_METER_H
#define MUCKLE_LAB_MEASURE_METER_H

#include <stddef.h>

#define MUCKLE_BENCH_ROUNDS_MAX 2001

enum muckle_counter {
    MUCKLE_COUNTER_NONE,
    MUCKLE_COUNTER_CYCLES, /* the processor's own count, through perf events; user mode alone */
    MUCKLE_COUNTER_TSC,    /* the time-stamp counter: a clock with a fixed rate, whatever the core's speed */
};
/* The best that this machine offers. The first call binds it to the calling thread. */
enum muckle_counter muckle_meter_counter(void);

struct muckle_cost {
    double us, cpu_us, cycles;
};
struct muckle_cost muckle_meter_start(void);
struct muckle_cost muckle_meter_stop(struct muckle_cost start);

/* It starts as { 0 }, and takes up to MUCKLE_BENCH_ROUNDS_MAX costs. */
struct muckle_costs {
    size_t count;
    double us[MUCKLE_BENCH_ROUNDS_MAX], cpu_us[MUCKLE_BENCH_ROUNDS_MAX], cycles[MUCKLE_BENCH_ROUNDS_MAX];
};
void muckle_costs_add(struct muckle_costs *costs, struct muckle_cost cost);
struct muckle_cost muckle_costs_median(struct muckle_costs *costs);
/* Sorts the values, of which there must be at least one. */
double muckle_median(double *values, size_t count);

#endif
