/* What a node says on a link of its own accord, and which order gets which stage. */
#include "engine/service/order.h"

#include <stdio.h>
#include <time.h>

#include "crypto/library.h"
#include "util/log.h"

#define BODY_MAX 255
#define NOTICES_MAX (1 << 20)
#define RELINK_MS 500 /* an order outlasts the moment in which one connection replaces another */

static struct muckle_order *order_at(struct muckle_list *item)
{
    return MUCKLE_OWNER(item, struct muckle_order, link);
}

muckle_result muckle_supply_stage_of(struct muckle_supply_stage *stage, const muckle_conn *conn, uint64_t time)
{
    const muckle_stage *latest = muckle_conn_stage(conn);

    *stage = (struct muckle_supply_stage){
        .secret.len = MUCKLE_HASH_LEN, .sources = latest->sources, .time = time, .not_after = latest->peer_not_after
    };
    memcpy(stage->id, latest->id, sizeof stage->id);
    return muckle_conn_export(conn, MUCKLE_SERVICE_LABEL, NULL, 0, stage->secret.bytes, stage->secret.len);
}

void muckle_supply_attach(struct muckle_supply *supply, struct muckle_service *service, const char *peer_name,
                          const struct muckle_supply_callbacks *callbacks, void *link)
{
    if (supply->service != NULL)
        return;
    *supply = (struct muckle_supply){ .service = service, .callbacks = callbacks, .owner = link };
    snprintf(supply->name, sizeof supply->name, "%s", peer_name);
    muckle_list_init(&supply->unsent);
    muckle_list_init(&supply->open);
    muckle_list_init(&supply->queue);
    muckle_list_append(&service->supplies, &supply->link);
}

uint64_t muckle_supply_limit(const struct muckle_supply *supply)
{
    uint64_t own = supply->talk.limit, peers = supply->talk.peer_limit;

    return own == 0 || (peers != 0 && peers < own) ? peers : own;
}

const char *muckle_supply_obstacle(const struct muckle_supply *supply)
{
    const struct muckle_supply_talk *talk = &supply->talk;

    if (!talk->up || supply->peer == NULL)
        return "cannot be reached: the link is down";
    if (muckle_now(supply->service->loop) - talk->stage.time >= supply->peer->max_key_age)
        return "has no stage younger than max_key_age";
    if (talk->distrusted || (talk->stage.not_after != 0 && time(NULL) > talk->stage.not_after))
        return "has no new stage yet, and the last used a certificate or PSK that is revoked, removed or expired";
    if (talk->peer_reported && !talk->peer_serving)
        return "has no key service: it has no [key_service] section";
    return NULL;
}

/* A node that never had a key service says nothing. */
static void announce(struct muckle_supply *supply)
{
    struct muckle_supply_talk *talk = &supply->talk;
    bool serving = supply->peer != NULL && supply->service->plan.tls != NULL;
    uint64_t limit = serving && supply->peer->keys_per_stage != MUCKLE_INI_UNLIMITED ? supply->peer->keys_per_stage : 0;
    struct muckle_buffer body = { 0 };

    if (serving != talk->serving || limit != talk->limit) {
        talk->serving = serving;
        talk->limit = limit;
        muckle_put_int(&body, serving, 1);
        muckle_put_int(&body, limit, 4);
        muckle_supply_say(supply, MUCKLE_SAY_SERVING, &body);
    }
    if (serving && memcmp(talk->rules_said, supply->service->plan.rules, MUCKLE_RULES_LEN) != 0) {
        memcpy(talk->rules_said, supply->service->plan.rules, MUCKLE_RULES_LEN);
        muckle_put_int(&body, supply->service->run, 8);
        muckle_put(&body, MUCKLE_ARRAY(talk->rules_said));
        muckle_supply_say(supply, MUCKLE_SAY_RULES, &body);
    }
    struct muckle_reader r = muckle_reader_of(muckle_buffer_bytes(&supply->notices));
    muckle_read(&r, talk->notices_said);
    while (r.left > 0 && !r.failed) {
        unsigned type = (unsigned)muckle_read_int(&r, 1);
        supply->callbacks->say(supply->owner, type, muckle_read_sized(&r, 1));
        talk->notices_serial = talk->serial;
    }
    talk->notices_said = supply->notices.len;
}

void muckle_supply_notify(struct muckle_supply *supply, enum muckle_supply_message type, struct muckle_buffer *body)
{
    if (!body->failed && supply->notices.len < NOTICES_MAX) {
        muckle_put_int(&supply->notices, type, 1);
        muckle_put_sized(&supply->notices, muckle_buffer_bytes(body), 1);
    }
    muckle_buffer_free(body);
}

/* Its keys may wait at the peer, under IDs that nobody will learn. */
static void cancel_later(const struct muckle_order *order)
{
    struct muckle_buffer body = { 0 };

    if (!order->sent || order->terms.count == 0)
        return;
    muckle_put_int(&body, 0, 8);
    muckle_put(&body, MUCKLE_ARRAY(order->terms.seed));
    muckle_put_int(&body, order->terms.count, 1);
    muckle_supply_notify(order->supply, MUCKLE_SAY_CANCEL, &body);
}

/* SKIP names no slave, and yet both nodes must allow the pair. */
static void name_partners(const struct muckle_order *order)
{
    const struct muckle_texts *allowed = &order->master->settings->allow;
    struct muckle_buffer body = { 0 };

    for (size_t i = 0, total = 0; i < allowed->count; i++) {
        struct muckle_bytes id = muckle_text(allowed->items[i]);
        if (muckle_service_sae(order->supply->service, id)->supply != order->supply)
            continue;
        if ((total += 1 + id.len) > MUCKLE_PARTNERS_MAX)
            break;
        if (body.len + 1 + id.len > BODY_MAX)
            muckle_supply_say(order->supply, MUCKLE_SAY_PARTNERS, &body);
        if (body.len == 0) {
            muckle_put_int(&body, order->terms.serial, 8);
            muckle_put_sized(&body, muckle_text(order->master->id), 1);
        }
        muckle_put_sized(&body, id, 1);
    }
    muckle_supply_say(order->supply, MUCKLE_SAY_PARTNERS, &body);
}

static void offer(struct muckle_supply *supply, struct muckle_order *order)
{
    struct muckle_terms *terms = &order->terms;
    struct muckle_buffer body = { 0 };

    if (muckle_random(terms->seed, sizeof terms->seed) != MUCKLE_OK) {
        muckle_order_refuse(order, MUCKLE_REFUSAL_OTHER);
        return;
    }
    terms->serial = ++supply->talk.serial;
    order->sent = true;
    muckle_list_append(&supply->open, &order->link);
    if (order->slave == NULL)
        name_partners(order);
    muckle_put_int(&body, terms->serial, 8);
    muckle_put(&body, MUCKLE_ARRAY(terms->seed));
    muckle_put_int(&body, terms->count, 1);
    muckle_put_int(&body, terms->len, 2);
    muckle_put_sized(&body, muckle_text(order->master->id), 1);
    muckle_put_sized(&body, muckle_text(order->slave != NULL ? order->slave->id : ""), 1);
    if (order->credential != 0)
        muckle_put_int(&body, order->credential, 8);
    muckle_supply_say(supply, MUCKLE_SAY_OFFER, &body);
    /* Under a limit it waits to be accepted, so that a refusal wastes no stage. */
    if (supply->talk.initiator && terms->count > 0 && muckle_supply_limit(supply) == 0)
        muckle_list_append(&supply->queue, &order->queue_link);
}

/* The oldest order of the SAE that has waited longest. */
static struct muckle_order *next_in_turn(struct muckle_supply *supply)
{
    struct muckle_order *next = NULL;

    MUCKLE_EACH (item, &supply->queue) {
        struct muckle_order *order = MUCKLE_OWNER(item, struct muckle_order, queue_link);
        if (next == NULL || order->master->turn < next->master->turn)
            next = order;
    }
    return next;
}

/* The initiator alone hands out its stages, so the two ends never spend one twice, nor differ on which is meant. */
static void assign(struct muckle_supply *supply)
{
    struct muckle_supply_talk *talk = &supply->talk;
    uint64_t limit = muckle_supply_limit(supply);

    for (struct muckle_order *order; (limit == 0 || talk->used < limit) && (order = next_in_turn(supply)) != NULL;) {
        size_t count = order->terms.count - order->derived;
        struct muckle_buffer body = { 0 };

        if (limit != 0 && count > limit - talk->used)
            count = (size_t)(limit - talk->used);
        order->master->turn = ++supply->service->turns;
        muckle_put_int(&body, order->terms.serial, 8);
        muckle_put_int(&body, order->request == NULL, 1);
        muckle_put(&body, MUCKLE_ARRAY(talk->stage.id));
        muckle_put_int(&body, count, 1);
        muckle_supply_say(supply, MUCKLE_SAY_ASSIGN, &body);
        muckle_order_fill(order, count);
    }
    if (limit != 0 && talk->used >= limit && !talk->wants_stage) {
        talk->wants_stage = true;
        supply->callbacks->want_stage(supply->owner);
    }
}

void muckle_supply_advance(struct muckle_supply *supply)
{
    const char *obstacle = muckle_supply_obstacle(supply);

    if (!supply->talk.up)
        return;
    announce(supply);
    for (struct muckle_list *item;
         (obstacle != NULL || supply->talk.peer_serving) && (item = muckle_list_take(&supply->unsent)) != NULL;) {
        if (obstacle != NULL)
            muckle_order_give_up(order_at(item), MUCKLE_HTTP_UNAVAILABLE, obstacle);
        else
            offer(supply, order_at(item));
    }
    if (obstacle == NULL && supply->talk.initiator)
        assign(supply);
}

void muckle_supply_confirmed(struct muckle_supply *supply, const struct muckle_supply_stage *stage, bool initiator)
{
    struct muckle_supply_talk *talk = &supply->talk;

    if (supply->service == NULL)
        return;
    talk->up = true;
    talk->initiator = initiator;
    talk->stage = *stage;
    talk->used = 0;
    talk->wants_stage = false;
    muckle_supply_advance(supply);
}

void muckle_supply_reported(struct muckle_supply *supply)
{
    if (!supply->talk.up || supply->talk.peer_reported)
        return;
    supply->talk.peer_reported = true;
    /* It may have come back from a restart without its key service, and so without its SAEs. */
    if (!supply->talk.peer_serving && supply->sae_count > 0)
        muckle_supply_revoke(supply);
    muckle_supply_advance(supply);
}

void muckle_supply_lost(struct muckle_supply *supply)
{
    if (!supply->talk.up)
        return;
    uint64_t soon = muckle_now(supply->service->loop) + RELINK_MS;
    muckle_wipe(&supply->talk, sizeof supply->talk);
    muckle_list_move_all(&supply->open, &supply->unsent);
    for (struct muckle_list *item; (item = muckle_list_take(&supply->open)) != NULL;) {
        struct muckle_order *order = order_at(item);
        if (order->request == NULL) {
            muckle_order_free(order);
            continue;
        }
        cancel_later(order);
        muckle_wipe(order->keys, order->derived * order->terms.len);
        order->derived = 0;
        order->sent = false;
        order->deadline = order->deadline < soon ? order->deadline : soon;
        muckle_list_remove(&order->queue_link);
        muckle_list_append(&supply->unsent, item);
        muckle_alarm_by(supply->service->alarm, order->deadline);
    }
}

static bool came_by(const void *supply, const struct muckle_waiting_key *key)
{
    return muckle_sae_of(key->master)->supply == supply;
}

void muckle_supply_revoke(struct muckle_supply *supply)
{
    if (supply->service == NULL)
        return;
    size_t wiped = muckle_waiting_remove_if(&supply->service->waiting, came_by, supply);
    if (wiped > 0)
        muckle_log("key service: wiped the waiting keys from %s, whose SAEs are shut out: %zu", supply->name, wiped);
}
