/*
 * Gets QKD keys for stages. A KME gives a key out once, and anyone can send an m1 that names one. So all handshakes
 * that name a key share one fetch, which outlives them, and the key is held until a stage accepts with it or time is
 * up.
 */
#ifndef MUCKLE_ENGINE_CHANNEL_BROKER_H
#define MUCKLE_ENGINE_CHANNEL_BROKER_H

#include "engine/channel/node.h"

#define MUCKLE_PROVEN_FETCHES_MAX 64   /* for one peer, held or under way; more are treated as a stranger's */
#define MUCKLE_STRANGER_FETCHES_MAX 16 /* under way */
#define MUCKLE_HOLD_TIMEOUTS 3         /* a key is held for this many handshake timeouts */

struct muckle_key_ask {
    struct muckle_ask ask;
    muckle_qkd_key key;         /* after a yes */
    struct muckle_fetch *fetch; /* until the answer */
};

/* NULL without memory. */
struct muckle_broker *muckle_broker_new(struct muckle_node *node);
/* Takes NULL. */
void muckle_broker_free(struct muckle_broker *broker);

/* Draws a new key. The caller has the peer's turn, which keeps one key in flight. */
void muckle_broker_draw(struct muckle_remote *remote, struct muckle_key_ask *ask);
/*
 * Fetches the peer's key. Without proof it waits for the strangers' budget. There, the handshake whose address has the
 * fewest strangers, `at_address`, goes first.
 */
void muckle_broker_fetch(struct muckle_remote *remote, const char *key_id, bool proven, size_t at_address,
                         struct muckle_key_ask *ask);
/* Adds to a failure of the peer's KME that the route to it is the cause, if it is. */
void muckle_broker_blame(const struct muckle_remote *remote, muckle_error *err);
bool muckle_broker_waits_for_budget(const struct muckle_key_ask *ask);
/* Like muckle_ask_clear(), and wipes the key. */
void muckle_broker_clear(struct muckle_key_ask *ask);
/* A stage accepted with this key: forgets it, and gives back what its fetch took from a budget. */
void muckle_broker_spend(struct muckle_remote *remote, const char *key_id);

uint64_t muckle_broker_stranger_fetches(const struct muckle_broker *broker);

#endif
