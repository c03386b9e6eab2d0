#include "engine/service/order.h"

#include "crypto/library.h"

static size_t size_of(const struct muckle_terms *terms)
{
    return sizeof(struct muckle_order) + terms->count * (sizeof(uint64_t) + MUCKLE_UUID_LEN + terms->len);
}

void muckle_supply_say(struct muckle_supply *supply, enum muckle_supply_message type, struct muckle_buffer *body)
{
    if (!body->failed && supply->talk.up)
        supply->callbacks->say(supply->owner, type, muckle_buffer_bytes(body));
    muckle_buffer_free(body);
}

void muckle_supply_refuse(struct muckle_supply *supply, uint64_t serial, enum muckle_refusal cause)
{
    struct muckle_buffer body = { 0 };

    muckle_put_int(&body, serial, 8);
    muckle_put_int(&body, cause, 1);
    muckle_supply_say(supply, MUCKLE_SAY_REFUSED, &body);
}

struct muckle_order *muckle_order_new(struct muckle_supply *supply, struct muckle_sae *master, struct muckle_sae *slave,
                                      const struct muckle_terms *terms)
{
    struct muckle_order *order = muckle_alloc(size_of(terms));

    if (order == NULL)
        return NULL;
    *order = (struct muckle_order){ .supply = supply, .master = master, .slave = slave, .terms = *terms };
    order->bases = (void *)(order + 1);
    order->ids = (void *)(order->bases + terms->count);
    order->keys = (uint8_t *)(order->ids + terms->count);
    if (master->supply != NULL) {
        master->promised += terms->count;
        supply->far_orders++;
    }
    return order;
}

void muckle_order_free(struct muckle_order *order)
{
    muckle_list_remove(&order->link);
    muckle_list_remove(&order->queue_link);
    muckle_list_remove(&order->own_link);
    if (order->master->supply != NULL) {
        order->master->promised -= order->terms.count;
        order->supply->far_orders--;
    }
    muckle_release(order, size_of(&order->terms));
}

void muckle_order_cancel(struct muckle_order *order)
{
    struct muckle_buffer body = { 0 };

    if (!order->sent || order->terms.count == 0)
        return;
    muckle_put_int(&body, order->terms.serial, 8);
    muckle_put(&body, MUCKLE_ARRAY(order->terms.seed));
    muckle_put_int(&body, order->terms.count, 1);
    muckle_supply_say(order->supply, MUCKLE_SAY_CANCEL, &body);
}

void muckle_order_refuse(struct muckle_order *order, enum muckle_refusal cause)
{
    if (order->request != NULL) {
        muckle_order_cancel(order);
        muckle_order_give_refusal(order, cause);
    } else {
        muckle_supply_refuse(order->supply, order->terms.serial, cause);
        muckle_order_free(order);
    }
}

static muckle_result derive(struct muckle_order *order, size_t count)
{
    const char *own = order->supply->service->settings->node->name, *peer = order->supply->name;
    struct muckle_terms terms = order->terms;
    MUCKLE_PRF prf = { 0 };

    terms.master_node = order->request != NULL ? own : peer;
    terms.slave_node = order->request != NULL ? peer : own;
    terms.master = order->master->id;
    terms.slave = order->slave != NULL ? order->slave->id : "";
    for (size_t i = order->derived; i < order->derived + count; i++) {
        order->bases[i] = muckle_supply_use_basis(order->supply);
        MUCKLE_TRY(muckle_derive_id(order->ids[i], terms.seed, i));
        MUCKLE_TRY(muckle_derive_key(&prf, order->keys + i * terms.len, &order->supply->talk.stage.secret, &terms,
                                     order->ids[i]));
    }
    order->derived += count;
    return MUCKLE_OK;
}

/* All or none. */
static bool hold(const struct muckle_order *order)
{
    struct muckle_service *service = order->supply->service;
    struct muckle_waiting_key head = { .master = &order->master->party,
                                       .slave = order->slave != NULL ? &order->slave->party : NULL,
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

void muckle_order_fill(struct muckle_order *order, size_t count)
{
    const struct muckle_service *service = order->supply->service;
    struct muckle_buffer body = { 0 };
    muckle_result result = derive(order, count);
    bool complete = order->derived == order->terms.count;

    muckle_wipe_openssl_stack();
    order->supply->talk.used += count;
    /* To give up while stages still come would waste the QKD keys of those so far. */
    if (muckle_supply_limit(order->supply) != 0)
        MUCKLE_EACH (item, &order->supply->open)
            MUCKLE_OWNER(item, struct muckle_order, link)->deadline =
                muckle_now(service->loop) + service->settings->key_service->timeout;
    if (complete)
        muckle_list_remove(&order->queue_link);
    if (result != MUCKLE_OK || (complete && order->request == NULL && !hold(order))) {
        muckle_order_refuse(order, MUCKLE_REFUSAL_OTHER);
    } else if (complete && order->request == NULL) {
        muckle_put_int(&body, order->terms.serial, 8);
        muckle_supply_say(order->supply, MUCKLE_SAY_HELD, &body);
        muckle_order_free(order);
    }
}
