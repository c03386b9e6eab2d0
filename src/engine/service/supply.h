/* The key service's side of the link to one peer. docs/protocol-key-service.md describes its messages. */
#ifndef MUCKLE_ENGINE_SERVICE_SUPPLY_H
#define MUCKLE_ENGINE_SERVICE_SUPPLY_H

#include <muckle/muckle.h>

#include "crypto/buffer.h"
#include "crypto/hash.h"
#include "io/list.h"
#include "protocol/kept.h"

#define MUCKLE_SUPPLY_FIRST_TYPE 16
#define MUCKLE_RULES_LEN 16

enum muckle_key_kind {
    MUCKLE_KEYS_NONE, /* the two ends have no kind in common, or one has not spoken */
    MUCKLE_KEYS_PADDED,
    MUCKLE_KEYS_DERIVED,
};

/* order.c has the table that leads from one to the next. */
enum muckle_order_state {
    MUCKLE_ORDER_NO_STATE,
    /* At the master's node. */
    MUCKLE_ORDER_UNSENT,    /* waits for the link */
    MUCKLE_ORDER_OFFERED,   /* waits for the peer to accept it */
    MUCKLE_ORDER_STAGING,   /* waits for a stage, or under keys_per_stage for several */
    MUCKLE_ORDER_DERIVED,   /* has derived keys, and waits until the peer holds them */
    MUCKLE_ORDER_QUEUED,    /* has its secret, and waits for its turn at the KME */
    MUCKLE_ORDER_DRAWING,   /* waits for its pads */
    MUCKLE_ORDER_CHECKED,   /* has sent their names and the check, and waits until the peer holds the keys */
    MUCKLE_ORDER_DELIVERED, /* its keys are in a reply, which may yet be lost */
    /* At the slave's node. */
    MUCKLE_ORDER_RESERVED, /* has its room, and waits for a stage, or for several */
    MUCKLE_ORDER_ASSIGNED, /* has its secret, and waits for the names and the check */
    MUCKLE_ORDER_FETCHING, /* waits for its pads */

    MUCKLE_ORDER_ENDED,
    MUCKLE_ORDER_STATES = MUCKLE_ORDER_ENDED
};

struct muckle_pads_ask;
struct muckle_pads_outlook;

/* What it asks of the link. */
struct muckle_supply_callbacks {
    /* Queues a message behind all others, a confirm included. */
    void (*say)(void *link, unsigned type, struct muckle_bytes body);
    void (*want_stage)(void *link);
    /* These four are those of engine/channel/pads.h, for the link's peer. */
    void (*draw)(void *link, size_t count, size_t len, struct muckle_pads_ask *ask);
    void (*fetch)(void *link, size_t count, size_t len, struct muckle_bytes names, struct muckle_pads_ask *ask);
    void (*clear)(struct muckle_pads_ask *ask);
    struct muckle_pads_outlook (*outlook)(void *link);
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
    int64_t not_after;          /* as in a basis */
    const muckle_stage *report; /* only for muckle_supply_confirmed(); may be NULL */
};

/* What an end has said in `serving`. */
struct muckle_supply_offering {
    bool on;
    unsigned flags;
    uint64_t limit; /* derived keys for each stage; 0 for none */
};

/* Starts as { 0 } for each connection. */
struct muckle_supply_talk {
    bool up, initiator;
    bool peer_reported; /* so if it has a key service, it has said so */
    struct muckle_supply_offering own, peer;
    enum muckle_key_kind kind; /* of the orders that are open */
    uint64_t serial, peer_serial, partners_serial;
    uint8_t rules_said[MUCKLE_RULES_LEN];
    size_t unanswered;          /* notices */
    struct muckle_buffer names; /* of pads, heard since the last check */
    unsigned pad_fault;         /* why the peer last refused our pads: an enum muckle_refusal */
    uint64_t pad_fault_until;   /* status shows that so long, unless an order succeeds */

    struct muckle_supply_stage stage;
    char *qkd_ids;   /* of its QKD keys, for the log; or NULL */
    uint64_t used;   /* derived keys from that stage */
    bool distrusted; /* its basis does not pass */
    bool wants_stage;
};

/* Starts as { 0 }. The service may use it from muckle_supply_attach() until it has stopped. */
struct muckle_supply {
    struct muckle_list link, stirred;
    struct muckle_service *service;
    const struct muckle_supply_callbacks *callbacks;
    void *owner;
    char name[MUCKLE_NAME_MAX + 1];
    const struct muckle_peer_settings *peer; /* NULL while it is not configured */
    struct muckle_list saes;                 /* that live there */
    size_t sae_count;

    struct muckle_supply_talk talk;
    struct muckle_list orders, in_state[MUCKLE_ORDER_STATES];
    size_t far_orders;
    uint64_t fed_at; /* when a stage or a QKD key last came for the orders that wait */
    uint64_t work, work_at;
    int64_t stock; /* these two are about our KME, when we last looked */
    bool kme_fails;

    struct muckle_list unsaid, said;            /* notices */
    struct muckle_list unasked, asked, refused; /* pairs */
    bool takes_forget_all;                      /* as it last said; Muckle 1.0 does not */
    uint64_t told_in, namings_void;             /* counted like the service's turns */

    struct muckle_basis *bases; /* the first is that of the latest stage */
    uint64_t peer_run;          /* these two as the peer last gave them */
    uint8_t peer_rules[MUCKLE_RULES_LEN];
    uint8_t rules_kept[MUCKLE_RULES_LEN]; /* ours as we last gave them, or zeros if we have since forbidden something */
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
