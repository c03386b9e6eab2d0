/* The way of one request through the URLs of its KME. */
#ifndef MUCKLE_QKD_FAILOVER_H
#define MUCKLE_QKD_FAILOVER_H

#include <muckle/qkd.h>

struct muckle_qkd_failover {
    size_t count, at; /* the URLs, and the one in use; `count` is 0 before the first try */
    muckle_result failure[MUCKLE_QKD_URLS_MAX];
    bool has_fallback, fell_back;
    size_t fallback; /* the first that was only slow or busy, to which we return when all have failed */
};

/* How long the URL in use may take to connect, of the `left_ms` that the request has; 0 for all of it. */
int64_t muckle_qkd_failover_share(const struct muckle_qkd_failover *failover, int64_t left_ms);
/* Gives up the URL in use, which may yet serve if the failure is `passing`. False if there is no other to try. */
bool muckle_qkd_failover_next(struct muckle_qkd_failover *failover, muckle_result failure, bool passing);

#endif
