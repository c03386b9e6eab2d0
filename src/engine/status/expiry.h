/* All that the node relies on and that will expire: its own files, and the certificates of its KMEs, peers and SAEs. */
#ifndef MUCKLE_ENGINE_STATUS_EXPIRY_H
#define MUCKLE_ENGINE_STATUS_EXPIRY_H

#include <jansson.h>

#include "engine/channel/node.h"
#include "keyapi/callers.h"

#define MUCKLE_EXPIRY_NOTICE_DAYS 30

/* Of one setup. Starts as { 0 }. */
struct muckle_expiries {
    struct muckle_arena arena;
    struct muckle_expiry *items;
    size_t count;
};

/* Reads the files that the setup names, so it may block. Any thread may call it. Free `expiries` after a failure too.
 */
MUCKLE_MUST_USE muckle_result muckle_expiries_read(struct muckle_expiries *expiries, const struct muckle_setup *setup,
                                                   muckle_error *err);
void muckle_expiries_free(struct muckle_expiries *expiries);

/* Call it every second or so. Logs what is near its end: at once, then daily, and when it has come. */
void muckle_expiries_announce(struct muckle_expiries *expiries, const struct muckle_node *node,
                              struct muckle_callers *saes);
/* For the status; NULL without memory. Each peer's chain is with the peer. */
json_t *muckle_expiries_status(const struct muckle_expiries *expiries, const struct muckle_callers *saes);

#endif
