/* Which order gets which stage, and what it takes from it. */
#include "engine/service/order.h"

#include "crypto/library.h"

/* All or none. */
static bool add_keys(const struct muckle_order *order)
{
    struct muckle_service *service = order->supply->service;
    struct muckle_waiting_key head = { .master = &order->master->party,
                                       .slave = order->slave != NULL ? &order->slave->party : NULL,
                                       .pile = order->pair != NULL ? &order->pair->pile : &order->master->unnamed,
                                       .drawn_at = muckle_now(service->loop),
                                       .trust = { .run = order->supply->peer_run, .credential = order->credential } };
    size_t len = order->terms.len, held = 0;

    for (; held < order->terms.count; held++) {
        head.trust.basis = order->bases[held];
        memcpy(head.id, order->ids[held], sizeof head.id);
        if (!muckle_waiting_add(&service->waiting, &head, muckle_bytes_at(order->keys + held * len, len)))
            break;
    }
    for (size_t i = 0; held < order->terms.count && i < held; i++)
        muckle_waiting_remove(&service->waiting, muckle_waiting_find(&service->waiting, order->ids[i]));
    muckle_alarm_by(service->alarm, head.drawn_at + service->settings->key_service->key_lifetime);
    return held == order->terms.count;
}

void muckle_order_hold(struct muckle_order *order)
{
    if (!add_keys(order)) {
        muckle_order_fail(order, MUCKLE_REFUSAL_OTHER, NULL);
        return;
    }
    muckle_log_order(order);
    muckle_supply_say_serial(order->supply, MUCKLE_SAY_HELD, order->terms.serial);
    muckle_order_move(order, MUCKLE_ON_HOLD);
}

static muckle_result derive(struct muckle_order *order, size_t count)
{
    const char *own = order->supply->service->settings->node->name, *peer = order->supply->name;
    const struct muckle_key *S = &order->supply->talk.stage.secret;
    struct muckle_terms terms = order->terms;
    MUCKLE_PRF prf = { 0 };

    terms.master_node = order->request != NULL ? own : peer;
    terms.slave_node = order->request != NULL ? peer : own;
    terms.master = order->master->id;
    terms.slave = order->slave != NULL ? order->slave->id : "";
    for (size_t i = order->assigned; i < order->assigned + count; i++) {
        order->bases[i] = muckle_supply_use_basis(order->supply);
        MUCKLE_TRY(muckle_derive_id(order->ids[i], terms.seed, i));
        if (!order->padded)
            MUCKLE_TRY(muckle_derive_key(&prf, order->keys + i * terms.len, S, &terms, order->ids[i]));
    }
    if (order->padded)
        MUCKLE_TRY(muckle_derive_order_secret(&order->K, S, &terms));
    order->assigned += count;
    muckle_order_note_stage(order, count);
    return muckle_buffer_result(&order->stages);
}

void muckle_order_take_stage(struct muckle_order *order, size_t count)
{
    struct muckle_supply *supply = order->supply;
    muckle_result result = derive(order, order->padded ? order->terms.count : count);

    muckle_wipe_openssl_stack();
    supply->talk.used += count;
    if (muckle_supply_limit(supply) != 0)
        supply->fed_at = muckle_now(supply->service->loop);
    if (result != MUCKLE_OK) {
        muckle_order_fail(order, MUCKLE_REFUSAL_OTHER, NULL);
    } else if (order->padded) {
        muckle_order_move(order, MUCKLE_ON_SECRET);
    } else if (order->assigned == order->terms.count && order->request == NULL) {
        muckle_order_hold(order);
    } else if (order->assigned == order->terms.count) {
        muckle_order_renew(order);
        muckle_order_move(order, MUCKLE_ON_KEYS);
    }
}

/* The initiator alone hands out its stages, so the two ends never spend one twice, nor differ on which is meant. */
void muckle_supply_assign(struct muckle_supply *supply)
{
    struct muckle_list *own = &supply->in_state[MUCKLE_ORDER_STAGING], *far = &supply->in_state[MUCKLE_ORDER_RESERVED];
    struct muckle_supply_talk *talk = &supply->talk;
    uint64_t limit = muckle_supply_limit(supply);

    for (struct muckle_order *order;
         (limit == 0 || talk->used < limit) && (order = muckle_order_next(own, far)) != NULL;) {
        size_t count = order->padded ? 0 : order->terms.count - order->assigned;
        struct muckle_buffer body = { 0 };

        if (limit != 0 && count > limit - talk->used)
            count = (size_t)(limit - talk->used);
        muckle_put_int(&body, order->terms.serial, 8);
        muckle_put_int(&body, order->request == NULL, 1);
        muckle_put(&body, MUCKLE_ARRAY(talk->stage.id));
        muckle_put_int(&body, count, 1);
        muckle_supply_say(supply, MUCKLE_SAY_ASSIGN, &body);
        if (!order->padded)
            order->master->turn = ++supply->service->turns;
        muckle_order_take_stage(order, count);
    }
    if (limit != 0 && talk->used >= limit && !talk->wants_stage) {
        talk->wants_stage = true;
        supply->callbacks->want_stage(supply->owner);
    }
}
