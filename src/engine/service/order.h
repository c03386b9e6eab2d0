/* One request for keys, on its way between the two nodes. For this folder alone. */
#ifndef MUCKLE_ENGINE_SERVICE_ORDER_H
#define MUCKLE_ENGINE_SERVICE_ORDER_H

#include "engine/service/derive.h"
#include "engine/service/service.h"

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
};

#define MUCKLE_PARTNERS_MAX 16384 /* bytes */

struct muckle_order {
    struct muckle_list link, queue_link, own_link;
    struct muckle_supply *supply;
    struct muckle_sae *master, *slave;  /* SKIP names no slave */
    struct muckle_key_request *request; /* NULL for the order of an SAE at the peer */
    struct muckle_terms terms;          /* a count of 0 asks for the status */
    uint64_t credential;                /* that the master showed; 0 if that is not known */
    bool sent;
    uint64_t deadline;
    size_t derived;
    uint64_t *bases; /* of each key's stage */
    uint8_t (*ids)[MUCKLE_UUID_LEN];
    uint8_t *keys;
};

/* order.c. Takes the count and the length from `terms`. NULL without memory. */
struct muckle_order *muckle_order_new(struct muckle_supply *supply, struct muckle_sae *master, struct muckle_sae *slave,
                                      const struct muckle_terms *terms);
/* Wipes its keys. */
void muckle_order_free(struct muckle_order *order);
/* Ends it at both nodes. */
void muckle_order_refuse(struct muckle_order *order, enum muckle_refusal cause);
/* Tells the peer that an order of our own is void. */
void muckle_order_cancel(struct muckle_order *order);
/* Takes its next `count` keys from the present stage. A complete order of the peer's becomes waiting keys, and ends. */
void muckle_order_fill(struct muckle_order *order, size_t count);
/* Sends `body` and frees it. */
void muckle_supply_say(struct muckle_supply *supply, enum muckle_supply_message type, struct muckle_buffer *body);
void muckle_supply_refuse(struct muckle_supply *supply, uint64_t serial, enum muckle_refusal cause);

/* supply.c: says and does whatever can be, now. */
void muckle_supply_advance(struct muckle_supply *supply);
/* For a message that must arrive, on this connection or a later one. Frees `body`. */
void muckle_supply_notify(struct muckle_supply *supply, enum muckle_supply_message type, struct muckle_buffer *body);
/* Why it can give no key, in words that follow the peer's name; NULL if it can, or may yet. */
const char *muckle_supply_obstacle(const struct muckle_supply *supply);
/* The lower of the two ends' limits; 0 for none. */
uint64_t muckle_supply_limit(const struct muckle_supply *supply);

/* basis.c. The number of the latest stage's basis, under which a key is being made. */
uint64_t muckle_supply_use_basis(struct muckle_supply *supply);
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
/* Tells the peer to wipe what `own` drew for `far` with this credential, or with 0 all of it. */
void muckle_sae_forget(const struct muckle_sae *own, const struct muckle_sae *far, uint64_t credential);
void muckle_sae_free_credentials(struct muckle_sae *sae);

/* service.c */
struct muckle_sae *muckle_service_sae(const struct muckle_service *service, struct muckle_bytes id);
/* Whether `own` may fetch what `far` draws; with NULL, whether any of our SAEs may fetch what it draws by SKIP. */
bool muckle_sae_may_fetch(const struct muckle_sae *own, const struct muckle_sae *far);
bool muckle_sae_is_partner(const struct muckle_sae *own, const struct muckle_sae *far);
void muckle_service_expire(struct muckle_service *service);
/* How many keys may wait that `far` has drawn. */
size_t muckle_sae_share(const struct muckle_sae *far);
static inline struct muckle_sae *muckle_sae_of(struct muckle_party *party)
{
    return party != NULL ? MUCKLE_OWNER(party, struct muckle_sae, party) : NULL;
}

/* source.c: each answers the request of an order of our own, and frees the order. */
void muckle_order_give_keys(struct muckle_order *order);
void muckle_order_give_status(struct muckle_order *order, uint64_t room, uint64_t capacity);
void muckle_order_give_refusal(struct muckle_order *order, enum muckle_refusal cause);
/* Also cancels it at the peer. */
void muckle_order_disallow(struct muckle_order *order);
/* `why` follows the peer's name. */
void muckle_order_give_up(struct muckle_order *order, enum muckle_http_status status, const char *why);

/* status.c: of the supply's stage. */
json_t *muckle_supply_sources(const struct muckle_supply *supply);

#endif
