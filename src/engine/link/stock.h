/* How many keys a KME says that it has for a peer. For people to see: no decision rests on it. */
#ifndef MUCKLE_ENGINE_LINK_STOCK_H
#define MUCKLE_ENGINE_LINK_STOCK_H

#include "engine/channel/node.h"

#define MUCKLE_STOCK_EVERY_MS 5000 /* at the most */

/* Starts as { 0 }, and must outlast the node's loop. */
struct muckle_stock {
    bool known;
    int64_t keys;
    uint64_t asked_at;
    struct muckle_setup *setup; /* while a request is open */
    struct muckle_kme_client *client;
};

void muckle_stock_refresh(struct muckle_stock *stock, const struct muckle_remote *remote);

#endif
