/* One request for keys, on its way between the two nodes. For this folder alone. */
#ifndef MUCKLE_ENGINE_SERVICE_ORDER_H
#define MUCKLE_ENGINE_SERVICE_ORDER_H

#include "engine/service/derive.h"
#include "engine/service/service.h"

#define MUCKLE_SUPPLY_BODY_MAX 255

enum muckle_supply_message {
    MUCKLE_SAY_SERVING = MUCKLE_SUPPLY_FIRST_TYPE,
    MUCKLE_SAY_OFFER,
    MUCKLE_SAY_ACCEPTED,
    MUCKLE_SAY_ASSIGN,
    MUCKLE_SAY_HELD,
    MUCKLE_SAY_REFUSED,
    MUCKLE_SAY_CANCEL,
    MUCKLE_SAY_FORGET,
    MUCKLE_SAY_PARTNERS,
    MUCKLE_SAY_DISTRUST,
    MUCKLE_SAY_RULES,
    MUCKLE_SAY_OFFER_PADS,
    MUCKLE_SAY_NAMES,
    MUCKLE_SAY_CHECK,
    MUCKLE_SAY_FETCHING,
    MUCKLE_SAY_FORGET_ALL,
};

/* The flags of `serving`. */
enum {
    MUCKLE_SERVES_PADS = 1,
    MUCKLE_SERVES_DERIVED = 2,
    MUCKLE_SERVES_NO_KME = 4, /* its KME fails just now */
};

/* The numbers go on the wire. */
enum muckle_refusal {
    MUCKLE_REFUSAL_OTHER,
    MUCKLE_REFUSAL_NO_SERVICE,
    MUCKLE_REFUSAL_MASTER,
    MUCKLE_REFUSAL_SLAVE,
    MUCKLE_REFUSAL_FULL,
    MUCKLE_REFUSAL_BUSY,
    MUCKLE_REFUSAL_STAGE,
    MUCKLE_REFUSAL_KIND,
    MUCKLE_REFUSAL_KME,
    MUCKLE_REFUSAL_CHECK,
    MUCKLE_REFUSAL_TOO_MANY,
    MUCKLE_REFUSALS
};

enum muckle_order_event {
    MUCKLE_ON_OFFER,     /* we have sent its offer */
    MUCKLE_ON_ACCEPT,    /* the peer has accepted that, or we go ahead as if it had */
    MUCKLE_ON_KEYS,      /* its last key is derived */
    MUCKLE_ON_SECRET,    /* it has K, for keys with pads */
    MUCKLE_ON_TURN,      /* we have asked the KME */
    MUCKLE_ON_CHECK,     /* the names and the check are sent, or heard */
    MUCKLE_ON_HOLD,      /* its keys wait at the slave's node */
    MUCKLE_ON_ARRIVAL,   /* the caller has its reply, for all we know */
    MUCKLE_ON_PEER_ENDS, /* refused, or cancel */
    MUCKLE_ON_FAILURE,   /* here: its time, a reload, the KME, or a message that does not fit */
    MUCKLE_ON_HANG_UP,   /* the caller has gone without the reply */
    MUCKLE_ON_LINK_LOST,
    MUCKLE_ORDER_EVENTS
};

/* An SAE of this node and one at a peer that it allows. */
struct muckle_pair {
    struct muckle_sae *own, *far;
    struct muckle_list of_own, of_far;
    struct muckle_pile pile; /* what `far` has drawn for `own` */
    size_t promised;         /* keys of such orders that are open */
    uint64_t naming;         /* the latest list of far's partners that had `own` */

    struct muckle_list to_ask;
    uint64_t serial;             /* of the offer that asks */
    enum muckle_refusal refusal; /* that `own` would get; MUCKLE_REFUSAL_OTHER if none is known */
};

struct muckle_order {
    enum muckle_order_state state;
    struct muckle_list in_state, in_supply, in_service;
    struct muckle_supply *supply;
    struct muckle_sae *master, *slave;  /* SKIP names no slave */
    struct muckle_pair *pair;           /* and so no pair */
    struct muckle_key_request *request; /* NULL for the order of an SAE at the peer */
    struct muckle_terms terms;          /* a count of 0 asks for the status */
    uint64_t credential;                /* that the master showed; 0 if that is not known */
    uint64_t placed_at;
    uint64_t deadline; /* of the caller's patience; at the slave's node, for the next `fetching` */

    size_t assigned;             /* keys that have their stage */
    uint64_t *bases;             /* of each key's stage */
    struct muckle_buffer stages; /* for the log: count u8 || text<2> for each */
    uint8_t (*ids)[MUCKLE_UUID_LEN];
    uint8_t *keys;

    bool padded; /* and so it has the rest */
    struct muckle_key K;
    struct muckle_pads_ask *pads; /* while the KME is asked */
    struct muckle_buffer names;
    uint8_t check[MUCKLE_CHECK_LEN]; /* as the peer sent it */
};

struct muckle_supply_notice {
    struct muckle_list link;
    uint64_t next_offer; /* its serial, once this is said */
    unsigned type;
    size_t len;
    uint8_t body[];
};

/* order.c. Takes the count and the length from `terms`. NULL without memory. */
struct muckle_order *muckle_order_new(struct muckle_supply *supply, struct muckle_sae *master, struct muckle_sae *slave,
                                      const struct muckle_terms *terms, struct muckle_key_request *request);
bool muckle_order_takes(const struct muckle_order *order, enum muckle_order_event event);
/* It may free the order. The peer is told `cause`, and the caller `why`, or with NULL the words for that cause. */
void muckle_order_move_for(struct muckle_order *order, enum muckle_order_event event, enum muckle_refusal cause,
                           const char *why);
static inline void muckle_order_move(struct muckle_order *order, enum muckle_order_event event)
{
    muckle_order_move_for(order, event, MUCKLE_REFUSAL_OTHER, NULL);
}
static inline void muckle_order_fail(struct muckle_order *order, enum muckle_refusal cause, const char *why)
{
    muckle_order_move_for(order, MUCKLE_ON_FAILURE, cause, why);
}
static inline void muckle_order_disallow(struct muckle_order *order)
{
    muckle_order_fail(order, MUCKLE_REFUSAL_SLAVE, "a new configuration does not allow these keys");
}
static inline bool muckle_order_waits_for_qkd(const struct muckle_order *order)
{
    return order->state == MUCKLE_ORDER_STAGING || order->state == MUCKLE_ORDER_QUEUED ||
           order->state == MUCKLE_ORDER_DRAWING;
}
/* Gives it `timeout` from now. */
void muckle_order_renew(struct muckle_order *order);
/* Whose turn it is, among the orders in one or two states. NULL if there are none. */
struct muckle_order *muckle_order_next(struct muckle_list *first, struct muckle_list *second);

/* stages.c. As the link's initiator, hands out the latest stage. */
void muckle_supply_assign(struct muckle_supply *supply);
/* Gives the order its next `count` keys from that stage, or if it has pads its secret. */
void muckle_order_take_stage(struct muckle_order *order, size_t count);
/* At the slave's node: its keys become waiting keys, and it ends. */
void muckle_order_hold(struct muckle_order *order);

/* padding.c. Asks the KME for the orders whose turn it is. */
void muckle_supply_draw(struct muckle_supply *supply);
/* At the slave's node, for an order that has its names and its check. */
void muckle_order_fetch(struct muckle_order *order);
/* Goes on if the KME has answered. */
void muckle_order_look_at_pads(struct muckle_order *order);
void muckle_order_drop_pads(struct muckle_order *order);

/* supply.c. Sends `body` and frees it. */
void muckle_supply_say(struct muckle_supply *supply, enum muckle_supply_message type, struct muckle_buffer *body);
void muckle_supply_say_serial(struct muckle_supply *supply, enum muckle_supply_message type, uint64_t serial);
void muckle_supply_refuse(struct muckle_supply *supply, uint64_t serial, enum muckle_refusal cause);
/* Sends an offer for no keys, which belongs to no order, and gives its serial. */
uint64_t muckle_supply_ask(struct muckle_supply *supply, const char *master, const char *slave);
/* Says and does whatever can be: now, or on the loop's next turn. */
void muckle_supply_advance(struct muckle_supply *supply);
void muckle_supply_stir(struct muckle_supply *supply);
/* About once a second. */
void muckle_supply_make_round(struct muckle_supply *supply);

/* prospect.c: what the two ends can serve. */
enum muckle_key_kind muckle_supply_kind(const struct muckle_supply *supply);
/* The lower of the two ends' limits on derived keys; 0 for none. */
uint64_t muckle_supply_limit(const struct muckle_supply *supply);
/* Whether a draw needs the KMEs. */
bool muckle_supply_needs_qkd(const struct muckle_supply *supply);
/* Fails if no order can be made now. `why` may be NULL. */
muckle_result muckle_supply_obstacle(const struct muckle_supply *supply, muckle_error *why);
/* Keys of 256 bits that the KMEs allow now, or UINT64_MAX. With 0 it says why: MUCKLE_ERR_BUSY if they work, and have
 * merely run out. */
uint64_t muckle_supply_stock(const struct muckle_supply *supply, muckle_error *why);
/* Fails unless a draw for this SAE at a peer would work now. */
muckle_result muckle_sae_readiness(const struct muckle_sae *far, muckle_error *why);
void muckle_supply_explain(const struct muckle_supply *supply, enum muckle_refusal cause, muckle_error *why);
/* MUCKLE_SOURCE_ bits: what goes into a key. */
unsigned muckle_supply_sources(const struct muckle_supply *supply);

/* notices.c. For a message that must arrive, on this connection or a later one. */
void muckle_supply_notify(struct muckle_supply *supply, enum muckle_supply_message type,
                          const struct muckle_buffer *body);
void muckle_supply_say_notices(struct muckle_supply *supply);
/* The peer has answered the offer with this serial. */
void muckle_supply_notices_answered(struct muckle_supply *supply, uint64_t serial);
void muckle_supply_notices_lost(struct muckle_supply *supply);
void muckle_supply_free_notices(struct muckle_supply *supply);
/* These tell the peers to wipe what our SAE drew with this credential, or with 0 all of it. */
void muckle_pair_forget(const struct muckle_pair *pair, uint64_t credential);
void muckle_sae_forget(struct muckle_service *service, const struct muckle_sae *own, uint64_t credential);

/* pairs.c. NULL if there is none; either SAE may be NULL. */
struct muckle_pair *muckle_pair_find(const struct muckle_service *service, struct muckle_sae *own,
                                     struct muckle_sae *far);
/* Unless it exists. False without memory. */
bool muckle_pair_add(struct muckle_service *service, struct muckle_sae *own, struct muckle_sae *far);
/* Gives the number of keys that it wiped. */
size_t muckle_pair_free(struct muckle_service *service, struct muckle_pair *pair);
/* These two take NULL. They judge by the latest settings, which a pair outlasts within a reload. */
bool muckle_pair_is_allowed(const struct muckle_pair *pair);
bool muckle_pair_may_fetch(const struct muckle_pair *pair);
/* For SKIP: whether the far node allows the pair too, and whether any of our SAEs may fetch. */
bool muckle_pair_is_named(const struct muckle_pair *pair);
bool muckle_sae_has_a_partner(const struct muckle_sae *far);
/* How many keys may wait that `far` has drawn, and how many more. `pair` is NULL for SKIP. */
size_t muckle_sae_share(const struct muckle_sae *far);
size_t muckle_sae_room(const struct muckle_sae *far, const struct muckle_pair *pair);
/* Wipes what `far` drew by SKIP, and for one pair or all, with this credential or with 0 any. Gives the number. */
size_t muckle_sae_wipe(struct muckle_sae *far, struct muckle_pair *only, bool all_pairs, uint64_t credential);
/* These have the peer asked again: about one pair, which may be NULL; about all; about some that it has refused. */
void muckle_pair_doubt(struct muckle_pair *pair);
void muckle_supply_doubt_pairs(struct muckle_supply *supply);
void muckle_supply_doubt_refusals(struct muckle_supply *supply);
/* The peer has no room left after this order of ours, so it may have none for the master's other pairs. */
void muckle_order_doubt_room(const struct muckle_order *order);
void muckle_supply_ask_about_pairs(struct muckle_supply *supply);
/* The pair that the offer with this serial asked about, or NULL. */
struct muckle_pair *muckle_supply_take_asked(struct muckle_supply *supply, uint64_t serial);
/* Takes NULL. */
void muckle_pair_note_answer(struct muckle_pair *pair, enum muckle_refusal refusal);

/* basis.c. The number of the latest stage's basis, under which a key is being made. */
uint64_t muckle_supply_use_basis(struct muckle_supply *supply);
/* Takes over one from an earlier run, as the oldest. */
void muckle_supply_append_basis(struct muckle_supply *supply, struct muckle_basis *basis);
/* Ends what was made under the peers' certificates that have expired. */
void muckle_service_expire_bases(struct muckle_service *service);
/* The peer does not accept our certificate with this digest. */
void muckle_supply_hear_distrust(struct muckle_supply *supply, struct muckle_bytes digest);
void muckle_supply_free_bases(struct muckle_supply *supply);

/* credentials.c. Makes it the SAE's first. False without memory. */
bool muckle_sae_note_credential(struct muckle_service *service, struct muckle_sae *sae,
                                const struct muckle_proof *proof);
/* Ends what the SAE drew with credentials that do not pass now, and sets `revoked`. */
void muckle_sae_judge_credentials(struct muckle_service *service, struct muckle_sae *sae);
void muckle_sae_free_credentials(struct muckle_sae *sae);

/* service.c */
void muckle_service_expire(struct muckle_service *service);
/* Whether the log has room for one more line about a failure that others can cause. */
bool muckle_service_may_complain(struct muckle_service *service);
static inline struct muckle_sae *muckle_sae_of(struct muckle_party *party)
{
    return party != NULL ? MUCKLE_OWNER(party, struct muckle_sae, party) : NULL;
}

/* source.c: each answers the request of an order of our own. The last is the table's, and leaves the order as it is. */
void muckle_order_give_keys(struct muckle_order *order);
void muckle_order_give_status(struct muckle_order *order, uint64_t room, uint64_t capacity);
void muckle_order_time_out(struct muckle_order *order);
void muckle_order_give_refusal(const struct muckle_order *order, enum muckle_refusal cause, const char *why);

/* key_log.c. Takes NULL. */
void muckle_supply_note_qkd_ids(struct muckle_supply *supply, const muckle_stage *stage);
/* Notes that the order's next `count` keys come from the supply's stage. */
void muckle_order_note_stage(struct muckle_order *order, size_t count);
/* For an order that has its keys, and for a request that has fetched some. */
void muckle_log_order(const struct muckle_order *order);
void muckle_log_fetch(const struct muckle_key_request *request);

/* handover.c */
void muckle_service_hand_over(struct muckle_service *service, struct muckle_buffer *out);

/* status.c: what stands for "qkd" among the sources of a key. */
const char *muckle_supply_qkd_kind(const struct muckle_supply *supply);
/* The names of muckle_supply_sources(), and of muckle_supply_kind() or else NULL. */
json_t *muckle_supply_source_names(const struct muckle_supply *supply);
const char *muckle_supply_kind_name(const struct muckle_supply *supply);

#endif
