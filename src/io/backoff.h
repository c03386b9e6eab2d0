/* How long to wait after a failure. */
#ifndef MUCKLE_IO_BACKOFF_H
#define MUCKLE_IO_BACKOFF_H

#include <stdbool.h>
#include <stdint.h>

#define MUCKLE_RETRY_FIRST_MS 250
#define MUCKLE_RETRY_FREE_MAX_MS 10000

/* Starts as { 0 }, and goes back to that after a success. */
struct muckle_backoff {
    uint64_t last_free, last_costly;
};

/*
 * Doubles with each failure, give or take a quarter. A `costly` failure used up a QKD key: those back off as far as the
 * rekey `interval`, so that in the long run a failing link draws no more keys than a sound one.
 */
uint64_t muckle_backoff_next(struct muckle_backoff *backoff, bool costly, uint64_t interval);
/* What is left of that `delay` after an attempt that itself `waited` in vain. */
uint64_t muckle_backoff_rest(uint64_t delay, uint64_t waited);

#endif
