/* What a bridge keeps between the asks of one origin for one far site: its rate, and keys that are left over. */
#ifndef MUCKLE_ENGINE_BRIDGE_PAIR_H
#define MUCKLE_ENGINE_BRIDGE_PAIR_H

#include "engine/bridge/ask.h"

#define MUCKLE_BRIDGE_SPARE_MS 60000 /* KMEs forget a key that is not fetched, some after a few minutes */

struct muckle_bridge_pair {
    struct muckle_list link;
    struct muckle_bridge_port *port; /* that the asks come from */
    struct muckle_alarm *alarm;
    char origin[MUCKLE_NAME_MAX + 1], far[MUCKLE_NAME_MAX + 1];
    size_t users;
    struct muckle_budget budget;
    struct muckle_buffer spares; /* keys k2 that were drawn, but never put into a sum */
    uint64_t read_at;            /* of the settings under which they were drawn */
};

/* NULL without memory. */
struct muckle_bridge_pair *muckle_bridge_pair_hold(struct muckle_bridge_port *port,
                                                   const struct muckle_bridge_terms *terms);
/* Keeps `left_over` for a later ask, unless the settings have been read anew since `read_at`. */
void muckle_bridge_pair_release(struct muckle_bridge_pair *pair, struct muckle_bytes left_over, uint64_t read_at);
/* Moves up to `count` spare keys to `keys`. */
void muckle_bridge_pair_take(struct muckle_bridge_pair *pair, struct muckle_buffer *keys, size_t count);
void muckle_bridge_pairs_free(struct muckle_bridge_port *port);

#endif
