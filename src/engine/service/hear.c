/* What a node does with its peer's messages. One that is cut short, or names no open order, is skipped. */
#include "engine/service/order.h"

#include "crypto/library.h"
#include "util/log.h"

#define WORK_MAX 32768 /* blocks of key that one peer may cost in one turn of the loop */
#define KEYS_SCANNED_PER_BLOCK 16

static struct muckle_order *find_order(struct muckle_supply *supply, uint64_t serial, bool own)
{
    MUCKLE_EACH (item, &supply->open) {
        struct muckle_order *order = MUCKLE_OWNER(item, struct muckle_order, link);
        if (order->terms.serial == serial && (order->request != NULL) == own)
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

/* A slave that fetches nothing fills only its part of the master's share. SKIP names none. */
static size_t room_of(const struct muckle_sae *far, const struct muckle_sae *slave)
{
    size_t share = muckle_sae_share(far), held = far->party.as_master + far->promised;
    size_t room = share - muckle_min(share, held), part = far->slaves > 1 ? share / far->slaves : share;

    if (slave == NULL)
        return room;
    part = part > MUCKLE_REQUEST_KEYS_MAX ? part : MUCKLE_REQUEST_KEYS_MAX;
    return muckle_min(room, part - muckle_min(part, muckle_min(held, slave->party.as_slave + far->promised)));
}

static void hear_serving(struct muckle_supply *supply, struct muckle_reader *r)
{
    uint64_t serving = muckle_read_int(r, 1), limit = muckle_read_int(r, 4);

    if (r->failed)
        return;
    supply->talk.peer_serving = serving != 0;
    supply->talk.peer_limit = limit;
}

static void hear_partners(struct muckle_supply *supply, struct muckle_reader *r)
{
    uint64_t serial = muckle_read_int(r, 8);
    struct muckle_sae *master = sae_at_peer(supply, muckle_read_sized(r, 1));

    if (master == NULL)
        return;
    if (serial != supply->talk.partners_serial)
        muckle_buffer_free(&master->partners);
    supply->talk.partners_serial = serial;
    while (r->left > 0) {
        struct muckle_bytes id = muckle_read_sized(r, 1);
        if (r->failed || master->partners.len + 1 + id.len > MUCKLE_PARTNERS_MAX)
            return;
        muckle_put_sized(&master->partners, id, 1);
    }
}

static void accept_order(struct muckle_supply *supply, struct muckle_sae *master, struct muckle_sae *slave,
                         const struct muckle_terms *terms, uint64_t credential)
{
    struct muckle_order *order = terms->count > 0 ? muckle_order_new(supply, master, slave, terms) : NULL;
    struct muckle_buffer body = { 0 };

    if (terms->count > 0 && order == NULL) {
        muckle_supply_refuse(supply, terms->serial, MUCKLE_REFUSAL_OTHER);
        return;
    }
    if (order != NULL) {
        order->credential = credential;
        muckle_list_append(&supply->open, &order->link);
    }
    if (order != NULL && supply->talk.initiator)
        muckle_list_append(&supply->queue, &order->queue_link);
    muckle_put_int(&body, terms->serial, 8);
    muckle_put_int(&body, room_of(master, slave), 4);
    muckle_put_int(&body, muckle_sae_share(master), 4);
    muckle_supply_say(supply, MUCKLE_SAY_ACCEPTED, &body);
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

static void hear_offer(struct muckle_supply *supply, struct muckle_reader *r)
{
    struct muckle_terms terms = { .serial = muckle_read_int(r, 8) };

    muckle_copy(terms.seed, muckle_read(r, sizeof terms.seed));
    terms.count = (size_t)muckle_read_int(r, 1);
    terms.len = (size_t)muckle_read_int(r, 2);
    struct muckle_sae *master = sae_at_peer(supply, muckle_read_sized(r, 1));
    struct muckle_bytes slave_id = muckle_read_sized(r, 1);
    struct muckle_sae *slave = muckle_service_sae(supply->service, slave_id);

    /* The serial is bound into each key, so while it rises no key can come twice. */
    if (r->failed || terms.serial <= supply->talk.peer_serial)
        return;
    supply->talk.peer_serial = terms.serial;
    if (!supply->talk.serving)
        muckle_supply_refuse(supply, terms.serial, MUCKLE_REFUSAL_NO_SERVICE);
    else if (!is_sound(&terms))
        muckle_supply_refuse(supply, terms.serial, MUCKLE_REFUSAL_OTHER);
    else if (master == NULL)
        muckle_supply_refuse(supply, terms.serial, MUCKLE_REFUSAL_MASTER);
    else if ((slave == NULL && slave_id.len > 0) || !muckle_sae_may_fetch(slave, master))
        muckle_supply_refuse(supply, terms.serial, MUCKLE_REFUSAL_SLAVE);
    else if (terms.count > room_of(master, slave))
        muckle_supply_refuse(supply, terms.serial, MUCKLE_REFUSAL_FULL);
    else if (supply->far_orders >= MUCKLE_SERVED_CONNECTIONS_MAX ||
             !can_afford(supply, terms.count * (terms.len / MUCKLE_HASH_LEN + 2)))
        muckle_supply_refuse(supply, terms.serial, MUCKLE_REFUSAL_BUSY);
    else
        accept_order(supply, master, slave, &terms, read_credential(r));
}

static void hear_accepted(struct muckle_supply *supply, struct muckle_reader *r)
{
    struct muckle_order *order = find_order(supply, muckle_read_int(r, 8), true);
    uint64_t room = muckle_read_int(r, 4), capacity = muckle_read_int(r, 4);

    if (r->failed || order == NULL)
        return;
    /* The peer has read all that came before this offer. */
    if (order->terms.serial > supply->talk.notices_serial) {
        muckle_buffer_drop(&supply->notices, supply->talk.notices_said);
        supply->talk.notices_said = 0;
    }
    if (order->terms.count == 0)
        muckle_order_give_status(order, room, capacity);
    else if (supply->talk.initiator && order->derived < order->terms.count && !muckle_listed(&order->queue_link))
        muckle_list_append(&supply->queue, &order->queue_link);
}

static void hear_assign(struct muckle_supply *supply, struct muckle_reader *r)
{
    struct muckle_supply_talk *talk = &supply->talk;
    uint64_t serial = muckle_read_int(r, 8);
    struct muckle_order *order = find_order(supply, serial, muckle_read_int(r, 1) != 0);
    struct muckle_bytes stage_id = muckle_read(r, sizeof talk->stage.id);
    size_t count = (size_t)muckle_read_int(r, 1);

    if (r->failed || talk->initiator || count == 0)
        return;
    if (order == NULL)
        talk->used += count; /* it crossed our cancel, and the initiator has counted it */
    else if (!muckle_equal(stage_id, MUCKLE_ARRAY(talk->stage.id)) || count > order->terms.count - order->derived ||
             (talk->limit != 0 && talk->used + count > talk->limit) || muckle_supply_obstacle(supply) != NULL)
        muckle_order_refuse(order, MUCKLE_REFUSAL_STAGE);
    else
        muckle_order_fill(order, count);
}

static void hear_held(struct muckle_supply *supply, struct muckle_reader *r)
{
    struct muckle_order *order = find_order(supply, muckle_read_int(r, 8), true);

    if (r->failed || order == NULL)
        return;
    if (order->terms.count > 0 && order->derived == order->terms.count)
        muckle_order_give_keys(order);
    else
        muckle_order_refuse(order, MUCKLE_REFUSAL_OTHER);
}

static void hear_refused(struct muckle_supply *supply, struct muckle_reader *r)
{
    struct muckle_order *order = find_order(supply, muckle_read_int(r, 8), true);
    uint64_t cause = muckle_read_int(r, 1);

    if (!r->failed && order != NULL)
        muckle_order_give_refusal(order,
                                  cause <= MUCKLE_REFUSAL_STAGE ? (enum muckle_refusal)cause : MUCKLE_REFUSAL_OTHER);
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
        muckle_order_free(order);
        return;
    }
    for (size_t i = 0; i < count && muckle_derive_id(id, seed.data, i) == MUCKLE_OK; i++) {
        struct muckle_waiting_key *key = muckle_waiting_find(waiting, id);
        if (key == NULL || muckle_sae_of(key->master)->supply != supply)
            return;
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

struct forgotten {
    const struct muckle_sae *master, *slave;
    uint64_t credential; /* 0 for any */
};

static bool is_forgotten(const void *user, const struct muckle_waiting_key *key)
{
    const struct forgotten *what = user;

    return muckle_sae_of(key->master) == what->master &&
           (key->slave == NULL || muckle_sae_of(key->slave) == what->slave) &&
           (what->credential == 0 || what->credential == key->trust.credential);
}

static void hear_forget(struct muckle_supply *supply, struct muckle_reader *r)
{
    struct forgotten what = { .master = sae_at_peer(supply, muckle_read_sized(r, 1)) };

    what.slave = muckle_service_sae(supply->service, muckle_read_sized(r, 1));
    what.credential = read_credential(r);
    if (r->failed || what.master == NULL || what.master->party.as_master == 0)
        return;
    muckle_log("key service: wiped the waiting keys from %s, for a %s that %s has ended: %zu", what.master->id,
               what.credential != 0 ? "certificate or PSK" : "pair", supply->name,
               wipe_if(supply, is_forgotten, &what));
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
    muckle_copy(supply->peer_rules, rules);
    size_t wiped = supply->sae_count > 0 ? wipe_if(supply, is_of_an_earlier_run, supply) : 0;
    if (wiped > 0)
        muckle_log("key service: wiped the waiting keys from before %s restarted, since its SAEs, their CAs or the "
                   "CRLs have changed: %zu",
                   supply->name, wiped);
}

void muckle_supply_hear(struct muckle_supply *supply, unsigned type, struct muckle_bytes body)
{
    static void (*const hearers[])(struct muckle_supply *, struct muckle_reader *) = {
        [MUCKLE_SAY_SERVING] = hear_serving,   [MUCKLE_SAY_OFFER] = hear_offer,   [MUCKLE_SAY_ACCEPTED] = hear_accepted,
        [MUCKLE_SAY_ASSIGN] = hear_assign,     [MUCKLE_SAY_HELD] = hear_held,     [MUCKLE_SAY_REFUSED] = hear_refused,
        [MUCKLE_SAY_CANCEL] = hear_cancel,     [MUCKLE_SAY_FORGET] = hear_forget, [MUCKLE_SAY_PARTNERS] = hear_partners,
        [MUCKLE_SAY_DISTRUST] = hear_distrust, [MUCKLE_SAY_RULES] = hear_rules,
    };
    struct muckle_reader r = muckle_reader_of(body);

    if (!supply->talk.up || type >= MUCKLE_COUNT(hearers) || hearers[type] == NULL)
        return;
    hearers[type](supply, &r);
    muckle_supply_advance(supply);
}
