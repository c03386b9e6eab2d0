/* A QKD client on the node's loop. */
#ifndef MUCKLE_ENGINE_CHANNEL_KME_CLIENT_H
#define MUCKLE_ENGINE_CHANNEL_KME_CLIENT_H

#include <muckle/qkd.h>

#include "io/alarm.h"

/* Starts as { 0 } but for `qkd`, and must not move once attached. */
struct muckle_kme_client {
    muckle_qkd *qkd;
    uv_loop_t *loop;
    struct muckle_alarm *alarm;
    uint64_t due;
    size_t stock_asks; /* the daemon's open requests for a status */
};

MUCKLE_MUST_USE muckle_result muckle_kme_client_attach(struct muckle_kme_client *client, uv_loop_t *loop,
                                                       muckle_error *err);
/* Not for use inside one of its callbacks. */
void muckle_kme_client_close(struct muckle_kme_client *client);

#endif
