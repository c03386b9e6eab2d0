/*
 * The wg command, for one interface. One run of `wg show` answers all the peers that wait for that field, and no field
 * that we ask for holds the private key.
 */
#ifndef MUCKLE_KEEPER_OUTPUTS_WG_H
#define MUCKLE_KEEPER_OUTPUTS_WG_H

#include "io/child.h"
#include "keeper/outputs/group.h"

#define MUCKLE_WG_ROOM 16 /* runs of `wg set` at once that install, and as many that withdraw */

enum muckle_wg_field {
    MUCKLE_WG_PRESHARED_KEYS, /* these have a line for each peer */
    MUCKLE_WG_LATEST_HANDSHAKES,
    MUCKLE_WG_ENDPOINTS,
    MUCKLE_WG_PERSISTENT_KEEPALIVE,
    MUCKLE_WG_ALLOWED_IPS,
    MUCKLE_WG_PUBLIC_KEY, /* and these have one value */
    MUCKLE_WG_LISTEN_PORT,
    MUCKLE_WG_FIELDS
};

enum muckle_wg_outcome {
    MUCKLE_WG_VALUE,
    MUCKLE_WG_NO_INTERFACE,
    MUCKLE_WG_NO_PEER,
    MUCKLE_WG_FAILED,
    MUCKLE_WG_UNABLE, /* wg_command allows only the two calls of the first release */
};

/* One peer on an interface. */
struct muckle_wg_peer {
    struct muckle_output output;
    struct muckle_member member;
    bool watched; /* it wants the next periodic look at its pre-shared key. Clearing `in_look` drops the running one */
    bool in_look;
    void (*looked)(struct muckle_wg_peer *peer, enum muckle_wg_outcome outcome, const char *text);
};

/* Starts as { 0 }. */
struct muckle_wg_ask {
    struct muckle_list link;
    struct muckle_wg_peer *peer;
    bool answered;
    uint64_t answered_at;
    enum muckle_wg_outcome outcome;
    struct muckle_buffer text; /* the value, or else the cause; ends with a NUL */
};

bool muckle_wg_join(struct muckle_wg_peer *peer);
/* Call it until it gives true. The answer comes from a run that began after the first call. */
bool muckle_wg_ask(struct muckle_wg_peer *peer, enum muckle_wg_field field, struct muckle_wg_ask *ask);
const char *muckle_wg_text(const struct muckle_wg_ask *ask);
/* Withdraws the question or forgets its answer. */
void muckle_wg_ask_clear(struct muckle_wg_ask *ask);
/* Whether wg_command has shown that it can list the peers. */
bool muckle_wg_can_list(const struct muckle_wg_peer *peer);
/* Whether the periodic look is overdue. */
bool muckle_wg_is_late(const struct muckle_wg_peer *peer);

/* The interface's list of those that wait for a batch like the peer's step; NULL if it takes no batches. */
struct muckle_list *muckle_wg_batch_queue(const struct muckle_wg_peer *peer);

/* Starts wg_command with the words and inputs of `call`. */
MUCKLE_MUST_USE muckle_result muckle_wg_start(struct muckle_child **child, const struct muckle_output *output,
                                              struct muckle_child_call call, struct muckle_alarm *alarm,
                                              muckle_error *err);

#endif
