/* The outputs of one peer, each in a slot. It carries out the engine's requests, and reports how they stand. */
#ifndef MUCKLE_KEEPER_PEER_H
#define MUCKLE_KEEPER_PEER_H

#include "keeper/slot.h"

/* How far an output has come with the key of the newest stage. */
enum muckle_intake_step {
    MUCKLE_WANTS_NOTHING,
    MUCKLE_WANTS_CONTEXT,
    MUCKLE_WANTS_KEY,
};

struct muckle_keeper_peer {
    char name[MUCKLE_NAME_MAX + 1];
    struct muckle_list link, unreported; /* the keeper's */
    struct muckle_outputs *outputs;
    struct muckle_alarm *alarm;
    const struct muckle_node_settings *node;
    const struct muckle_peer_settings *settings; /* NULL while it is not configured */

    struct muckle_slot *slots[MUCKLE_OUTPUT_KINDS_MAX]; /* in the table's order; NULL for one that is not set */
    enum muckle_intake_step steps[MUCKLE_OUTPUT_KINDS_MAX];
    uint64_t dial_requests[MUCKLE_OUTPUT_KINDS_MAX];
    struct muckle_slot_news news;
    uint64_t past_lapses; /* of slots that have ended */
    bool left_a_key;

    struct muckle_key_facts stage; /* the newest */
    uint64_t bound, heard, done;   /* requests */
    struct muckle_buffer reported;
};

/* Call it whenever the alarm rings. */
void muckle_keeper_peer_run(struct muckle_keeper_peer *peer);
/* Whether these settings, which may be NULL, name other outputs than the present ones. */
bool muckle_keeper_peer_changes(const struct muckle_keeper_peer *peer, const struct muckle_node_settings *node,
                                const struct muckle_peer_settings *settings);
/* Outputs that the settings do not name lose their keys. Older settings are needed while `uses` says so. */
void muckle_keeper_peer_configure(struct muckle_keeper_peer *peer, const struct muckle_node_settings *node,
                                  const struct muckle_peer_settings *settings);
bool muckle_keeper_peer_uses(const struct muckle_keeper_peer *peer, const struct muckle_node_settings *node);
void muckle_keeper_peer_withdraw(struct muckle_keeper_peer *peer);
/* For one of the engine's messages that names the peer, from behind that name. */
bool muckle_keeper_peer_hear(struct muckle_keeper_peer *peer, enum muckle_say type, struct muckle_reader *body);
/* Says nothing if nothing has changed since the last report. */
void muckle_keeper_peer_report(struct muckle_keeper_peer *peer, struct muckle_messenger *engine);
void muckle_keeper_peer_clear(struct muckle_keeper_peer *peer);

#endif
