/* Keys on their way across a bridge, and the requests to a KME that hide and uncover them. */
#ifndef MUCKLE_ENGINE_BRIDGE_KEYS_H
#define MUCKLE_ENGINE_BRIDGE_KEYS_H

#include "engine/bridge/port.h"

/* A muckle_buffer holds any number of these. */
struct muckle_bridge_key {
    muckle_qkd_id near_id, far_id;
    uint8_t bytes[MUCKLE_QKD_KEY_LEN]; /* k2, or k1 xor k2 */
    uint64_t drawn_at;
};

static inline struct muckle_bridge_key *muckle_bridge_keys(const struct muckle_buffer *keys)
{
    return (void *)keys->data;
}

static inline size_t muckle_bridge_key_count(const struct muckle_buffer *keys)
{
    return keys->len / sizeof(struct muckle_bridge_key);
}

/* One request. It starts as { 0 } but for `alarm`, which rings when the KME has answered. */
struct muckle_bridge_request {
    struct muckle_alarm *alarm;
    struct muckle_bridge_port *port; /* until the result is taken */
    struct muckle_kme_call call;
    struct muckle_buffer room; /* for the query's results */
    bool answered;
    muckle_error err;

    /* Of the last result. */
    size_t count;
    bool empty;
};

/*
 * Call each of these until it gives true. The result is then in `request`, which is free for the next.
 *
 * This one draws keys, or fetches them by `near_id`, and xors each into `bytes`. A draw sets `near_id`. It may do fewer
 * than `count`, and after a failure has changed nothing.
 */
bool muckle_bridge_xor(struct muckle_bridge_request *request, struct muckle_bridge_port *port,
                       enum muckle_qkd_call call, struct muckle_bridge_key *keys, size_t count, bool once);
/* Fails if the KME cannot be reached or will not serve us, and otherwise sets the port's `stock`. */
bool muckle_bridge_look(struct muckle_bridge_request *request, struct muckle_bridge_port *port, bool needs_stock);
void muckle_bridge_request_cancel(struct muckle_bridge_request *request);

#endif
