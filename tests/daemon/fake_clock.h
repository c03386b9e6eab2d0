/* Replaces the clocks of a test program, and so those of its loop and its alarms. */
#ifndef TESTS_FAKE_CLOCK_H
#define TESTS_FAKE_CLOCK_H

#include <stdint.h>
#include <time.h>

static uint64_t clock_ms = 1000000;

/* NOLINTNEXTLINE(misc-definitions-in-headers,readability-inconsistent-declaration-parameter-name) */
__attribute__((visibility("default"))) int clock_gettime(clockid_t clock, struct timespec *now)
{
    (void)clock;
    *now = (struct timespec){ (time_t)(clock_ms / 1000), (long)(clock_ms % 1000) * 1000000 };
    return 0;
}

/* NOLINTNEXTLINE(misc-definitions-in-headers,readability-inconsistent-declaration-parameter-name) */
__attribute__((visibility("default"))) time_t time(time_t *copy)
{
    if (copy != NULL)
        *copy = (time_t)(clock_ms / 1000);
    return (time_t)(clock_ms / 1000);
}

#endif
