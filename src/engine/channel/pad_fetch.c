/* Fetches the keys that the names of pads list, from all of the peer's networks at once. */
#include "engine/channel/pad_parts.h"

#include <stdlib.h>

#include "sources/source.h"

/* One key, and the bytes of the pads that it goes into. */
struct piece {
    struct muckle_bytes id; /* in the ask's names */
    size_t key_len, at, len;
};

/* One network's keys. */
struct part {
    struct muckle_kme_call call;
    struct muckle_pads_ask *ask;
    struct muckle_pad_reservoir *reservoir;
    struct piece *pieces;
    size_t count, done;
    struct muckle_buffer room; /* for a request's IDs and keys */
    /* A refused batch may be too large or too early. A key that comes by itself shows which. */
    enum {
        UNTRIED,
        WAITS_FOR_ONE,
        HAVE_ARRIVED
    } arrival;
};

struct muckle_pad_fetch {
    size_t count;
    struct part parts[MUCKLE_NETWORKS_MAX];
};

void muckle_pad_fetch_free(struct muckle_pad_fetch *fetch)
{
    for (size_t i = 0; fetch != NULL && i < fetch->count; i++) {
        muckle_kme_call_cancel(&fetch->parts[i].call);
        muckle_buffer_free(&fetch->parts[i].room);
        free(fetch->parts[i].pieces);
    }
    free(fetch);
}

static bool read_part(struct part *part, struct muckle_reader *name, size_t pad, const struct muckle_kme_settings *kme)
{
    size_t len = muckle_pad_len(part->ask, pad), key_len = (size_t)muckle_read_int(name, 2);

    if (key_len != MUCKLE_QKD_KEY_LEN && key_len != muckle_pad_key_len(len))
        return false;
    for (size_t at = 0; at < len; at += key_len) {
        struct muckle_bytes id = muckle_read_sized(name, 1);
        if (!muckle_sources[kme->protocol]->is_id(id))
            return false;
        part->pieces[part->count++] =
            (struct piece){ id, key_len, pad * part->ask->len + at, muckle_min(key_len, len - at) };
    }
    return true;
}

static bool read_names(struct muckle_pads_ask *ask)
{
    const struct muckle_peer_settings *peer = ask->remote->settings;
    struct muckle_reader names = muckle_reader_of(muckle_buffer_bytes(&ask->names));

    for (size_t pad = 0; pad <= ask->count; pad++) {
        struct muckle_reader name = muckle_reader_of(muckle_read_sized(&names, 2));
        for (size_t i = 0; i < ask->fetch->count; i++) {
            struct muckle_bytes network = muckle_read_sized(&name, 1);
            const char *ours = muckle_pad_network_name(peer, i);
            if (network.len != strlen(ours) || (network.len > 0 && memcmp(network.data, ours, network.len) != 0) ||
                !read_part(&ask->fetch->parts[i], &name, pad, peer->networks[i].kme))
                return false;
        }
        if (!muckle_read_all(&name))
            return false;
    }
    return muckle_read_all(&names);
}

muckle_result muckle_pad_fetch_plan(struct muckle_pads_ask *ask, struct muckle_bytes names, muckle_error *err)
{
    size_t most = ask->count * ((ask->len + MUCKLE_QKD_KEY_LEN - 1) / MUCKLE_QKD_KEY_LEN) + 1;
    struct muckle_pad_fetch *fetch = ask->fetch = calloc(1, sizeof *fetch);

    muckle_put(&ask->names, names);
    if (fetch == NULL || ask->names.failed)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    do {
        struct part *part = &fetch->parts[fetch->count];
        part->ask = ask;
        if ((part->reservoir = muckle_pad_reservoir(ask->remote->pads, fetch->count, err)) == NULL)
            return err->code;
        if ((part->pieces = calloc(most, sizeof *part->pieces)) == NULL)
            return muckle_explain(err, MUCKLE_ERR_MEMORY);
    } while (++fetch->count < ask->remote->settings->network_count);
    if (!read_names(ask))
        return muckle_fail(err, MUCKLE_ERR_MALFORMED,
                           "'%s' names QKD keys that are not of our networks; give 'kme' the same names at both ends, "
                           "each with the same protocol",
                           ask->remote->name);
    return MUCKLE_OK;
}

static void ask_for_less(struct part *part)
{
    size_t number = part->call.query.number;

    if (part->arrival == HAVE_ARRIVED) {
        part->reservoir->fetch_batch =
            (struct muckle_learnt){ number / 2, muckle_node_now(part->ask->remote->node) + MUCKLE_LEARNT_MS };
        return;
    }
    /* The key that was drawn last arrives last. */
    struct piece first = part->pieces[part->done];
    part->pieces[part->done] = part->pieces[part->count - 1];
    part->pieces[part->count - 1] = first;
    part->arrival = WAITS_FOR_ONE;
}

static void on_keys(struct muckle_kme_call *call, const muckle_error *err)
{
    struct part *part = MUCKLE_OWNER(call, struct part, call);
    const struct muckle_qkd_query *query = &call->query;

    muckle_pads_wake(part->ask->remote);
    if (err != NULL && query->number > 1 && query->http_status >= 400 && err->code != MUCKLE_ERR_REFUSED) {
        ask_for_less(part);
    } else if (err != NULL) {
        muckle_pads_answer(part->ask, err);
    } else {
        for (size_t i = 0; i < query->number; i++) {
            const struct piece *piece = &part->pieces[part->done++];
            muckle_pad_mix(part->ask->pads.data + piece->at, query->keys + i * query->key_len, piece->len);
        }
        if (part->arrival == WAITS_FOR_ONE)
            part->arrival = HAVE_ARRIVED;
        muckle_buffer_free(&part->room);
    }
}

static muckle_result request_keys(struct part *part, size_t index, muckle_error *err)
{
    const struct piece *next = &part->pieces[part->done];
    size_t most = muckle_pad_batch(part->reservoir->network, &part->reservoir->fetch_batch,
                                   part->arrival == WAITS_FOR_ONE ? 1 : part->count - part->done);
    size_t number = 1;

    while (number < most && next[number].key_len == next->key_len)
        number++;
    muckle_buffer_free(&part->room);
    muckle_qkd_id *ids = (muckle_qkd_id *)muckle_buffer_grow(&part->room, number * (sizeof *ids + next->key_len));
    if (ids == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    for (size_t i = 0; i < number; i++)
        snprintf(ids[i], sizeof ids[i], "%.*s", (int)next[i].id.len, next[i].id.data);
    part->call = (struct muckle_kme_call){ .lane = MUCKLE_FOR_PADS, .done = on_keys };
    part->call.query = (struct muckle_qkd_query){ .call = MUCKLE_QKD_DEC_KEYS,
                                                  .number = number,
                                                  .key_len = next->key_len,
                                                  .ids = ids,
                                                  .keys = (uint8_t *)(ids + number),
                                                  .lenient = true };
    MUCKLE_TRY(muckle_kme_call_start(&part->call, part->ask->remote, index, err));
    /* Only now, since the protocol may have cut the number down. */
    part->call.query.once = part->call.query.number > 1;
    return MUCKLE_OK;
}

static muckle_result advance(struct muckle_pads_ask *ask, bool *filled, muckle_error *err)
{
    *filled = true;
    for (size_t i = 0; i < ask->fetch->count; i++) {
        struct part *part = &ask->fetch->parts[i];
        struct muckle_network_state *network = part->reservoir->network;
        if (part->done == part->count)
            continue;
        *filled = false;
        if (muckle_network_find(ask->remote, i) != network)
            return muckle_fail(err, MUCKLE_ERR_QKD, "a reload has changed the KMEs for '%s'", ask->remote->name);
        /* Its status tells how many keys one request may name. */
        if (network->stock.heard_at == 0)
            muckle_network_ask_stock(network);
        if (network->stock.heard_at != 0 && !muckle_kme_call_runs(&part->call))
            MUCKLE_TRY(request_keys(part, i, err));
    }
    return MUCKLE_OK;
}

void muckle_pad_fetches_run(struct muckle_pad_store *store)
{
    MUCKLE_EACH (item, &store->fetches) {
        struct muckle_pads_ask *ask = MUCKLE_OWNER(item, struct muckle_pads_ask, ask.link);
        muckle_error err;
        bool filled;
        if (advance(ask, &filled, &err) != MUCKLE_OK)
            muckle_pads_answer(ask, &err);
        else if (filled)
            muckle_pads_answer(ask, NULL);
    }
}
