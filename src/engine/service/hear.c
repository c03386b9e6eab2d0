/* What a node does with its peer's messages. One that is cut short, or names no open order, is skipped. */
#include "engine/service/order.h"

#include "crypto/library.h"
#include "engine/channel/pads.h"
#include "util/log.h"

#define WORK_MAX 32768 /* blocks of key that one peer may cost in one turn of the loop */
#define KEYS_SCANNED_PER_BLOCK 16
#define PAD_FAULT_MS 10000 /* a router may draw only when it sees stock, and only a draw shows a repair */
#define NAMES_MAX ((size_t)(MUCKLE_PADS_MAX + 1) * (2 + MUCKLE_PAD_NAME_MAX))

/* An order that waits for the link has the serial of an earlier connection, or none. */
static struct muckle_order *find_order(struct muckle_supply *supply, uint64_t serial, bool own)
{
    MUCKLE_EACH (item, &supply->orders) {
        struct muckle_order *order = MUCKLE_OWNER(item, struct muckle_order, in_supply);
        if (order->terms.serial == serial && (order->request != NULL) == own && order->state != MUCKLE_ORDER_UNSENT)
            return order;
    }
    return NULL;
}

/* A peer speaks for its own SAEs alone. */
static struct muckle_sae *sae_at_peer(const struct muckle_supply *supply, struct muckle_bytes id)
{
    struct muckle_sae *sae = muckle_service_sae(supply->service, id);

    return sae != NULL && sae->supply == supply ? sae : NULL;
}

static bool can_afford(struct muckle_supply *supply, size_t blocks)
{
    uint64_t now = muckle_now(supply->service->loop);

    supply->work = (supply->work_at == now ? supply->work : 0) + blocks;
    supply->work_at = now;
    return supply->work <= WORK_MAX;
}

/* Muckle 1.0 sends no flags, and has derived keys alone. */
static void hear_serving(struct muckle_supply *supply, struct muckle_reader *r)
{
    struct muckle_supply_offering peer = { .on = muckle_read_int(r, 1) != 0 };

    peer.limit = muckle_read_int(r, 4);
    if (r->failed)
        return;
    supply->takes_forget_all = r->left > 0;
    peer.flags = r->left > 0 ? (unsigned)muckle_read_int(r, 1) : MUCKLE_SERVES_DERIVED;
    if (peer.on != supply->talk.peer.on)
        muckle_supply_doubt_pairs(supply);
    supply->talk.peer = peer;
}

static void hear_partners(struct muckle_supply *supply, struct muckle_reader *r)
{
    uint64_t serial = muckle_read_int(r, 8);
    struct muckle_sae *master = sae_at_peer(supply, muckle_read_sized(r, 1));

    if (master == NULL)
        return;
    master->naming += serial != supply->talk.partners_serial;
    supply->talk.partners_serial = serial;
    while (r->left > 0 && !r->failed) {
        struct muckle_sae *own = muckle_service_sae(supply->service, muckle_read_sized(r, 1));
        struct muckle_pair *pair = muckle_pair_find(supply->service, own, master);
        if (pair != NULL)
            pair->naming = master->naming;
    }
}

static bool is_sound(const struct muckle_terms *terms)
{
    return terms->count <= MUCKLE_REQUEST_KEYS_MAX && terms->len >= MUCKLE_REQUEST_BITS_MIN / 8 &&
           terms->len <= MUCKLE_REQUEST_BITS_MAX / 8;
}

/* The last field of a message, which may be left out. */
static uint64_t read_credential(struct muckle_reader *r)
{
    return r->left >= 8 ? muckle_read_int(r, 8) : 0;
}

struct offer {
    struct muckle_terms terms;
    struct muckle_sae *master, *slave;
    bool names_slave, padded;
    struct muckle_pair *pair;
};

/* These two give false, with the first cause that holds. */
static bool may_hold(struct muckle_supply *supply, const struct offer *offer, enum muckle_refusal *cause)
{
    const struct muckle_terms *terms = &offer->terms;
    enum muckle_key_kind kind = offer->padded ? MUCKLE_KEYS_PADDED : MUCKLE_KEYS_DERIVED;

    if (kind != muckle_supply_kind(supply))
        *cause = MUCKLE_REFUSAL_KIND;
    else if (terms->count > muckle_sae_share(offer->master))
        *cause = MUCKLE_REFUSAL_TOO_MANY;
    else if (terms->count > muckle_sae_room(offer->master, offer->pair))
        *cause = MUCKLE_REFUSAL_FULL;
    else if (supply->far_orders >= MUCKLE_SERVED_CONNECTIONS_MAX ||
             !can_afford(supply, terms->count * (terms->len / MUCKLE_HASH_LEN + 2)))
        *cause = MUCKLE_REFUSAL_BUSY;
    else if (offer->padded && supply->callbacks->outlook(supply->owner).failing)
        *cause = MUCKLE_REFUSAL_KME; /* the peer would draw pads that we cannot fetch */
    else
        return true;
    return false;
}

static bool may_accept(struct muckle_supply *supply, const struct offer *offer, enum muckle_refusal *cause)
{
    const struct muckle_terms *terms = &offer->terms;

    if (!supply->talk.own.on)
        *cause = MUCKLE_REFUSAL_NO_SERVICE;
    else if (!is_sound(terms))
        *cause = MUCKLE_REFUSAL_OTHER;
    else if (offer->master == NULL)
        *cause = MUCKLE_REFUSAL_MASTER;
    else if (offer->names_slave ? !muckle_pair_may_fetch(offer->pair) : !muckle_sae_has_a_partner(offer->master))
        *cause = MUCKLE_REFUSAL_SLAVE;
    else
        return terms->count == 0 || may_hold(supply, offer, cause);
    return false;
}

static void refuse_offer(struct muckle_supply *supply, const struct offer *offer, enum muckle_refusal cause)
{
    muckle_error why;

    /* A peer that runs Muckle 1.0 has no words for this cause. */
    if (cause == MUCKLE_REFUSAL_KIND && muckle_supply_obstacle(supply, &why) != MUCKLE_OK &&
        muckle_service_may_complain(supply->service))
        muckle_log("key service: refused the keys of %s: %s", offer->master->id, why.text);
    muckle_supply_refuse(supply, offer->terms.serial, cause);
}

static void hear_either_offer(struct muckle_supply *supply, struct muckle_reader *r, bool padded)
{
    struct offer offer = { .terms.serial = muckle_read_int(r, 8), .padded = padded };
    struct muckle_terms *terms = &offer.terms;
    enum muckle_refusal cause = MUCKLE_REFUSAL_OTHER;
    struct muckle_order *order = NULL;
    struct muckle_buffer body = { 0 };

    muckle_copy(terms->seed, muckle_read(r, sizeof terms->seed));
    terms->count = (size_t)muckle_read_int(r, 1);
    terms->len = (size_t)muckle_read_int(r, 2);
    offer.master = sae_at_peer(supply, muckle_read_sized(r, 1));
    struct muckle_bytes slave_id = muckle_read_sized(r, 1);
    offer.names_slave = slave_id.len > 0;
    offer.slave = muckle_service_sae(supply->service, slave_id);
    offer.pair = muckle_pair_find(supply->service, offer.slave, offer.master);

    /* The serial is bound into each key, so while it rises no key can come twice. */
    if (r->failed || terms->serial <= supply->talk.peer_serial)
        return;
    supply->talk.peer_serial = terms->serial;
    if (!may_accept(supply, &offer, &cause) ||
        (terms->count > 0 && (order = muckle_order_new(supply, offer.master, offer.slave, terms, NULL)) == NULL)) {
        refuse_offer(supply, &offer, cause);
        return;
    }
    if (order != NULL) {
        order->padded = padded;
        order->credential = read_credential(r);
    }
    muckle_put_int(&body, terms->serial, 8);
    muckle_put_int(&body, muckle_sae_room(offer.master, offer.pair), 4);
    muckle_put_int(&body, muckle_sae_share(offer.master), 4);
    muckle_supply_say(supply, MUCKLE_SAY_ACCEPTED, &body);
}

static void hear_offer(struct muckle_supply *supply, struct muckle_reader *r)
{
    hear_either_offer(supply, r, false);
}

static void hear_offer_pads(struct muckle_supply *supply, struct muckle_reader *r)
{
    hear_either_offer(supply, r, true);
}

static void hear_accepted(struct muckle_supply *supply, struct muckle_reader *r)
{
    uint64_t serial = muckle_read_int(r, 8), room = muckle_read_int(r, 4), capacity = muckle_read_int(r, 4);

    if (r->failed)
        return;
    struct muckle_order *order = find_order(supply, serial, true);
    struct muckle_pair *asked = muckle_supply_take_asked(supply, serial);
    muckle_supply_notices_answered(supply, serial);
    if (order != NULL && room == 0)
        muckle_order_doubt_room(order);
    muckle_pair_note_answer(order != NULL ? order->pair : asked, room > 0 ? MUCKLE_REFUSAL_OTHER : MUCKLE_REFUSAL_FULL);
    if (order != NULL && order->terms.count == 0)
        muckle_order_give_status(order, room, capacity);
    else if (order != NULL)
        muckle_order_move(order, MUCKLE_ON_ACCEPT);
}

static void hear_refused(struct muckle_supply *supply, struct muckle_reader *r)
{
    uint64_t serial = muckle_read_int(r, 8), number = muckle_read_int(r, 1);
    enum muckle_refusal cause = number < MUCKLE_REFUSALS ? (enum muckle_refusal)number : MUCKLE_REFUSAL_OTHER;

    if (r->failed)
        return;
    struct muckle_order *order = find_order(supply, serial, true);
    struct muckle_pair *asked = muckle_supply_take_asked(supply, serial);
    muckle_supply_notices_answered(supply, serial);
    if (cause == MUCKLE_REFUSAL_MASTER || cause == MUCKLE_REFUSAL_SLAVE)
        muckle_pair_note_answer(order != NULL ? order->pair : asked, cause);
    if (order == NULL)
        return;
    if (order->slave == NULL)
        order->master->named.to = NULL;
    if (cause == MUCKLE_REFUSAL_FULL && order->terms.count == 1)
        muckle_order_doubt_room(order);
    if (order->state == MUCKLE_ORDER_CHECKED && (cause == MUCKLE_REFUSAL_KME || cause == MUCKLE_REFUSAL_CHECK)) {
        supply->talk.pad_fault = cause;
        supply->talk.pad_fault_until = muckle_now(supply->service->loop) + PAD_FAULT_MS;
    }
    muckle_order_move_for(order, MUCKLE_ON_PEER_ENDS, cause, NULL);
}

static void hear_assign(struct muckle_supply *supply, struct muckle_reader *r)
{
    struct muckle_supply_talk *talk = &supply->talk;
    uint64_t serial = muckle_read_int(r, 8);
    struct muckle_order *order = find_order(supply, serial, muckle_read_int(r, 1) != 0);
    struct muckle_bytes stage_id = muckle_read(r, sizeof talk->stage.id);
    size_t count = (size_t)muckle_read_int(r, 1);

    if (r->failed || talk->initiator)
        return;
    if (order == NULL)
        talk->used += count; /* it crossed our cancel, and the initiator has counted it */
    else if (!muckle_order_takes(order, MUCKLE_ON_SECRET) || order->padded != (count == 0) ||
             !muckle_equal(stage_id, MUCKLE_ARRAY(talk->stage.id)) || count > order->terms.count - order->assigned ||
             (count > 0 && talk->own.limit != 0 && talk->used + count > talk->own.limit) ||
             muckle_supply_obstacle(supply, NULL) != MUCKLE_OK) {
        talk->used += count;
        muckle_order_fail(order, MUCKLE_REFUSAL_STAGE, NULL);
    } else
        muckle_order_take_stage(order, count);
}

/* What comes beyond the limit is dropped, and the fetch then refuses the names. */
static void hear_names(struct muckle_supply *supply, struct muckle_reader *r)
{
    if (supply->far_orders > 0 && supply->talk.names.len <= NAMES_MAX)
        muckle_put(&supply->talk.names, muckle_read(r, r->left));
}

static void hear_check(struct muckle_supply *supply, struct muckle_reader *r)
{
    struct muckle_order *order = find_order(supply, muckle_read_int(r, 8), false);
    struct muckle_bytes check = muckle_read(r, MUCKLE_CHECK_LEN);
    struct muckle_buffer names = supply->talk.names;

    supply->talk.names = (struct muckle_buffer){ 0 };
    if (r->failed || order == NULL) {
        muckle_buffer_free(&names);
    } else if (names.failed || !muckle_order_takes(order, MUCKLE_ON_CHECK)) {
        muckle_buffer_free(&names);
        muckle_order_fail(order, MUCKLE_REFUSAL_OTHER, NULL);
    } else {
        muckle_copy(order->check, check);
        order->names = names;
        muckle_order_fetch(order);
    }
}

static void hear_fetching(struct muckle_supply *supply, struct muckle_reader *r)
{
    struct muckle_order *order = find_order(supply, muckle_read_int(r, 8), true);

    if (!r->failed && order != NULL && order->state == MUCKLE_ORDER_CHECKED)
        muckle_order_renew(order);
}

static void hear_held(struct muckle_supply *supply, struct muckle_reader *r)
{
    struct muckle_order *order = find_order(supply, muckle_read_int(r, 8), true);

    if (r->failed || order == NULL)
        return;
    supply->talk.pad_fault_until = 0;
    if (muckle_order_takes(order, MUCKLE_ON_HOLD))
        muckle_order_give_keys(order);
    else
        muckle_order_fail(order, MUCKLE_REFUSAL_OTHER, NULL);
}

/* It may have crossed our "held". */
static void hear_cancel(struct muckle_supply *supply, struct muckle_reader *r)
{
    struct muckle_waiting *waiting = &supply->service->waiting;
    struct muckle_order *order = find_order(supply, muckle_read_int(r, 8), false);
    struct muckle_bytes seed = muckle_read(r, MUCKLE_SEED_LEN);
    size_t count = (size_t)muckle_read_int(r, 1);
    uint8_t id[MUCKLE_UUID_LEN];

    if (r->failed)
        return;
    if (order != NULL) {
        muckle_order_move(order, MUCKLE_ON_PEER_ENDS);
        return;
    }
    for (size_t i = 0; i < count && muckle_derive_id(id, seed.data, i) == MUCKLE_OK; i++) {
        struct muckle_waiting_key *key = muckle_waiting_find(waiting, id);
        if (key != NULL && muckle_sae_of(key->master)->supply == supply)
            muckle_waiting_remove(waiting, key);
    }
}

/* It is done whatever it costs, and offers wait. */
static size_t wipe_if(struct muckle_supply *supply, bool (*goes)(const void *, const struct muckle_waiting_key *),
                      const void *user)
{
    (void)can_afford(supply, supply->service->waiting.count / KEYS_SCANNED_PER_BLOCK);
    return muckle_waiting_remove_if(&supply->service->waiting, goes, user);
}

static void forget(struct muckle_supply *supply, struct muckle_sae *master, struct muckle_pair *only, bool all_pairs,
                   uint64_t credential)
{
    size_t wiped = muckle_sae_wipe(master, only, all_pairs, credential);

    if (wiped > 0)
        muckle_log("key service: wiped the waiting keys from %s, for a %s that %s has ended or purged: %zu", master->id,
                   credential != 0 ? "certificate or PSK" : "pair", supply->name, wiped);
}

static void hear_forget(struct muckle_supply *supply, struct muckle_reader *r)
{
    struct muckle_sae *master = sae_at_peer(supply, muckle_read_sized(r, 1));
    struct muckle_sae *slave = muckle_service_sae(supply->service, muckle_read_sized(r, 1));

    if (!r->failed && master != NULL)
        forget(supply, master, muckle_pair_find(supply->service, slave, master), false, read_credential(r));
}

static void hear_forget_all(struct muckle_supply *supply, struct muckle_reader *r)
{
    struct muckle_sae *master = sae_at_peer(supply, muckle_read_sized(r, 1));
    uint64_t credential = muckle_read_int(r, 8);

    if (!r->failed && master != NULL)
        forget(supply, master, NULL, true, credential);
}

static void hear_distrust(struct muckle_supply *supply, struct muckle_reader *r)
{
    struct muckle_bytes digest = muckle_read(r, MUCKLE_HASH_LEN);

    if (!r->failed)
        muckle_supply_hear_distrust(supply, digest);
}

static bool is_of_an_earlier_run(const void *user, const struct muckle_waiting_key *key)
{
    const struct muckle_supply *supply = user;

    return muckle_sae_of(key->master)->supply == supply && key->trust.run != supply->peer_run;
}

/* A daemon forgets at a restart who drew what, so it cannot say which of those keys its new rules forbid. */
static void hear_rules(struct muckle_supply *supply, struct muckle_reader *r)
{
    uint64_t run = muckle_read_int(r, 8);
    struct muckle_bytes rules = muckle_read(r, MUCKLE_RULES_LEN);

    if (r->failed)
        return;
    supply->peer_run = run;
    if (muckle_equal(rules, MUCKLE_ARRAY(supply->peer_rules)))
        return;
    bool only_adds =
        r->left >= MUCKLE_RULES_LEN && muckle_equal(muckle_read(r, MUCKLE_RULES_LEN), MUCKLE_ARRAY(supply->peer_rules));
    muckle_copy(supply->peer_rules, rules);
    muckle_supply_doubt_pairs(supply);
    size_t wiped = supply->sae_count > 0 && !only_adds ? wipe_if(supply, is_of_an_earlier_run, supply) : 0;
    if (wiped > 0)
        muckle_log("key service: wiped the waiting keys from before %s restarted, since its SAEs, their CAs or the "
                   "CRLs have changed: %zu",
                   supply->name, wiped);
}

void muckle_supply_hear(struct muckle_supply *supply, unsigned type, struct muckle_bytes body)
{
    static void (*const hearers[])(struct muckle_supply *, struct muckle_reader *) = {
        [MUCKLE_SAY_SERVING] = hear_serving,   [MUCKLE_SAY_OFFER] = hear_offer,
        [MUCKLE_SAY_ACCEPTED] = hear_accepted, [MUCKLE_SAY_ASSIGN] = hear_assign,
        [MUCKLE_SAY_HELD] = hear_held,         [MUCKLE_SAY_REFUSED] = hear_refused,
        [MUCKLE_SAY_CANCEL] = hear_cancel,     [MUCKLE_SAY_FORGET] = hear_forget,
        [MUCKLE_SAY_PARTNERS] = hear_partners, [MUCKLE_SAY_DISTRUST] = hear_distrust,
        [MUCKLE_SAY_RULES] = hear_rules,       [MUCKLE_SAY_OFFER_PADS] = hear_offer_pads,
        [MUCKLE_SAY_NAMES] = hear_names,       [MUCKLE_SAY_CHECK] = hear_check,
        [MUCKLE_SAY_FETCHING] = hear_fetching, [MUCKLE_SAY_FORGET_ALL] = hear_forget_all,
    };
    struct muckle_reader r = muckle_reader_of(body);

    if (!supply->talk.up || type >= MUCKLE_COUNT(hearers) || hearers[type] == NULL)
        return;
    hearers[type](supply, &r);
    if (type != MUCKLE_SAY_NAMES && type != MUCKLE_SAY_PARTNERS)
        muckle_supply_advance(supply);
}
