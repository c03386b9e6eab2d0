/* The life of an order, as one table. Nothing else changes an order's state, or ends it. */
#include "engine/service/order.h"

/* What a move does besides. */
enum {
    CANCEL = 1 << 0,  /* tells the slave's node to end the order, or to wipe its keys */
    REFUSE = 1 << 1,  /* tells the master's node why there are no keys */
    ANSWER = 1 << 2,  /* tells the caller */
    REWIND = 1 << 3,  /* forgets its stages, for a new offer on the next connection */
    ABANDON = 1 << 4, /* counts it as one that nobody waited for */
    WASTE = 1 << 5,   /* counts its pads as spent for nothing */
};

#define RELINK_MS 500 /* an order outlasts the moment in which one connection replaces another */
#define ON(event, state, ...) [MUCKLE_ON_##event] = { MUCKLE_ORDER_##state, __VA_ARGS__ }

/* The ends of an order that was offered and has spent no pad. */
#define UNSPENT                                                                                              \
    ON(PEER_ENDS, ENDED, ANSWER), ON(FAILURE, ENDED, CANCEL | ANSWER), ON(HANG_UP, ENDED, CANCEL | ABANDON), \
        ON(LINK_LOST, UNSENT, CANCEL | REWIND)
/* The ends of an order of the peer's, whose keys do not wait yet. */
#define UNHELD ON(PEER_ENDS, ENDED, 0), ON(FAILURE, ENDED, REFUSE), ON(LINK_LOST, ENDED, 0)

/* An event that a state does not list changes nothing. */
static const struct move {
    enum muckle_order_state to;
    unsigned does;
} moves[MUCKLE_ORDER_STATES][MUCKLE_ORDER_EVENTS] = {
    /* clang-format off */
    [MUCKLE_ORDER_UNSENT]    = { ON(OFFER, OFFERED, 0), ON(FAILURE, ENDED, ANSWER), ON(HANG_UP, ENDED, ABANDON) },
    [MUCKLE_ORDER_OFFERED]   = { ON(ACCEPT, STAGING, 0), ON(ARRIVAL, ENDED, 0), UNSPENT },
    [MUCKLE_ORDER_STAGING]   = { ON(KEYS, DERIVED, 0), ON(SECRET, QUEUED, 0), UNSPENT },
    [MUCKLE_ORDER_DERIVED]   = { ON(HOLD, DELIVERED, 0), UNSPENT },
    [MUCKLE_ORDER_QUEUED]    = { ON(TURN, DRAWING, 0), UNSPENT },
    [MUCKLE_ORDER_DRAWING]   = { ON(CHECK, CHECKED, 0), UNSPENT },
    /* It is never offered again: that would cost its pads a second time. */
    [MUCKLE_ORDER_CHECKED]   = { ON(HOLD, DELIVERED, 0),
                                 ON(PEER_ENDS, ENDED, ANSWER | WASTE),
                                 ON(FAILURE, ENDED, CANCEL | ANSWER | WASTE),
                                 ON(HANG_UP, ENDED, CANCEL | ABANDON | WASTE),
                                 ON(LINK_LOST, ENDED, CANCEL | ANSWER | WASTE) },
    [MUCKLE_ORDER_DELIVERED] = { ON(ARRIVAL, ENDED, 0), ON(HANG_UP, ENDED, CANCEL | ABANDON | WASTE) },

    [MUCKLE_ORDER_RESERVED]  = { ON(HOLD, ENDED, 0), ON(SECRET, ASSIGNED, 0), UNHELD },
    [MUCKLE_ORDER_ASSIGNED]  = { ON(CHECK, FETCHING, 0), UNHELD },
    [MUCKLE_ORDER_FETCHING]  = { ON(HOLD, ENDED, 0), UNHELD },
    /* clang-format on */
};

static size_t size_of(const struct muckle_terms *terms)
{
    return sizeof(struct muckle_order) + terms->count * (sizeof(uint64_t) + MUCKLE_UUID_LEN + terms->len);
}

static void promise(const struct muckle_order *order, int sign)
{
    if (order->request != NULL)
        return;
    order->supply->far_orders += (size_t)sign;
    order->master->promised += (size_t)sign * order->terms.count;
    if (order->pair != NULL)
        order->pair->promised += (size_t)sign * order->terms.count;
}

static void enter(struct muckle_order *order, enum muckle_order_state state)
{
    order->state = state;
    muckle_list_remove(&order->in_state);
    muckle_list_append(&order->supply->in_state[state], &order->in_state);
}

struct muckle_order *muckle_order_new(struct muckle_supply *supply, struct muckle_sae *master, struct muckle_sae *slave,
                                      const struct muckle_terms *terms, struct muckle_key_request *request)
{
    struct muckle_order *order = muckle_alloc(size_of(terms));

    if (order == NULL)
        return NULL;
    *order = (struct muckle_order){ .supply = supply, .master = master, .slave = slave, .request = request };
    order->pair = request != NULL ? muckle_pair_find(supply->service, master, slave)
                                  : muckle_pair_find(supply->service, slave, master);
    order->terms = *terms;
    order->placed_at = muckle_now(supply->service->loop);
    order->bases = (void *)(order + 1);
    order->ids = (void *)(order->bases + terms->count);
    order->keys = (uint8_t *)(order->ids + terms->count);
    promise(order, 1);
    muckle_list_append(&supply->orders, &order->in_supply);
    muckle_list_append(&supply->service->orders, &order->in_service);
    enter(order, request != NULL ? MUCKLE_ORDER_UNSENT : MUCKLE_ORDER_RESERVED);
    return order;
}

static void wipe(struct muckle_order *order)
{
    muckle_order_drop_pads(order);
    muckle_key_wipe(&order->K);
    muckle_wipe(order->keys, order->terms.count * order->terms.len);
    muckle_buffer_free(&order->stages);
    muckle_buffer_free(&order->names);
    order->assigned = 0;
}

/* From here on neither a reload nor the link has a say in it. */
static void close_order(struct muckle_order *order)
{
    wipe(order);
    promise(order, -1);
    muckle_list_remove(&order->in_supply);
    muckle_list_remove(&order->in_service);
    order->master = order->slave = NULL;
    order->pair = NULL;
}

static void cancel(const struct muckle_order *order)
{
    MUCKLE_BUFFER body = { 0 };

    if (order->terms.count == 0)
        return;
    /* A delivered order has ended at the peer, and its serial may be of an earlier connection. */
    muckle_put_int(&body, order->state == MUCKLE_ORDER_DELIVERED ? 0 : order->terms.serial, 8);
    muckle_put(&body, MUCKLE_ARRAY(order->terms.seed));
    muckle_put_int(&body, order->terms.count, 1);
    muckle_supply_notify(order->supply, MUCKLE_SAY_CANCEL, &body);
}

bool muckle_order_takes(const struct muckle_order *order, enum muckle_order_event event)
{
    return moves[order->state][event].to != MUCKLE_ORDER_NO_STATE;
}

void muckle_order_move_for(struct muckle_order *order, enum muckle_order_event event, enum muckle_refusal cause,
                           const char *why)
{
    struct muckle_service *service = order->supply->service;
    struct move move = moves[order->state][event];

    if (move.to == MUCKLE_ORDER_NO_STATE)
        return;
    muckle_supply_stir(order->supply);
    if (move.does & CANCEL)
        cancel(order);
    if (move.does & REFUSE)
        muckle_supply_refuse(order->supply, order->terms.serial, cause);
    if (move.does & ANSWER)
        muckle_order_give_refusal(order, cause, why);
    if (move.does & REWIND) {
        wipe(order);
        order->deadline = muckle_now(service->loop) + RELINK_MS;
        muckle_alarm_by(service->alarm, order->deadline);
    }
    service->abandoned += (move.does & ABANDON) && order->terms.count > 0;
    service->wasted += (move.does & WASTE) && order->padded ? order->terms.count + 1 : 0;
    if (move.to == MUCKLE_ORDER_ENDED || move.to == MUCKLE_ORDER_DELIVERED)
        close_order(order);
    if (move.to != MUCKLE_ORDER_ENDED) {
        enter(order, move.to);
        return;
    }
    muckle_list_remove(&order->in_state);
    muckle_release(order, size_of(&order->terms));
}

void muckle_order_renew(struct muckle_order *order)
{
    const struct muckle_service *service = order->supply->service;

    order->deadline = muckle_now(service->loop) + service->settings->key_service->timeout;
    muckle_alarm_by(service->alarm, order->deadline);
}

/* To leave a begun order would waste its stages. After it comes the oldest of the SAE that has waited longest. */
struct muckle_order *muckle_order_next(struct muckle_list *first, struct muckle_list *second)
{
    struct muckle_list *lists[] = { first, second };
    struct muckle_order *next = NULL;

    for (size_t i = 0; i < MUCKLE_COUNT(lists) && lists[i] != NULL; i++) {
        MUCKLE_EACH (item, lists[i]) {
            struct muckle_order *order = MUCKLE_OWNER(item, struct muckle_order, in_state);
            if (!order->padded && order->assigned > 0)
                return order;
            if (next == NULL || order->master->turn < next->master->turn)
                next = order;
        }
    }
    return next;
}
