/* The loop's clock, in milliseconds. Unlike libuv's, it counts the time that the machine sleeps: keys age then too. */
#ifndef MUCKLE_IO_CLOCK_H
#define MUCKLE_IO_CLOCK_H

#include <stdbool.h>
#include <stdint.h>
#include <uv.h>

#define MUCKLE_CLOCK_CHECK_MS 1000

uint64_t muckle_now(const uv_loop_t *loop);
/* Call it that often, on the loop's thread. True if the machine has slept, so that the clock has now jumped ahead. */
bool muckle_clock_catch_up(void);

#endif
