/* The key service's side of the link to one peer. docs/daemon.md describes its messages. */
#ifndef MUCKLE_ENGINE_SERVICE_SUPPLY_H
#define MUCKLE_ENGINE_SERVICE_SUPPLY_H

#include <muckle/muckle.h>

#include "crypto/buffer.h"
#include "crypto/hash.h"
#include "io/list.h"
#include "protocol/kept.h"

#define MUCKLE_SUPPLY_FIRST_TYPE 16
#define MUCKLE_RULES_LEN 16

/* What it asks of the link. */
struct muckle_supply_callbacks {
    /* Queues a message behind all others, a confirm included. */
    void (*say)(void *link, unsigned type, struct muckle_bytes body);
    void (*want_stage)(void *link);
    /* The QKD keys that the KME last said it had; negative if that is not known. */
    int64_t (*stock)(void *link);
};

/* What some stages rested on, such as the certificates of both ends. Their keys go once it no longer passes. */
struct muckle_basis {
    struct muckle_basis *older;
    uint64_t number;
    struct muckle_kept_stage stage;
    int64_t not_after; /* of the peer's chain; 0 without one */
    bool used;         /* keys were made under it */
    bool own_denied;   /* the peer has said that it does not accept our certificate, and those keys are gone */
};

struct muckle_supply_stage {
    uint8_t id[MUCKLE_STAGE_ID_LEN];
    struct muckle_key secret;
    unsigned sources;
    uint64_t time;
    int64_t not_after; /* as in a basis */
};

/* Starts as { 0 } for each connection. */
struct muckle_supply_talk {
    bool up, initiator;
    bool peer_reported; /* so if it has a key service, it has said so */
    bool serving, peer_serving;
    uint64_t limit, peer_limit; /* keys for each stage, as each end has announced; 0 for none */
    uint64_t serial, peer_serial, partners_serial;

    uint8_t rules_said[MUCKLE_RULES_LEN];
    size_t notices_said;     /* bytes */
    uint64_t notices_serial; /* of our last offer before them */

    struct muckle_supply_stage stage;
    uint64_t used;   /* keys from that stage */
    bool distrusted; /* its basis does not pass */
    bool wants_stage;
};

/* Starts as { 0 }. The service may use it from muckle_supply_attach() until it has stopped. */
struct muckle_supply {
    struct muckle_list link;
    struct muckle_service *service;
    const struct muckle_supply_callbacks *callbacks;
    void *owner;
    char name[MUCKLE_NAME_MAX + 1];
    const struct muckle_peer_settings *peer; /* NULL while it is not configured */
    size_t sae_count;                        /* that live there */

    struct muckle_supply_talk talk;
    struct muckle_list unsent, open, queue; /* orders; the last are open ones that wait for a stage */
    size_t far_orders;
    struct muckle_buffer
        notices; /* forget, cancel and distrust, as whole messages, until the peer is known to have them */
    uint64_t work, work_at;

    struct muckle_basis *bases; /* the first is that of the latest stage */
    uint64_t peer_run;          /* these two as the peer last gave them */
    uint8_t peer_rules[MUCKLE_RULES_LEN];
};

/* Of the connection's latest stage, which was accepted at `time`. Wipe it after a failure too. */
MUCKLE_MUST_USE muckle_result muckle_supply_stage_of(struct muckle_supply_stage *stage, const muckle_conn *conn,
                                                     uint64_t time);

/* Does nothing the second time. */
void muckle_supply_attach(struct muckle_supply *supply, struct muckle_service *service, const char *peer_name,
                          const struct muckle_supply_callbacks *callbacks, void *link);

/* The link's events. Each does nothing to a supply that is not attached. Both ends hold this stage: */
void muckle_supply_confirmed(struct muckle_supply *supply, const struct muckle_supply_stage *stage, bool initiator);
/* The peer has reported on a stage. */
void muckle_supply_reported(struct muckle_supply *supply);
void muckle_supply_hear(struct muckle_supply *supply, unsigned type, struct muckle_bytes body);
/* The connection has gone. Waiting keys stay. */
void muckle_supply_lost(struct muckle_supply *supply);
/* The peer is trusted no longer, so they go. */
void muckle_supply_revoke(struct muckle_supply *supply);

/* basis.c. Before muckle_supply_confirmed(), with that stage's connection. False without memory. */
bool muckle_supply_note_basis(struct muckle_supply *supply, const muckle_conn *conn);
/* Ends all that was made under a basis which this configuration does not pass. True if the latest stage was. */
bool muckle_supply_judge(struct muckle_supply *supply, muckle_config *config);

#endif
