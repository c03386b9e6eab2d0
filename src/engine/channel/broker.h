/*
 * Gets QKD keys for stages. A KME gives a key out once, and anyone can send an m1 that names one. So all handshakes
 * that name a key share one fetch, which outlives them, and the key is held until a stage accepts with it or time is
 * up.
 */
#ifndef MUCKLE_ENGINE_CHANNEL_BROKER_H
#define MUCKLE_ENGINE_CHANNEL_BROKER_H

#include "engine/channel/node.h"
#include "sources/source.h"

#define MUCKLE_PROVEN_FETCHES_MAX 64   /* for one peer, held or under way; more are treated as a stranger's */
#define MUCKLE_STRANGER_FETCHES_MAX 16 /* under way */
#define MUCKLE_HOLD_TIMEOUTS 3 /* a key is held for this many handshake timeouts, or for `rekey` if that is longer */

struct muckle_key_ask {
    struct muckle_ask ask;
    struct muckle_source_key key; /* after a yes */
    size_t answered_by;           /* after a draw: the network whose key or failure it is */

    /* Until the answer. */
    struct muckle_fetch *fetch;
    struct muckle_remote *remote;
    size_t network;
    struct muckle_network_state *awaited;
};

/* NULL without memory. */
struct muckle_broker *muckle_broker_new(struct muckle_node *node);
/* Takes NULL. */
void muckle_broker_free(struct muckle_broker *broker);

/*
 * Draws a new key. `network` counts the peer's networks, each of which may have an ask open. The caller has the peer's
 * turn, which keeps one key in flight. Under `required` the answer may be the failure of another network, before this
 * one has lost a key.
 */
void muckle_broker_draw(struct muckle_remote *remote, size_t network, struct muckle_key_ask *ask);
/* Withdraws the ask, but lets its draw finish, so that the key serves the next. */
void muckle_broker_draw_on(struct muckle_key_ask *ask);
/*
 * Fetches the peer's key. Without proof it waits for the strangers' budget. There, the handshake whose address has the
 * fewest strangers, `at_address`, goes first.
 */
void muckle_broker_fetch(struct muckle_remote *remote, size_t network, const char *key_id, bool proven,
                         size_t at_address, struct muckle_key_ask *ask);
/* Adds to a failure of the peer's KME that the route to it is the cause, if it is. */
void muckle_broker_blame(const struct muckle_remote *remote, muckle_error *err);
bool muckle_broker_waits_for_budget(const struct muckle_key_ask *ask);
/* Like muckle_ask_clear(), and wipes the key. */
void muckle_broker_clear(struct muckle_key_ask *ask);
/* An m1 has shown that its sender holds this key, so its fetch was no stranger's: gives back what it took. */
void muckle_broker_refund(struct muckle_remote *remote, size_t network, const char *key_id);
/* A stage accepted with this key: forgets it. */
void muckle_broker_spend(struct muckle_remote *remote, size_t network, const char *key_id);

uint64_t muckle_broker_stranger_fetches(const struct muckle_broker *broker);

/* stage_draw.c. The first ends a network's draw if no ask waits for it; the second takes NULL. */
void muckle_stage_draw_forsake(struct muckle_network_state *network);
struct muckle_stage_draw;
void muckle_stage_draw_free(struct muckle_stage_draw *draw);

#endif
