/* The QKD key in each served key: the master's node draws the pads, and the slave's fetches and checks them. */
#include "engine/service/order.h"

#include <stdlib.h>

#include "crypto/library.h"
#include "engine/channel/pads.h"
#include "util/log.h"

#define FETCHING_EVERY_MS 1000
#define AT_ONCE_MAX 128 /* pads */

_Static_assert(MUCKLE_MASK_LEN == MUCKLE_CHECK_LEN && MUCKLE_PADS_MAX >= MUCKLE_REQUEST_KEYS_MAX &&
                   MUCKLE_PAD_LEN_MAX >= MUCKLE_REQUEST_BITS_MAX / 8,
               "every order can have its pads");

/* Ends the order if it gives false. */
static bool prepare(struct muckle_order *order)
{
    if ((order->pads = calloc(1, sizeof *order->pads)) == NULL) {
        muckle_order_fail(order, MUCKLE_REFUSAL_OTHER, "out of memory");
        return false;
    }
    order->pads->ask.alarm = order->supply->service->alarm;
    return true;
}

void muckle_order_drop_pads(struct muckle_order *order)
{
    if (order->pads != NULL)
        order->supply->callbacks->clear(order->pads);
    free(order->pads);
    order->pads = NULL;
}

/*
 * The KME serves draws in their order. So they go together only while they are small and it has keys for all. The rest
 * wait here, where SAEs take turns.
 */
void muckle_supply_draw(struct muckle_supply *supply)
{
    size_t most = supply->stock >= 0 && supply->stock < AT_ONCE_MAX ? (size_t)supply->stock : AT_ONCE_MAX, asked = 0;
    struct muckle_order *order;

    MUCKLE_EACH (item, &supply->in_state[MUCKLE_ORDER_DRAWING])
        asked += MUCKLE_OWNER(item, struct muckle_order, in_state)->terms.count + 1;
    while ((order = muckle_order_next(&supply->in_state[MUCKLE_ORDER_QUEUED], NULL)) != NULL &&
           (asked == 0 || asked + order->terms.count + 1 <= most)) {
        if (!prepare(order))
            continue;
        asked += order->terms.count + 1;
        order->master->turn = ++supply->service->turns;
        muckle_order_move(order, MUCKLE_ON_TURN);
        supply->callbacks->draw(supply->owner, order->terms.count, order->terms.len, order->pads);
    }
}

void muckle_order_fetch(struct muckle_order *order)
{
    struct muckle_supply *supply = order->supply;

    if (!prepare(order))
        return;
    order->deadline = muckle_now(supply->service->loop) + FETCHING_EVERY_MS;
    muckle_alarm_by(supply->service->alarm, order->deadline);
    muckle_order_move(order, MUCKLE_ON_CHECK);
    supply->callbacks->fetch(supply->owner, order->terms.count, order->terms.len, muckle_buffer_bytes(&order->names),
                             order->pads);
}

/* Makes the keys from the pads, and gives the check. */
static muckle_result use_pads(struct muckle_order *order, uint8_t check[MUCKLE_CHECK_LEN])
{
    size_t len = order->terms.len, total = order->terms.count * len;
    const uint8_t *pads = order->pads->pads.data;
    MUCKLE_PRF prf = { 0 };

    if (order->request != NULL)
        muckle_put(&order->names, muckle_buffer_bytes(&order->pads->names));
    MUCKLE_TRY(muckle_buffer_result(&order->names));
    struct muckle_reader names = muckle_reader_of(muckle_buffer_bytes(&order->names));
    MUCKLE_TRY(muckle_derive_check(check, &order->K, muckle_buffer_bytes(&order->names), muckle_bytes_at(pads, total),
                                   pads + total));
    memcpy(order->keys, pads, total);
    for (size_t i = 0; i < order->terms.count; i++)
        MUCKLE_TRY(muckle_derive_onto_pad(&prf, order->keys + i * len, len, &order->K, order->ids[i],
                                          muckle_read_sized(&names, 2)));
    return MUCKLE_OK;
}

static void send_check(struct muckle_order *order, const uint8_t check[MUCKLE_CHECK_LEN])
{
    struct muckle_supply *supply = order->supply;
    struct muckle_buffer body = { 0 };

    for (struct muckle_reader r = muckle_reader_of(muckle_buffer_bytes(&order->names)); r.left > 0;)
        supply->callbacks->say(supply->owner, MUCKLE_SAY_NAMES,
                               muckle_read(&r, muckle_min(r.left, MUCKLE_SUPPLY_BODY_MAX)));
    muckle_put_int(&body, order->terms.serial, 8);
    muckle_put(&body, muckle_bytes_at(check, MUCKLE_CHECK_LEN));
    muckle_supply_say(supply, MUCKLE_SAY_CHECK, &body);
    supply->fed_at = muckle_now(supply->service->loop);
    order->master->kept_its_turn = false;
    muckle_order_renew(order);
    muckle_order_move(order, MUCKLE_ON_CHECK);
}

/* The caller is told at the master's node, so the slave's has only its log. */
static void fail(struct muckle_order *order, enum muckle_refusal cause, const char *why)
{
    if (order->request == NULL && muckle_service_may_complain(order->supply->service))
        muckle_log("key service: refused the keys of %s at %s: %s", order->master->id, order->supply->name, why);
    muckle_order_fail(order, cause, why);
}

static void take_answer(struct muckle_order *order)
{
    muckle_error why = order->pads->ask.err;
    uint8_t check[MUCKLE_CHECK_LEN];

    if (why.code != MUCKLE_OK) {
        muckle_error_prefix(&why, "no QKD keys for peer %s", order->supply->name);
        fail(order, MUCKLE_REFUSAL_KME, why.text);
        return;
    }
    muckle_result result = use_pads(order, check);
    muckle_order_drop_pads(order);
    muckle_wipe_openssl_stack();
    if (result != MUCKLE_OK)
        fail(order, MUCKLE_REFUSAL_OTHER, "out of memory");
    else if (order->request != NULL)
        send_check(order, check);
    else if (!muckle_equal(MUCKLE_ARRAY(check), MUCKLE_ARRAY(order->check)))
        fail(order, MUCKLE_REFUSAL_CHECK, "the two KMEs gave different QKD keys under one ID");
    else
        muckle_order_hold(order);
    muckle_wipe(check, sizeof check);
}

void muckle_order_look_at_pads(struct muckle_order *order)
{
    struct muckle_supply *supply = order->supply;
    struct muckle_alarm *alarm = supply->service->alarm;

    if (order->pads == NULL)
        return;
    if (order->pads->ask.answered) {
        take_answer(order);
    } else if (order->request != NULL) {
        supply->fed_at = order->pads->fed_at > supply->fed_at ? order->pads->fed_at : supply->fed_at;
    } else if (muckle_alarm_due(alarm, order->deadline)) {
        /* Our KME's own timeout limits the fetch, and the peer is to wait that long. */
        muckle_supply_say_serial(supply, MUCKLE_SAY_FETCHING, order->terms.serial);
        order->deadline = muckle_now(supply->service->loop) + FETCHING_EVERY_MS;
        muckle_alarm_by(alarm, order->deadline);
    }
}
