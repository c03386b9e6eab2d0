#include "qkd/failover.h"

static size_t untried(const struct muckle_qkd_failover *failover)
{
    size_t count = 0;

    for (size_t i = 0; i < failover->count; i++)
        count += i != failover->at && failover->failure[i] == MUCKLE_OK;
    return count;
}

int64_t muckle_qkd_failover_share(const struct muckle_qkd_failover *failover, int64_t left_ms)
{
    int64_t others = (int64_t)untried(failover);

    return others == 0 ? 0 : left_ms / (others + 1) + 1;
}

bool muckle_qkd_failover_next(struct muckle_qkd_failover *failover, muckle_result failure, bool passing)
{
    bool last = untried(failover) == 0;

    if (last && (passing || !failover->has_fallback || failover->fell_back))
        return false;
    if (passing && !failover->has_fallback) {
        failover->has_fallback = true;
        failover->fallback = failover->at;
    }
    failover->failure[failover->at] = failure;
    failover->fell_back = last;
    failover->at = last ? failover->fallback : (failover->at + 1) % failover->count;
    return true;
}
