/* Nodes in a row, with their ports joined in memory, and a made-up QKD network between each two. */
#ifndef MUCKLE_TESTS_BRIDGED_NODES_H
#define MUCKLE_TESTS_BRIDGED_NODES_H

#include <stdio.h>
#include <stdlib.h>

#include "crypto/hash.h"
#include "daemon/due.h"
#include "engine/bridge/ask.h"

#define must(condition) ((condition) ? (void)0 : (fprintf(stderr, "line %d: %s\n", __LINE__, #condition), abort()))

#define ROW_MAX 5
#define ROW_CALLS_MAX 4096
#define NODE_FILE(name) "[node]\nname=" name "\n[kme]\nurl=https://kme\n"

/* One direction of a link. */
struct row_port {
    struct muckle_bridge_port port;
    struct row *row;
    size_t node, network;
    struct row_port *other;
    struct muckle_buffer out;
    muckle_result fault; /* of its KME */
    size_t batch;        /* the most keys that its KME gives at once; 0 for any number */
};

struct row {
    uv_loop_t loop;
    size_t count;
    struct muckle_settings *settings[ROW_MAX];
    struct row_port ports[ROW_MAX][2];     /* to the left and to the right */
    size_t drawn[ROW_MAX], stock[ROW_MAX]; /* of the network to a node's right */
    struct row_call {
        struct muckle_kme_call *call;
        struct row_port *port;
    } calls[ROW_CALLS_MAX];
    size_t call_count;
    void (*tap)(struct row_port *from, unsigned type, struct muckle_bytes body);
};

static struct row_port *row_port_of(const struct muckle_bridge_port *port)
{
    return MUCKLE_OWNER(port, struct row_port, port);
}

static const struct muckle_settings *row_settings(const struct muckle_bridge_port *port)
{
    return row_port_of(port)->row->settings[row_port_of(port)->node];
}

static struct muckle_bridge_port *row_neighbour(const struct muckle_bridge_port *port, const char *name)
{
    struct row_port *sides = row_port_of(port)->row->ports[row_port_of(port)->node];

    for (size_t side = 0; side < 2; side++)
        if (sides[side].other != NULL && strcmp(sides[side].port.name, name) == 0)
            return &sides[side].port;
    return NULL;
}

static void row_say(struct muckle_bridge_port *port, unsigned type, struct muckle_bytes body)
{
    struct row_port *from = row_port_of(port);

    must(port->up && body.len <= UINT8_MAX);
    if (from->row->tap != NULL)
        from->row->tap(from, type, body);
    muckle_put_int(&from->out, type, 1);
    muckle_put_sized(&from->out, body, 1);
}

static muckle_result row_start(struct muckle_bridge_port *port, struct muckle_kme_call *call, muckle_error *err)
{
    struct row *row = row_port_of(port)->row;

    if (row->call_count == ROW_CALLS_MAX)
        return muckle_explain(err, MUCKLE_ERR_LIMIT);
    row->calls[row->call_count++] = (struct row_call){ call, row_port_of(port) };
    call->work = row;
    return MUCKLE_OK;
}

static void row_cancel(struct muckle_kme_call *call)
{
    struct row *row = call->work;
    size_t at = 0;

    while (at < row->call_count && row->calls[at].call != call)
        at++;
    must(at < row->call_count);
    memmove(&row->calls[at], &row->calls[at + 1], (--row->call_count - at) * sizeof *row->calls);
}

/* A key is the hash of its ID, which is "NETWORK/NUMBER". */
static struct muckle_hash row_key(const char *id)
{
    struct muckle_hash key;

    must(muckle_digest(&key, muckle_text(id)) == MUCKLE_OK);
    return key;
}

static muckle_result row_serve(struct row_port *at, struct muckle_qkd_query *query, muckle_error *err)
{
    size_t *stock = &at->row->stock[at->network];

    if (at->fault != MUCKLE_OK)
        return muckle_fail(err, at->fault, "the KME is out of order");
    if (query->call == MUCKLE_QKD_STATUS) {
        query->report->status.stored_key_count = (int64_t)*stock;
        return MUCKLE_OK;
    }
    must(query->lenient && query->number > 0 && query->key_len == MUCKLE_QKD_KEY_LEN);
    if (at->batch != 0)
        query->number = muckle_min(query->number, at->batch);
    if (query->call == MUCKLE_QKD_ENC_KEYS && (query->number = muckle_min(query->number, *stock)) == 0) {
        query->http_status = 503;
        return muckle_fail(err, MUCKLE_ERR_QKD, "the KME has no key");
    }
    for (size_t i = 0; i < query->number; i++) {
        if (query->call == MUCKLE_QKD_ENC_KEYS) {
            snprintf(query->ids[i], sizeof *query->ids, "%zu/%zu", at->network, at->row->drawn[at->network]++);
            --*stock;
        }
        struct muckle_hash key = row_key(query->ids[i]);
        memcpy(query->keys + i * query->key_len, key.bytes, query->key_len);
    }
    return MUCKLE_OK;
}

static bool row_deliver(struct row_port *from)
{
    MUCKLE_BUFFER out = from->out;

    from->out = (struct muckle_buffer){ 0 };
    for (struct muckle_reader r = muckle_reader_of(muckle_buffer_bytes(&out)); r.left > 0;) {
        unsigned type = (unsigned)muckle_read_int(&r, 1);
        muckle_bridge_port_hear(&from->other->port, type, muckle_read_sized(&r, 1));
    }
    return out.len > 0;
}

/* One turn of the loop, the links and the KMEs. True if a message or a request was waiting. */
static bool row_turn(struct row *row)
{
    bool moved = false;

    run_due(&row->loop);
    for (size_t i = 0; i < 2 * row->count; i++)
        moved |= row_deliver(&row->ports[i / 2][i % 2]);
    for (muckle_error err; row->call_count > 0; moved = true) {
        struct row_call first = row->calls[0];
        row_cancel(first.call);
        first.call->done(first.call, row_serve(first.port, &first.call->query, &err) == MUCKLE_OK ? NULL : &err);
    }
    return moved;
}

/* The link to a node's right. */
static void row_set_link(struct row *row, size_t node, bool up)
{
    struct row_port *ends[] = { &row->ports[node][1], &row->ports[node + 1][0] };

    for (size_t i = 0; i < 2; i++) {
        muckle_bridge_port_set_up(&ends[i]->port, false);
        muckle_buffer_free(&ends[i]->out);
        muckle_bridge_port_set_up(&ends[i]->port, up);
    }
}

/* `files` ends with NULL. */
static struct row *row_new(const char *const *files)
{
    static const struct muckle_bridge_host host = { row_settings, row_neighbour, row_say, row_start, row_cancel };
    struct row *row = calloc(1, sizeof *row);
    muckle_error err;

    must(row != NULL && uv_loop_init(&row->loop) == 0);
    for (; files[row->count] != NULL; row->count++)
        if (muckle_settings_parse(&row->settings[row->count], "/muckle.conf", muckle_text(files[row->count]), &err) !=
            MUCKLE_OK)
            must(fprintf(stderr, "%s\n", err.text) < 0);
    for (size_t network = 0; network + 1 < row->count; network++) {
        for (size_t side = 0; side < 2; side++) {
            struct row_port *port = &row->ports[network + side][!side];
            *port = (struct row_port){
                .row = row, .node = network + side, .network = network, .other = &row->ports[network + !side][side]
            };
            muckle_bridge_port_init(&port->port, &host, &row->loop, row->settings[network + !side]->node->name);
        }
        row->stock[network] = 1000;
        row_set_link(row, network, true);
    }
    return row;
}

static void row_free(struct row *row)
{
    for (size_t i = 0; i < 2 * row->count; i++)
        if (row->ports[i / 2][i % 2].other != NULL)
            muckle_bridge_port_close(&row->ports[i / 2][i % 2].port);
    for (size_t i = 0; i < 2 * row->count; i++)
        muckle_buffer_free(&row->ports[i / 2][i % 2].out);
    for (size_t i = 0; i < row->count; i++)
        muckle_settings_free(&row->settings[i]);
    must(row->call_count == 0);
    uv_run(&row->loop, UV_RUN_DEFAULT);
    must(uv_loop_close(&row->loop) == 0);
    free(row);
}

#endif
