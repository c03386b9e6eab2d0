/* What a node says on a link of its own accord, and what the link's events do. */
#include "engine/service/order.h"

#include <stdio.h>
#include <stdlib.h>

#include "crypto/library.h"
#include "engine/channel/pads.h"
#include "util/log.h"

#define NAMING_HOLDS_MS 1000 /* a list of partners may be long, so it is not sent again for each request */

static struct muckle_order *order_at(struct muckle_list *item)
{
    return MUCKLE_OWNER(item, struct muckle_order, in_supply);
}

muckle_result muckle_supply_stage_of(struct muckle_supply_stage *stage, const muckle_conn *conn, uint64_t time)
{
    const muckle_stage *latest = muckle_conn_stage(conn);

    *stage = (struct muckle_supply_stage){ .secret.len = MUCKLE_HASH_LEN,
                                           .sources = latest->sources,
                                           .time = time,
                                           .not_after = latest->peer_not_after,
                                           .report = latest };
    memcpy(stage->id, latest->id, sizeof stage->id);
    return muckle_conn_export(conn, MUCKLE_SERVICE_LABEL, NULL, 0, stage->secret.bytes, stage->secret.len);
}

void muckle_supply_attach(struct muckle_supply *supply, struct muckle_service *service, const char *peer_name,
                          const struct muckle_supply_callbacks *callbacks, void *link)
{
    struct muckle_list *lists[] = { &supply->saes,    &supply->orders, &supply->unsaid, &supply->said,
                                    &supply->unasked, &supply->asked,  &supply->refused };

    if (supply->service != NULL)
        return;
    *supply = (struct muckle_supply){ .service = service, .callbacks = callbacks, .owner = link };
    snprintf(supply->name, sizeof supply->name, "%s", peer_name);
    for (size_t i = 0; i < MUCKLE_COUNT(lists); i++)
        muckle_list_init(lists[i]);
    for (size_t i = 0; i < MUCKLE_COUNT(supply->in_state); i++)
        muckle_list_init(&supply->in_state[i]);
    muckle_list_append(&service->supplies, &supply->link);
}

void muckle_supply_say(struct muckle_supply *supply, enum muckle_supply_message type, struct muckle_buffer *body)
{
    if (!body->failed && supply->talk.up)
        supply->callbacks->say(supply->owner, type, muckle_buffer_bytes(body));
    muckle_buffer_free(body);
}

void muckle_supply_say_serial(struct muckle_supply *supply, enum muckle_supply_message type, uint64_t serial)
{
    struct muckle_buffer body = { 0 };

    muckle_put_int(&body, serial, 8);
    muckle_supply_say(supply, type, &body);
}

void muckle_supply_refuse(struct muckle_supply *supply, uint64_t serial, enum muckle_refusal cause)
{
    struct muckle_buffer body = { 0 };

    muckle_put_int(&body, serial, 8);
    muckle_put_int(&body, cause, 1);
    muckle_supply_say(supply, MUCKLE_SAY_REFUSED, &body);
}

static struct muckle_supply_offering offering_of(const struct muckle_supply *supply)
{
    const struct muckle_peer_settings *peer = supply->peer;

    if (peer == NULL || supply->service->plan.tls == NULL)
        return (struct muckle_supply_offering){ 0 };
    return (struct muckle_supply_offering){
        .on = true,
        .flags = (peer->qkd != MUCKLE_OFF ? MUCKLE_SERVES_PADS : 0U) |
                 (peer->qkd == MUCKLE_OFF || peer->keys_per_stage != 0 ? MUCKLE_SERVES_DERIVED : 0U) |
                 (supply->kme_fails ? MUCKLE_SERVES_NO_KME : 0U),
        .limit = peer->keys_per_stage != MUCKLE_INI_UNLIMITED ? peer->keys_per_stage : 0,
    };
}

/* A node that never had a key service says nothing. */
static void announce(struct muckle_supply *supply)
{
    struct muckle_supply_talk *talk = &supply->talk;
    struct muckle_supply_offering own = offering_of(supply);
    struct muckle_buffer body = { 0 };

    if (own.on != talk->own.on || own.flags != talk->own.flags || own.limit != talk->own.limit) {
        talk->own = own;
        muckle_put_int(&body, own.on, 1);
        muckle_put_int(&body, own.limit, 4);
        muckle_put_int(&body, own.flags, 1);
        muckle_supply_say(supply, MUCKLE_SAY_SERVING, &body);
    }
    if (own.on && memcmp(talk->rules_said, supply->service->plan.rules, MUCKLE_RULES_LEN) != 0) {
        memcpy(talk->rules_said, supply->service->plan.rules, MUCKLE_RULES_LEN);
        muckle_put_int(&body, supply->service->run, 8);
        muckle_put(&body, MUCKLE_ARRAY(talk->rules_said));
        if (!muckle_all_zero(MUCKLE_ARRAY(supply->rules_kept)))
            muckle_put(&body, MUCKLE_ARRAY(supply->rules_kept));
        memcpy(supply->rules_kept, talk->rules_said, MUCKLE_RULES_LEN);
        muckle_supply_say(supply, MUCKLE_SAY_RULES, &body);
    }
}

/* SKIP names no slave, and yet both nodes must allow the pair. */
static void name_partners(const struct muckle_order *order)
{
    struct muckle_supply *supply = order->supply;
    struct muckle_sae *master = order->master;
    uint64_t now = muckle_now(supply->service->loop);
    struct muckle_buffer body = { 0 };

    if (master->named.to == supply && master->named.turn > supply->namings_void &&
        now < master->named.at + NAMING_HOLDS_MS)
        return;
    master->named.to = supply;
    master->named.turn = ++supply->service->turns;
    master->named.at = now;
    MUCKLE_EACH (item, &master->pairs) {
        const struct muckle_sae *far = MUCKLE_OWNER(item, struct muckle_pair, of_own)->far;
        if (far->supply != supply)
            continue;
        if (body.len + 1 + strlen(far->id) > MUCKLE_SUPPLY_BODY_MAX)
            muckle_supply_say(supply, MUCKLE_SAY_PARTNERS, &body);
        if (body.len == 0) {
            muckle_put_int(&body, order->terms.serial, 8);
            muckle_put_sized(&body, muckle_text(master->id), 1);
        }
        muckle_put_sized(&body, muckle_text(far->id), 1);
    }
    muckle_supply_say(supply, MUCKLE_SAY_PARTNERS, &body);
}

static void put_offer(struct muckle_buffer *body, const struct muckle_terms *terms, const char *master,
                      const char *slave)
{
    muckle_put_int(body, terms->serial, 8);
    muckle_put(body, MUCKLE_ARRAY(terms->seed));
    muckle_put_int(body, terms->count, 1);
    muckle_put_int(body, terms->len, 2);
    muckle_put_sized(body, muckle_text(master), 1);
    muckle_put_sized(body, muckle_text(slave), 1);
}

uint64_t muckle_supply_ask(struct muckle_supply *supply, const char *master, const char *slave)
{
    struct muckle_terms terms = { .serial = ++supply->talk.serial, .len = MUCKLE_REQUEST_BITS_MIN / 8 };
    struct muckle_buffer body = { 0 };

    put_offer(&body, &terms, master, slave);
    muckle_supply_say(supply, MUCKLE_SAY_OFFER, &body);
    return terms.serial;
}

static void offer(struct muckle_supply *supply, struct muckle_order *order)
{
    struct muckle_terms *terms = &order->terms;
    struct muckle_buffer body = { 0 };

    if (muckle_random(terms->seed, sizeof terms->seed) != MUCKLE_OK) {
        muckle_order_fail(order, MUCKLE_REFUSAL_OTHER, NULL);
        return;
    }
    terms->serial = ++supply->talk.serial;
    order->padded = terms->count > 0 && muckle_supply_kind(supply) == MUCKLE_KEYS_PADDED;
    if (order->slave == NULL)
        name_partners(order);
    put_offer(&body, terms, order->master->id, order->slave != NULL ? order->slave->id : "");
    if (order->credential != 0)
        muckle_put_int(&body, order->credential, 8);
    muckle_supply_say(supply, order->padded ? MUCKLE_SAY_OFFER_PADS : MUCKLE_SAY_OFFER, &body);
    muckle_order_renew(order);
    muckle_order_move(order, MUCKLE_ON_OFFER);
    /* Any other order waits to be accepted, so that a refusal wastes no QKD key. */
    if (supply->talk.initiator && terms->count > 0 && !order->padded && muckle_supply_limit(supply) == 0)
        muckle_order_move(order, MUCKLE_ON_ACCEPT);
}

/* After a reload at either end. */
static void end_other_kinds(struct muckle_supply *supply)
{
    enum muckle_key_kind kind = muckle_supply_kind(supply);

    if (kind == supply->talk.kind)
        return;
    supply->talk.kind = kind;
    MUCKLE_EACH (item, &supply->orders)
        if (order_at(item)->state != MUCKLE_ORDER_UNSENT && order_at(item)->terms.count > 0)
            muckle_order_fail(order_at(item),
                              kind == MUCKLE_KEYS_NONE && !supply->talk.peer.on ? MUCKLE_REFUSAL_NO_SERVICE
                                                                                : MUCKLE_REFUSAL_KIND,
                              NULL);
}

static void advance(struct muckle_supply *supply)
{
    struct muckle_list *unsent = &supply->in_state[MUCKLE_ORDER_UNSENT];
    muckle_error why;

    announce(supply);
    end_other_kinds(supply);
    muckle_supply_say_notices(supply);
    if (muckle_supply_obstacle(supply, &why) != MUCKLE_OK) {
        while (!muckle_list_empty(unsent))
            muckle_order_fail(MUCKLE_OWNER(unsent->next, struct muckle_order, in_state), MUCKLE_REFUSAL_OTHER,
                              why.text);
        return;
    }
    if (muckle_supply_kind(supply) == MUCKLE_KEYS_NONE)
        return;
    /* An offer must not overtake a notice, which would then wipe its keys. */
    while (muckle_list_empty(&supply->unsaid) && !muckle_list_empty(unsent))
        offer(supply, MUCKLE_OWNER(unsent->next, struct muckle_order, in_state));
    muckle_supply_ask_about_pairs(supply);
    if (supply->talk.initiator)
        muckle_supply_assign(supply);
    muckle_supply_draw(supply);
    muckle_supply_say_notices(supply);
}

void muckle_supply_advance(struct muckle_supply *supply)
{
    /* While it is listed, the moves that follow do not ring the alarm for it. */
    if (!muckle_listed(&supply->stirred))
        muckle_list_append(&supply->service->stirred, &supply->stirred);
    if (supply->talk.up)
        advance(supply);
    muckle_list_remove(&supply->stirred);
}

void muckle_supply_stir(struct muckle_supply *supply)
{
    if (muckle_listed(&supply->stirred))
        return;
    muckle_list_append(&supply->service->stirred, &supply->stirred);
    muckle_alarm_ring(supply->service->alarm);
}

void muckle_supply_make_round(struct muckle_supply *supply)
{
    if (supply->sae_count == 0 || !supply->talk.up)
        return;
    struct muckle_pads_outlook outlook = { .keys = -1 };
    if (muckle_supply_needs_qkd(supply))
        outlook = supply->callbacks->outlook(supply->owner);
    /* The keys of a large order may gather at the KME, and be drawn only once they are all there. */
    if (outlook.keys > supply->stock && supply->stock >= 0 &&
        !muckle_list_empty(&supply->in_state[MUCKLE_ORDER_DRAWING]))
        supply->fed_at = muckle_now(supply->service->loop);
    supply->stock = outlook.keys;
    supply->kme_fails = outlook.failing;
    muckle_supply_doubt_refusals(supply);
    muckle_supply_advance(supply);
}

void muckle_supply_confirmed(struct muckle_supply *supply, const struct muckle_supply_stage *stage, bool initiator)
{
    struct muckle_supply_talk *talk = &supply->talk;

    if (supply->service == NULL)
        return;
    if (!talk->up)
        muckle_supply_doubt_pairs(supply);
    talk->up = true;
    talk->initiator = initiator;
    talk->stage = *stage;
    talk->stage.report = NULL;
    muckle_supply_note_qkd_ids(supply, stage->report);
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
    if (!supply->talk.peer.on && supply->sae_count > 0)
        muckle_supply_revoke(supply);
    muckle_supply_advance(supply);
}

void muckle_supply_lost(struct muckle_supply *supply)
{
    muckle_error why;

    if (!supply->talk.up)
        return;
    muckle_buffer_free(&supply->talk.names);
    free(supply->talk.qkd_ids);
    muckle_wipe(&supply->talk, sizeof supply->talk);
    muckle_supply_obstacle(supply, &why);
    MUCKLE_EACH (item, &supply->orders)
        muckle_order_move_for(order_at(item), MUCKLE_ON_LINK_LOST, MUCKLE_REFUSAL_OTHER, why.text);
    muckle_supply_notices_lost(supply);
}

void muckle_supply_revoke(struct muckle_supply *supply)
{
    size_t wiped = 0;

    if (supply->service == NULL)
        return;
    MUCKLE_EACH (item, &supply->saes)
        wiped += muckle_sae_wipe(MUCKLE_OWNER(item, struct muckle_sae, at_peer), NULL, true, 0);
    if (wiped > 0)
        muckle_log("key service: wiped the waiting keys from %s, whose SAEs are no longer accepted: %zu", supply->name,
                   wiped);
}
