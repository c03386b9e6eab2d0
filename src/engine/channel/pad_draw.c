/*
 * Draws keys into each network's reservoir until the first order can be filled from all of them. A key cannot go back,
 * so none is drawn until every network looks able to give its part.
 */
#include "engine/channel/pad_parts.h"

#include <inttypes.h>
#include <stdlib.h>

#include "qkd/reply.h"

#define PLAIN MUCKLE_QKD_KEY_LEN
#define KEY_AGE_MS 60000 /* the far KME forgets a key that nobody fetches */
#define COUNT_AGE_MS 1000
#define POLL_MS 100
#define RETRY_MS 250
#define RESERVE_PER_PEER 4 /* by default a key outlives three stages */

struct key {
    struct muckle_list link;
    uint64_t drawn_at;
    size_t len;
    muckle_qkd_id id;
    uint8_t bytes[];
};

struct muckle_pad_request {
    struct muckle_kme_call call;
    struct muckle_pad_reservoir *reservoir;
    size_t len, size;
    muckle_qkd_id ids[]; /* and behind them the keys */
};

/* What an order still lacks from one network. */
struct lack {
    size_t number, len; /* to ask for next */
    int64_t in_all;     /* in keys of 256 bits */
};

static uint64_t now_of(const struct muckle_pad_reservoir *reservoir)
{
    return muckle_node_now(reservoir->store->remote->node);
}

static size_t plain_keys_in(size_t len)
{
    return (len + PLAIN - 1) / PLAIN;
}

static void drop_key(struct key *key)
{
    muckle_list_remove(&key->link);
    muckle_release(key, sizeof *key + key->len);
}

static struct key *oldest_key(const struct muckle_pad_reservoir *reservoir, size_t len)
{
    MUCKLE_EACH (item, &reservoir->keys)
        if (MUCKLE_OWNER(item, struct key, link)->len == len)
            return MUCKLE_OWNER(item, struct key, link);
    return NULL;
}

static size_t count_keys(const struct muckle_pad_reservoir *reservoir, size_t len)
{
    size_t count = 0;

    MUCKLE_EACH (item, &reservoir->keys)
        count += MUCKLE_OWNER(item, struct key, link)->len == len;
    return count;
}

static bool gives_size(const struct muckle_pad_reservoir *reservoir, size_t len)
{
    const struct muckle_stock *stock = &reservoir->network->stock;
    int64_t bits = 8 * (int64_t)len;

    return now_of(reservoir) >= reservoir->plain_until && bits >= stock->min_bits &&
           (stock->max_bits <= 0 || bits <= stock->max_bits);
}

static struct lack lack_of(const struct muckle_pad_reservoir *reservoir, const struct muckle_pads_ask *ask)
{
    size_t len = muckle_pad_key_len(ask->len), each = plain_keys_in(ask->len), plain = count_keys(reservoir, PLAIN);
    size_t pads = ask->count - (len != PLAIN ? muckle_min(ask->count, count_keys(reservoir, len)) : 0);
    size_t needed = pads * each + 1; /* with the mask */

    if (plain >= needed)
        return (struct lack){ 0 };
    pads -= plain > 0 ? (plain - 1) / each : 0;
    if (len != PLAIN && pads > 0 && gives_size(reservoir, len))
        return (struct lack){ pads, len, (int64_t)(plain_keys_in(pads * len) + (plain == 0)) };
    return (struct lack){ needed - plain, PLAIN, (int64_t)(needed - plain) };
}

/* Any of a KME's peers may share its QKD link. */
static int64_t reserve_of(const struct muckle_network_state *network, const struct muckle_kme_settings *kme)
{
    int64_t reserve = RESERVE_PER_PEER * (int64_t)kme->peer_count, half = network->stock.capacity / 2;

    return network->stock.capacity > 0 && reserve > half ? half : reserve;
}

/* Where the count does not protect the reserve, a stage that is due gets the next keys that the link makes. */
static bool stage_goes_first(const struct muckle_network_state *network)
{
    uint64_t rekey = network->remote->settings->rekey;
    bool ran_dry = network->empty_at != 0 && network->empty_at + rekey >= network->stage_key_at;
    bool is_due = network->stage_key_at != 0 && muckle_node_now(network->remote->node) >= network->stage_key_at + rekey;

    return ran_dry && (network->stage_draws > 0 || is_due);
}

/* From a count that has just come. */
static int64_t credit_for(const struct muckle_pad_reservoir *reservoir, struct lack lack, int64_t reserve)
{
    const struct muckle_stock *stock = &reservoir->network->stock;
    int64_t room = stock->keys - reserve, most = stock->capacity - reserve, one = (int64_t)plain_keys_in(lack.len);
    /* What the KME's store cannot hold at once is drawn in parts. */
    int64_t least = stock->capacity < stock->keys || stock->capacity <= 0 || lack.in_all <= most ? lack.in_all
                    : most / 2 > one                                                             ? most / 2
                                                                                                 : one;

    /* Half, since the routers at the far end draw from the same stock. */
    if (room >= least)
        return room / 2 > least ? room / 2 : least;
    if (stock->trust == MUCKLE_COUNT_LIVE)
        return 0;
    /* Either request shows whether the count is true, and then costs one key at the most. */
    size_t batch = muckle_pad_batch(reservoir->network, &reservoir->draw_batch, lack.number);
    bool is_more = (int64_t)(batch * lack.len / PLAIN) > stock->keys;
    return stock->trust == MUCKLE_COUNT_CONSTANT ? lack.in_all
           : is_more                             ? (int64_t)plain_keys_in(batch * lack.len)
                                                 : one;
}

/* False if the network must wait, in which case something will ring the store. */
static bool may_draw(struct muckle_pad_reservoir *reservoir, struct lack lack, const struct muckle_kme_settings *kme)
{
    struct muckle_network_state *network = reservoir->network;
    const struct muckle_stock *stock = &network->stock;
    struct muckle_alarm *alarm = reservoir->store->alarm;
    uint64_t now = now_of(reservoir), age = now - stock->heard_at;
    bool counts = stock->known && stock->keys >= 0;

    if (!muckle_alarm_due(alarm, reservoir->retry_at))
        return false;
    if (stage_goes_first(network) && network->health != MUCKLE_NETWORK_DOWN) {
        muckle_alarm_by(alarm, now + POLL_MS);
        return false;
    }
    /* What is left of an earlier order's credit must not begin an order that it cannot finish. */
    if (counts && age < COUNT_AGE_MS &&
        reservoir->credit >= (reservoir->in_parts ? (int64_t)plain_keys_in(lack.len) : lack.in_all))
        return true;
    reservoir->credit = 0;
    /* A status that has worked and now fails is asked for again soon, since the reserve rests on it. */
    uint64_t lasts = counts || (stock->ever_known && !stock->known) ? POLL_MS : MUCKLE_LEARNT_MS;
    if (stock->heard_at == 0 || age >= lasts || (counts && (stock->drawn_since || network->asking != NULL))) {
        muckle_network_ask_stock(network);
        if (network->asking != NULL)
            return false;
        counts = false;
    }
    reservoir->credit = counts ? credit_for(reservoir, lack, reserve_of(network, kme)) : lack.in_all;
    reservoir->in_parts = reservoir->credit < lack.in_all;
    if (reservoir->credit == 0)
        muckle_alarm_by(alarm, stock->heard_at + POLL_MS);
    return reservoir->credit > 0;
}

static void end_request(struct muckle_pad_reservoir *reservoir)
{
    struct muckle_pad_request *request = reservoir->request;

    if (request == NULL)
        return;
    muckle_kme_call_cancel(&request->call);
    muckle_release(request, request->size);
    reservoir->request = NULL;
}

static muckle_result keep_keys(struct muckle_pad_reservoir *reservoir, const struct muckle_qkd_query *query,
                               muckle_error *err)
{
    for (size_t i = 0; i < query->number; i++) {
        struct key *key = muckle_alloc(sizeof *key + query->key_len);
        if (key == NULL)
            return muckle_explain(err, MUCKLE_ERR_MEMORY);
        key->drawn_at = now_of(reservoir);
        key->len = query->key_len;
        memcpy(key->id, query->ids[i], sizeof key->id);
        memcpy(key->bytes, query->keys + i * key->len, key->len);
        muckle_list_append(&reservoir->keys, &key->link);
    }
    if (!muckle_list_empty(&reservoir->store->draws))
        MUCKLE_OWNER(reservoir->store->draws.next, struct muckle_pads_ask, ask.link)->fed_at = now_of(reservoir);
    reservoir->credit -= (int64_t)plain_keys_in(query->number * query->key_len);
    if (query->key_len != reservoir->request->len)
        reservoir->plain_until = now_of(reservoir) + MUCKLE_LEARNT_MS;
    return MUCKLE_OK;
}

/* True if a smaller or later request may succeed. */
static bool learn(struct muckle_pad_reservoir *reservoir, const struct muckle_qkd_query *query)
{
    const struct muckle_stock *stock = &reservoir->network->stock;
    uint64_t now = now_of(reservoir);
    bool too_much = muckle_pad_may_be_too_much(query);
    bool foretold = stock->known && stock->keys > 0 && (int64_t)(query->number * query->key_len / PLAIN) > stock->keys;

    if (!too_much && !query->met_empty && query->http_status != 408 && query->http_status != 429)
        return false;
    reservoir->credit = 0;
    if (foretold && stock->trust == MUCKLE_COUNT_UNPROVEN && (!too_much || stock->batch > 0)) {
        reservoir->retry_at = now + RETRY_MS;
    } else if (too_much && query->key_len != PLAIN) {
        reservoir->plain_until = now + MUCKLE_LEARNT_MS;
    } else if (too_much && query->number > 1) {
        reservoir->draw_batch = (struct muckle_learnt){ query->number / 2, now + MUCKLE_LEARNT_MS };
    } else if (too_much && !query->met_empty) {
        return false;
    } else {
        /* With no count to go by, the KME's store may be smaller than the request. */
        if (stock->trust != MUCKLE_COUNT_LIVE && query->number > 1)
            reservoir->draw_batch = (struct muckle_learnt){ query->number / 2, now + COUNT_AGE_MS };
        reservoir->retry_at = now + RETRY_MS;
    }
    return true;
}

static void on_keys(struct muckle_kme_call *call, const muckle_error *failure)
{
    struct muckle_pad_reservoir *reservoir = MUCKLE_OWNER(call, struct muckle_pad_request, call)->reservoir;
    struct muckle_pad_store *store = reservoir->store;
    muckle_error err;

    if (failure == NULL && keep_keys(reservoir, &call->query, &err) != MUCKLE_OK)
        failure = &err;
    else if (failure != NULL && learn(reservoir, &call->query))
        failure = NULL;
    if (failure != NULL && !muckle_list_empty(&store->draws))
        muckle_pads_answer(MUCKLE_OWNER(store->draws.next, struct muckle_pads_ask, ask.link), failure);
    end_request(reservoir);
    muckle_alarm_ring(store->alarm);
}

/* The request belongs to the reservoir, so that its keys are kept if the order is withdrawn meanwhile. */
static muckle_result request_keys(struct muckle_pad_reservoir *reservoir, size_t index, struct lack lack,
                                  muckle_error *err)
{
    size_t allowed = (size_t)reservoir->credit * PLAIN / lack.len;
    size_t number = muckle_pad_batch(reservoir->network, &reservoir->draw_batch, muckle_min(lack.number, allowed));
    size_t size = sizeof *reservoir->request + number * (sizeof(muckle_qkd_id) + plain_keys_in(lack.len) * PLAIN);
    struct muckle_pad_request *request = reservoir->request = muckle_alloc(size);

    if (request == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    request->reservoir = reservoir;
    request->len = lack.len;
    request->size = size;
    request->call = (struct muckle_kme_call){ .lane = MUCKLE_FOR_PADS, .done = on_keys };
    request->call.query = (struct muckle_qkd_query){ .call = MUCKLE_QKD_ENC_KEYS,
                                                     .number = number,
                                                     .key_len = lack.len,
                                                     .ids = request->ids,
                                                     .keys = (uint8_t *)(request->ids + number),
                                                     .lenient = true,
                                                     .once = true };
    muckle_result result = muckle_kme_call_start(&request->call, reservoir->store->remote, index, err);
    if (result != MUCKLE_OK)
        end_request(reservoir);
    return result;
}

static void take_part(struct muckle_pad_reservoir *reservoir, uint8_t *pad, size_t len, struct muckle_buffer *name)
{
    size_t key_len = oldest_key(reservoir, muckle_pad_key_len(len)) != NULL ? muckle_pad_key_len(len) : PLAIN;
    struct key *key;

    muckle_put_int(name, key_len, 2);
    for (size_t at = 0; at < len && (key = oldest_key(reservoir, key_len)) != NULL; at += key_len) {
        muckle_pad_mix(pad + at, key->bytes, muckle_min(key_len, len - at));
        muckle_put_sized(name, muckle_text(key->id), 1);
        drop_key(key);
    }
}

static muckle_result fill(struct muckle_pads_ask *ask, struct muckle_pad_reservoir *const *reservoirs,
                          muckle_error *err)
{
    const struct muckle_peer_settings *peer = ask->remote->settings;

    for (size_t i = 0; i <= ask->count; i++) {
        MUCKLE_BUFFER name = { 0 };
        for (size_t k = 0; k < MUCKLE_NETWORKS_MAX && reservoirs[k] != NULL; k++) {
            muckle_put_sized(&name, muckle_text(muckle_pad_network_name(peer, k)), 1);
            take_part(reservoirs[k], ask->pads.data + i * ask->len, muckle_pad_len(ask, i), &name);
        }
        MUCKLE_TRY(muckle_explain(err, muckle_buffer_result(&name)));
        muckle_put_sized(&ask->names, muckle_buffer_bytes(&name), 2);
    }
    return muckle_explain(err, muckle_buffer_result(&ask->names));
}

/* Sets `filled`, fails, or leaves the order waiting. */
static muckle_result advance(struct muckle_pad_store *store, struct muckle_pads_ask *ask, bool *filled,
                             muckle_error *err)
{
    const struct muckle_peer_settings *peer = store->remote->settings;
    struct muckle_pad_reservoir *reservoirs[MUCKLE_NETWORKS_MAX] = { 0 };
    struct lack lacks[MUCKLE_NETWORKS_MAX];
    size_t count = 0, doubted = MUCKLE_NETWORKS_MAX;
    bool lacking = false, ready = true;

    do {
        struct muckle_pad_reservoir *reservoir = reservoirs[count] = muckle_pad_reservoir(store, count, err);
        if (reservoir == NULL)
            return err->code;
        lacks[count] = lack_of(reservoir, ask);
        if (lacks[count].number == 0)
            continue;
        lacking = true;
        if (reservoir->request == NULL)
            ready &= may_draw(reservoir, lacks[count], peer->networks[count].kme);
        if (muckle_network_is_troubled(reservoir->network))
            doubted = count;
    } while (++count < peer->network_count);
    *filled = !lacking;
    if (!lacking)
        return fill(ask, reservoirs, err);
    /* A network that failed last time goes first, and alone. */
    for (size_t i = 0; ready && i < count; i++)
        if (lacks[i].number > 0 && reservoirs[i]->request == NULL && (doubted == MUCKLE_NETWORKS_MAX || doubted == i))
            MUCKLE_TRY(request_keys(reservoirs[i], i, lacks[i], err));
    return MUCKLE_OK;
}

static void drop_old_keys_of(struct muckle_pad_reservoir *reservoir)
{
    MUCKLE_EACH (item, &reservoir->keys) {
        struct key *key = MUCKLE_OWNER(item, struct key, link);
        if (!muckle_alarm_due(reservoir->store->alarm, key->drawn_at + KEY_AGE_MS))
            break;
        drop_key(key);
    }
}

/* An order that has begun keeps its keys, or on a slow link it would lose them as fast as they come. */
static void drop_old_keys(struct muckle_pad_store *store)
{
    if (muckle_list_empty(&store->draws) ||
        MUCKLE_OWNER(store->draws.next, struct muckle_pads_ask, ask.link)->fed_at == 0)
        MUCKLE_EACH (item, &store->reservoirs)
            drop_old_keys_of(MUCKLE_OWNER(item, struct muckle_pad_reservoir, link));
}

void muckle_pad_draws_run(struct muckle_pad_store *store)
{
    muckle_error err;

    drop_old_keys(store);
    MUCKLE_EACH (item, &store->draws) {
        struct muckle_pads_ask *ask = MUCKLE_OWNER(item, struct muckle_pads_ask, ask.link);
        bool filled = false;
        if (advance(store, ask, &filled, &err) != MUCKLE_OK)
            muckle_pads_answer(ask, &err);
        else if (filled)
            muckle_pads_answer(ask, NULL);
        else
            break;
        drop_old_keys(store);
    }
}

void muckle_pad_reservoir_free(struct muckle_pad_reservoir *reservoir)
{
    end_request(reservoir);
    MUCKLE_EACH (item, &reservoir->keys)
        drop_key(MUCKLE_OWNER(item, struct key, link));
    free(reservoir);
}

/* Of 256 bits, above the reserve or in the reservoir; -1 if the KME does not say. */
static int64_t keys_for_pads(const struct muckle_network_state *network, const struct muckle_kme_settings *kme)
{
    const struct muckle_stock *stock = &network->stock;
    const struct muckle_pad_store *store = network->remote->pads;
    int64_t keys = stock->keys > reserve_of(network, kme) ? stock->keys - reserve_of(network, kme) : 0;

    if (!stock->known || stock->keys < 0 || (stock->trust != MUCKLE_COUNT_LIVE && stock->keys == 0) ||
        (stock->trust == MUCKLE_COUNT_CONSTANT && keys == 0))
        return -1;
    if (store != NULL)
        MUCKLE_EACH (item, &store->reservoirs)
            if (MUCKLE_OWNER(item, struct muckle_pad_reservoir, link)->network == network)
                keys += (int64_t)count_keys(MUCKLE_OWNER(item, struct muckle_pad_reservoir, link), PLAIN);
    return keys;
}

static void find_obstacle(const struct muckle_network_state *network, const struct muckle_kme_settings *kme,
                          int64_t keys, muckle_error *obstacle)
{
    /* With no count, nothing but a draw shows that keys have come again. */
    bool may_have_filled = network->health == MUCKLE_NETWORK_EMPTY && network->stock.count != 0 && keys < 0 &&
                           muckle_node_now(network->remote->node) - network->empty_at > MUCKLE_STOCK_EVERY_MS;

    if (network->cause != NULL && network->health != MUCKLE_NETWORK_LACKING && !may_have_filled)
        muckle_error_set(obstacle, network->code, "%s", network->cause);
    else if (keys >= 0 && keys < 2) /* a pad and its mask */
        muckle_error_set(obstacle, MUCKLE_ERR_QKD,
                         "key manager %.200s has %" PRId64 " keys left, and %" PRId64
                         " are kept for rekeys; wait for the QKD link to make more",
                         kme->url, network->stock.keys, reserve_of(network, kme));
    else if (stage_goes_first(network) && network->stage_draws == 0)
        muckle_error_set(obstacle, MUCKLE_ERR_QKD,
                         "key manager %.200s is short of keys, and the link's own rekey has priority", kme->url);
}

struct muckle_pads_outlook muckle_pads_outlook(struct muckle_remote *remote)
{
    struct muckle_pads_outlook outlook = { .keys = -1 };
    const struct muckle_network_state *network;

    muckle_networks_refresh(remote, COUNT_AGE_MS);
    for (size_t i = 0; (network = muckle_network_find(remote, i)) != NULL; i++) {
        const struct muckle_kme_settings *kme = remote->settings->networks[i].kme;
        int64_t keys = keys_for_pads(network, kme);
        if (keys >= 0 && (outlook.keys < 0 || keys < outlook.keys))
            outlook.keys = keys;
        if (outlook.obstacle.code == MUCKLE_OK || network->health == MUCKLE_NETWORK_DOWN)
            find_obstacle(network, kme, keys, &outlook.obstacle);
        /* Without a status, only a request for keys would show that it is back. */
        outlook.failing |= network->health == MUCKLE_NETWORK_DOWN && network->stock.ever_known;
    }
    if (outlook.obstacle.code != MUCKLE_OK)
        outlook.keys = 0;
    return outlook;
}
