#include "engine/bridge/keys.h"

#define LOOK_STANDS_MS 1000
#define UNAVAILABLE 503

static void on_answer(struct muckle_kme_call *call, const muckle_error *err)
{
    struct muckle_bridge_request *request = MUCKLE_OWNER(call, struct muckle_bridge_request, call);

    request->answered = true;
    if (err != NULL)
        request->err = *err;
    muckle_alarm_ring(request->alarm);
}

/* Gives zeroed room for the results, or NULL with the request answered. */
static void *prepare(struct muckle_bridge_request *request, struct muckle_bridge_port *port, size_t size)
{
    uint8_t *room = muckle_buffer_grow(&request->room, size);

    request->port = port;
    request->call = (struct muckle_kme_call){ .lane = MUCKLE_FOR_PADS, .done = on_answer };
    request->err.code = muckle_explain(&request->err, room != NULL ? MUCKLE_OK : MUCKLE_ERR_MEMORY);
    request->answered = room == NULL;
    return room != NULL ? memset(room, 0, size) : NULL;
}

static void start(struct muckle_bridge_request *request)
{
    request->err.code = request->port->host->start(request->port, &request->call, &request->err);
    request->answered = request->err.code != MUCKLE_OK;
}

void muckle_bridge_request_cancel(struct muckle_bridge_request *request)
{
    if (request->port != NULL && !request->answered)
        request->port->host->cancel(&request->call);
    request->port = NULL;
    muckle_buffer_free(&request->room);
}

/* Not every KME says how many keys it takes at once. */
static bool may_be_too_many(const struct muckle_qkd_query *query)
{
    return query->number > 1 && query->http_status >= 400 && query->http_status < 500;
}

bool muckle_bridge_xor(struct muckle_bridge_request *request, struct muckle_bridge_port *port,
                       enum muckle_qkd_call call, struct muckle_bridge_key *keys, size_t count, bool once)
{
    struct muckle_qkd_query *query = &request->call.query;
    muckle_qkd_id *ids;

    if (port->batch != 0)
        count = muckle_min(count, port->batch);
    if (request->port == NULL && (ids = prepare(request, port, count * (sizeof *ids + sizeof keys->bytes))) != NULL) {
        for (size_t i = 0; call == MUCKLE_QKD_DEC_KEYS && i < count; i++)
            memcpy(ids[i], keys[i].near_id, sizeof *ids);
        *query = (struct muckle_qkd_query){ .call = call,
                                            .number = count,
                                            .key_len = sizeof keys->bytes,
                                            .ids = ids,
                                            .keys = (uint8_t *)(ids + count),
                                            .lenient = true,
                                            .once = once || (call == MUCKLE_QKD_DEC_KEYS && count > 1) };
        start(request);
    }
    if (!request->answered)
        return false;
    if (request->err.code != MUCKLE_OK && may_be_too_many(query)) {
        port->batch = query->number / 2;
        muckle_bridge_request_cancel(request);
        muckle_alarm_ring(request->alarm);
        return false;
    }
    port->stock_is_stale = true;
    request->count = request->err.code == MUCKLE_OK ? query->number : 0;
    request->empty = request->err.code != MUCKLE_OK && query->http_status == UNAVAILABLE;
    for (size_t i = 0; i < request->count; i++) {
        memcpy(keys[i].near_id, query->ids[i], sizeof *ids);
        for (size_t k = 0; k < sizeof keys->bytes; k++)
            keys[i].bytes[k] ^= query->keys[i * sizeof keys->bytes + k];
    }
    muckle_bridge_request_cancel(request);
    return true;
}

/* Some KMEs have no status, or a faulty one, and still give keys. */
static bool stops_keys_too(muckle_result code)
{
    return code == MUCKLE_ERR_IO || code == MUCKLE_ERR_TIMEOUT || code == MUCKLE_ERR_UNTRUSTED ||
           code == MUCKLE_ERR_REFUSED || code == MUCKLE_ERR_CONFIG || code == MUCKLE_ERR_MEMORY;
}

bool muckle_bridge_look(struct muckle_bridge_request *request, struct muckle_bridge_port *port, bool needs_stock)
{
    struct muckle_qkd_report *report;

    if (request->port == NULL && muckle_now(port->loop) < port->looked_until &&
        !(needs_stock && port->stock_is_stale)) {
        request->err.code = MUCKLE_OK;
        return true;
    }
    if (request->port == NULL && (report = prepare(request, port, sizeof *report)) != NULL) {
        request->call.query = (struct muckle_qkd_query){ .call = MUCKLE_QKD_STATUS, .report = report, .once = true };
        start(request);
    }
    if (!request->answered)
        return false;
    if (!stops_keys_too(request->err.code)) {
        int64_t stock = request->err.code == MUCKLE_OK ? request->call.query.report->status.stored_key_count : -1;
        port->stock = stock < 0 ? MUCKLE_BRIDGE_NO_STOCK : (uint32_t)muckle_min((size_t)stock, INT32_MAX);
        int64_t batch = request->err.code == MUCKLE_OK ? request->call.query.report->status.max_key_per_request : -1;
        port->batch = batch > 0 ? (size_t)batch : 0;
        port->stock_is_stale = false;
        port->looked_until = muckle_now(port->loop) + LOOK_STANDS_MS;
    }
    /* A status costs no key, which a timeout would suggest. */
    request->err.code = stops_keys_too(request->err.code) ? MUCKLE_ERR_QKD : MUCKLE_OK;
    request->empty = false;
    muckle_bridge_request_cancel(request);
    return true;
}
