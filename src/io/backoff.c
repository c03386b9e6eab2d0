#include "io/backoff.h"

#include <uv.h>

uint64_t muckle_backoff_next(struct muckle_backoff *backoff, bool costly, uint64_t interval)
{
    uint64_t *last = costly ? &backoff->last_costly : &backoff->last_free;
    uint64_t longest = costly || interval < MUCKLE_RETRY_FREE_MAX_MS ? interval : MUCKLE_RETRY_FREE_MAX_MS;
    uint64_t delay = *last == 0 ? MUCKLE_RETRY_FIRST_MS : *last * 2;
    uint32_t chance = 0;

    *last = delay = delay < longest ? delay : longest;
    uv_random(NULL, NULL, &chance, sizeof chance, 0, NULL);
    return delay - delay / 4 + chance % (delay / 2 + 1);
}

uint64_t muckle_backoff_rest(uint64_t delay, uint64_t waited)
{
    return delay > waited + MUCKLE_RETRY_FIRST_MS ? delay - waited : MUCKLE_RETRY_FIRST_MS;
}
