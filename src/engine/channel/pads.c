/* A peer's orders for pads, and the names of pads. */
#include "engine/channel/pad_parts.h"

#include <stdlib.h>

size_t muckle_pad_len(const struct muckle_pads_ask *ask, size_t index)
{
    return index < ask->count ? ask->len : MUCKLE_MASK_LEN;
}

void muckle_pad_mix(uint8_t *pad, const uint8_t *key, size_t len)
{
    for (size_t i = 0; i < len; i++)
        pad[i] ^= key[i];
}

const char *muckle_pad_network_name(const struct muckle_peer_settings *peer, size_t index)
{
    return peer->network_count > 1 ? peer->networks[index].kme->head.name : "";
}

size_t muckle_pad_batch(const struct muckle_network_state *network, const struct muckle_learnt *batch, size_t wanted)
{
    if (network->stock.ever_known && network->stock.batch > 0)
        wanted = muckle_min(wanted, (size_t)network->stock.batch);
    if (muckle_node_now(network->remote->node) < batch->until)
        wanted = muckle_min(wanted, batch->most);
    return muckle_min(wanted, MUCKLE_PAD_BATCH_MAX);
}

bool muckle_pad_may_be_too_much(const struct muckle_qkd_query *query)
{
    long status = query->http_status;

    return (status / 100 == 4 && status != 401 && status != 403 && status != 408 && status != 429) || status == 501;
}

struct muckle_pad_reservoir *muckle_pad_reservoir(struct muckle_pad_store *store, size_t index, muckle_error *err)
{
    struct muckle_network_state *network = muckle_network_of(store->remote, index, err);
    struct muckle_pad_reservoir *reservoir;

    if (network == NULL)
        return NULL;
    MUCKLE_EACH (item, &store->reservoirs) {
        reservoir = MUCKLE_OWNER(item, struct muckle_pad_reservoir, link);
        if (reservoir->network == network)
            return reservoir;
    }
    if ((reservoir = calloc(1, sizeof *reservoir)) == NULL) {
        muckle_explain(err, MUCKLE_ERR_MEMORY);
        return NULL;
    }
    reservoir->store = store;
    reservoir->network = network;
    muckle_list_init(&reservoir->keys);
    muckle_list_append(&store->reservoirs, &reservoir->link);
    return reservoir;
}

static void drop_results(struct muckle_pads_ask *ask)
{
    muckle_buffer_free(&ask->pads);
    muckle_buffer_free(&ask->names);
}

void muckle_pads_answer(struct muckle_pads_ask *ask, const muckle_error *err)
{
    muckle_answer(&ask->ask, err);
    muckle_pad_fetch_free(ask->fetch);
    ask->fetch = NULL;
    if (err != NULL)
        drop_results(ask);
}

static void run(void *owner)
{
    muckle_pad_draws_run(owner);
    muckle_pad_fetches_run(owner);
}

static muckle_result begin(struct muckle_remote *remote, size_t count, size_t len, struct muckle_pads_ask *ask,
                           muckle_error *err)
{
    struct muckle_pad_store *store = remote->pads;

    muckle_pads_clear(ask);
    ask->remote = remote;
    ask->count = count;
    ask->len = len;
    if (count == 0 || count > MUCKLE_PADS_MAX || len == 0 || len > MUCKLE_PAD_LEN_MAX)
        return muckle_fail(err, MUCKLE_ERR_LIMIT, "an order has 1 to %d pads of 1 to %d bytes", MUCKLE_PADS_MAX,
                           MUCKLE_PAD_LEN_MAX);
    if (store == NULL) {
        store = calloc(1, sizeof *store);
        if (store == NULL || (store->alarm = muckle_alarm_new(remote->node->loop, run, store)) == NULL) {
            free(store);
            return muckle_explain(err, MUCKLE_ERR_MEMORY);
        }
        store->remote = remote;
        muckle_list_init(&store->reservoirs);
        muckle_list_init(&store->draws);
        muckle_list_init(&store->fetches);
        remote->pads = store;
    }
    uint8_t *pads = muckle_buffer_grow(&ask->pads, count * len + MUCKLE_MASK_LEN);
    if (pads == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    memset(pads, 0, ask->pads.len);
    muckle_alarm_ring(store->alarm);
    return MUCKLE_OK;
}

void muckle_pads_draw(struct muckle_remote *remote, size_t count, size_t len, struct muckle_pads_ask *ask)
{
    muckle_error err;

    if (begin(remote, count, len, ask, &err) == MUCKLE_OK)
        muckle_list_append(&remote->pads->draws, &ask->ask.link);
    else
        muckle_pads_answer(ask, &err);
}

void muckle_pads_fetch(struct muckle_remote *remote, size_t count, size_t len, struct muckle_bytes names,
                       struct muckle_pads_ask *ask)
{
    muckle_error err;

    if (begin(remote, count, len, ask, &err) == MUCKLE_OK && muckle_pad_fetch_plan(ask, names, &err) == MUCKLE_OK)
        muckle_list_append(&remote->pads->fetches, &ask->ask.link);
    else
        muckle_pads_answer(ask, &err);
}

void muckle_pads_clear(struct muckle_pads_ask *ask)
{
    if (muckle_listed(&ask->ask.link))
        muckle_pads_wake(ask->remote);
    muckle_ask_clear(&ask->ask);
    muckle_pad_fetch_free(ask->fetch);
    ask->fetch = NULL;
    drop_results(ask);
}

void muckle_pads_wake(struct muckle_remote *remote)
{
    if (remote->pads != NULL)
        muckle_alarm_ring(remote->pads->alarm);
}

void muckle_pad_name_text(struct muckle_buffer *text, struct muckle_bytes name, size_t len)
{
    struct muckle_reader r = muckle_reader_of(name);

    for (bool first = true; r.left > 0 && !r.failed; first = false) {
        struct muckle_bytes network = muckle_read_sized(&r, 1);
        size_t key_len = (size_t)muckle_read_int(&r, 2);
        muckle_put(text, muckle_text(first ? "" : ","));
        muckle_put(text, network);
        muckle_put(text, muckle_text(network.len > 0 ? ":" : ""));
        for (size_t at = 0; at < len && key_len > 0; at += key_len) {
            muckle_put(text, muckle_text(at > 0 ? "+" : ""));
            muckle_put(text, muckle_read_sized(&r, 1));
        }
    }
}

void muckle_pad_store_free(struct muckle_pad_store *store)
{
    static const muckle_error ending = { .code = MUCKLE_ERR_QKD, .text = "the node is ending" };

    if (store == NULL)
        return;
    muckle_list_move_all(&store->draws, &store->fetches);
    MUCKLE_EACH (item, &store->draws)
        muckle_pads_answer(MUCKLE_OWNER(item, struct muckle_pads_ask, ask.link), &ending);
    MUCKLE_EACH (item, &store->reservoirs)
        muckle_pad_reservoir_free(MUCKLE_OWNER(item, struct muckle_pad_reservoir, link));
    muckle_alarm_free(store->alarm);
    free(store);
}
