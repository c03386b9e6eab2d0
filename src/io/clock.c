#include "io/clock.h"

#include <time.h>

#define JITTER_MS 100

static int64_t slept;

uint64_t muckle_now(const uv_loop_t *loop)
{
    return uv_now(loop) + (uint64_t)slept;
}

static int64_t read_ms(clockid_t clock)
{
    struct timespec now = { 0 };

    clock_gettime(clock, &now);
    return (int64_t)now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

bool muckle_clock_catch_up(void)
{
    /* In this order, a pause between the two readings cannot pass for sleep. */
    int64_t since_boot = read_ms(CLOCK_BOOTTIME);
    int64_t gap = since_boot - read_ms(CLOCK_MONOTONIC);

    if (gap < slept + JITTER_MS)
        return false;
    slept = gap;
    return true;
}
