#include "engine/bridge/ask.h"

#include <stdio.h>

#include "base/text.h"

/* At a start the links come up together, and under `qkd = preferred` a failure would leave the first stage without QKD.
 */
#define LINK_WAIT_MS 2000

static const char *own_name(const struct muckle_bridge_ask *ask)
{
    return ask->port->host->settings(ask->port)->node->name;
}

static bool is_to_far_site(const struct muckle_bridge_ask *ask)
{
    return strcmp(ask->port->name, ask->terms.far) == 0;
}

static bool wants_keys(const struct muckle_bridge_ask *ask)
{
    return ask->terms.count > 0 && !is_to_far_site(ask);
}

static void end(struct muckle_bridge_ask *ask)
{
    if (ask->phase == MUCKLE_BRIDGE_ASK_SENT && ask->port->up)
        muckle_bridge_say(ask->port, MUCKLE_BRIDGE_CANCEL, ask->serial, MUCKLE_NO_BYTES, MUCKLE_NO_BYTES);
    muckle_bridge_request_cancel(&ask->request);
    muckle_list_remove(&ask->link);
    if (ask->err.code != MUCKLE_OK)
        muckle_buffer_free(&ask->keys);
    ask->phase = MUCKLE_BRIDGE_ASK_ENDED;
    muckle_alarm_ring(ask->request.alarm);
}

/* Ends an ask that needs no cancel. */
static void settle(struct muckle_bridge_ask *ask)
{
    ask->phase = MUCKLE_BRIDGE_ASK_ENDED;
    end(ask);
}

/* The text names both nodes, since it may be read several hops away. */
static void fail(struct muckle_bridge_ask *ask, muckle_result code, const char *what, const char *why)
{
    muckle_error_set(&ask->err, code, "%s'%s' %s %s'%s'%s%s", ask->terms.bridges > 0 ? "bridge " : "", own_name(ask),
                     what, is_to_far_site(ask) ? "" : "bridge ", ask->port->name, why[0] != '\0' ? ": " : "", why);
    end(ask);
}

void muckle_bridge_ask_begin(struct muckle_bridge_ask *ask, struct muckle_bridge_port *port,
                             const struct muckle_bridge_terms *terms, struct muckle_alarm *alarm)
{
    uint64_t now = muckle_now(port->loop);

    ask->port = port;
    ask->terms = *terms;
    ask->phase = MUCKLE_BRIDGE_ASK_LOOKING;
    ask->request.alarm = alarm;
    ask->deadline = now + terms->patience;
    ask->link_by = terms->count == 0 || terms->once ? now : now + muckle_min(LINK_WAIT_MS, terms->patience / 4);
    muckle_list_append(&port->asks, &ask->link);
    muckle_alarm_ring(alarm);
}

static void send_ask(struct muckle_bridge_ask *ask)
{
    const struct muckle_bridge_terms *terms = &ask->terms;
    uint64_t now = muckle_now(ask->port->loop);
    MUCKLE_BUFFER body = { 0 };

    muckle_put_int(&body, terms->count, 1);
    muckle_put_int(&body, terms->once ? MUCKLE_BRIDGE_ONCE : 0, 1);
    muckle_put_int(&body, terms->bridges, 1);
    muckle_put_int(&body, ask->deadline > now ? ask->deadline - now : 0, 4);
    muckle_put_sized(&body, muckle_text(terms->origin), 1);
    muckle_put_sized(&body, muckle_text(terms->far), 1);
    if (body.failed) {
        fail(ask, MUCKLE_ERR_MEMORY, "is out of memory, and cannot ask", "");
        return;
    }
    ask->serial = ++ask->port->serial;
    ask->phase = MUCKLE_BRIDGE_ASK_SENT;
    muckle_bridge_say(ask->port, MUCKLE_BRIDGE_ASK, ask->serial, MUCKLE_NO_BYTES, muckle_buffer_bytes(&body));
}

/* Keys that this node could not fetch would be lost in every network of the path. */
static void look(struct muckle_bridge_ask *ask)
{
    bool will_draw = ask->terms.count > 0 && is_to_far_site(ask);

    if (!will_draw && !muckle_bridge_look(&ask->request, ask->port, ask->terms.count == 0))
        return;
    if (ask->request.err.code != MUCKLE_OK)
        fail(ask, ask->request.err.code, "cannot use its KME for", ask->request.err.text);
    else
        ask->phase = MUCKLE_BRIDGE_ASK_NEEDS_LINK;
}

static void fetch(struct muckle_bridge_ask *ask)
{
    size_t count = muckle_bridge_key_count(&ask->keys);

    while (ask->phase == MUCKLE_BRIDGE_ASK_FETCHING &&
           muckle_bridge_xor(&ask->request, ask->port, MUCKLE_QKD_DEC_KEYS,
                             muckle_bridge_keys(&ask->keys) + ask->fetched, count - ask->fetched, false)) {
        /* This code says that keys are spent, and so makes the tries rare. */
        if (ask->request.err.code != MUCKLE_OK)
            fail(ask, MUCKLE_ERR_TRUNCATED, "cannot fetch a key of", ask->request.err.text);
        else if ((ask->fetched += ask->request.count) == count)
            end(ask);
    }
}

bool muckle_bridge_ask_run(struct muckle_bridge_ask *ask)
{
    if (ask->phase == MUCKLE_BRIDGE_ASK_LOOKING)
        look(ask);
    if (ask->phase == MUCKLE_BRIDGE_ASK_LOOKING && muckle_alarm_due(ask->request.alarm, ask->deadline))
        fail(ask, MUCKLE_ERR_QKD, "cannot use its KME for", "it does not answer in time");
    if (ask->phase == MUCKLE_BRIDGE_ASK_NEEDS_LINK && ask->port->up)
        send_ask(ask);
    if (ask->phase == MUCKLE_BRIDGE_ASK_NEEDS_LINK && muckle_alarm_due(ask->request.alarm, ask->link_by))
        fail(ask, MUCKLE_ERR_QKD, "has no link with", "");
    if (ask->phase == MUCKLE_BRIDGE_ASK_SENT && muckle_alarm_due(ask->request.alarm, ask->deadline))
        fail(ask, wants_keys(ask) ? MUCKLE_ERR_TIMEOUT : MUCKLE_ERR_QKD, "gets no answer from",
             "it hangs, or runs a release without bridges");
    fetch(ask);
    return ask->phase == MUCKLE_BRIDGE_ASK_ENDED;
}

void muckle_bridge_ask_clear(struct muckle_bridge_ask *ask)
{
    if (ask->phase != MUCKLE_BRIDGE_ASK_UNUSED && ask->phase != MUCKLE_BRIDGE_ASK_ENDED)
        end(ask);
    muckle_buffer_free(&ask->keys);
    muckle_wipe(ask, sizeof *ask);
}

static bool read_id(muckle_qkd_id id, struct muckle_reader *r)
{
    struct muckle_bytes text = muckle_read(r, r->left);

    if (id[0] != '\0' || !muckle_is_key_id(text))
        return false;
    muckle_copy(id, text);
    return true;
}

static bool hear_sum(struct muckle_bridge_ask *ask, struct muckle_reader *r)
{
    struct muckle_bytes sum = muckle_read(r, sizeof ask->coming.bytes);
    size_t more = muckle_read_int(r, 1);

    if (r->failed || ask->coming.far_id[0] == '\0' || muckle_bridge_key_count(&ask->keys) + more >= ask->terms.count)
        return false;
    muckle_copy(ask->coming.bytes, sum);
    ask->coming.drawn_at = muckle_now(ask->port->loop);
    muckle_put(&ask->keys, muckle_bytes_at(&ask->coming, sizeof ask->coming));
    muckle_wipe(&ask->coming, sizeof ask->coming);
    if (more == 0) {
        ask->phase = MUCKLE_BRIDGE_ASK_FETCHING;
        muckle_alarm_ring(ask->request.alarm);
    }
    return !ask->keys.failed;
}

static bool hear_state(struct muckle_bridge_ask *ask, struct muckle_reader *r)
{
    struct muckle_bridge_path *path = &ask->path;

    ask->stock = (uint32_t)muckle_min(muckle_read_int(r, 4), ask->port->stock);
    while (r->left > 0 && !r->failed) {
        struct muckle_bytes name = muckle_read_sized(r, 1);
        if (ask->terms.bridges + path->count == MUCKLE_BRIDGES_MAX || !muckle_is_name(name, MUCKLE_NAME_MAX))
            return false;
        muckle_lower(path->names[path->count++], name);
    }
    if (r->failed || (is_to_far_site(ask) ? path->count > 0 : strcmp(path->names[0], ask->port->name) != 0))
        return false;
    settle(ask);
    return true;
}

static bool hear_refusal(struct muckle_bridge_ask *ask, struct muckle_reader *r)
{
    uint64_t flags = muckle_read_int(r, 1);
    struct muckle_bytes text = muckle_read(r, r->left);

    if (r->failed || text.len == 0)
        return false;
    ask->empty = flags & MUCKLE_BRIDGE_EMPTY;
    muckle_error_set(&ask->err, flags & MUCKLE_BRIDGE_SPENT ? MUCKLE_ERR_TRUNCATED : MUCKLE_ERR_QKD, "%.*s",
                     (int)text.len, (const char *)text.data);
    settle(ask);
    return true;
}

static bool hear(struct muckle_bridge_ask *ask, unsigned type, struct muckle_reader *r)
{
    switch (type) {
    case MUCKLE_BRIDGE_NEAR_ID:
        return wants_keys(ask) && read_id(ask->coming.near_id, r);
    case MUCKLE_BRIDGE_FAR_ID:
        return ask->coming.near_id[0] != '\0' && read_id(ask->coming.far_id, r);
    case MUCKLE_BRIDGE_SUM:
        return hear_sum(ask, r);
    case MUCKLE_BRIDGE_STATE:
        return !wants_keys(ask) && hear_state(ask, r);
    default:
        return hear_refusal(ask, r);
    }
}

void muckle_bridge_ask_hear(struct muckle_bridge_port *port, unsigned type, uint32_t serial, struct muckle_reader *r)
{
    MUCKLE_EACH (item, &port->asks) {
        struct muckle_bridge_ask *ask = MUCKLE_OWNER(item, struct muckle_bridge_ask, link);
        if (ask->phase != MUCKLE_BRIDGE_ASK_SENT || ask->serial != serial)
            continue;
        if (!hear(ask, type, r))
            fail(ask, MUCKLE_ERR_MALFORMED, "has a faulty answer from", "");
        return;
    }
}

/* Of two connections that are made at once, one soon gives way to the other. So an ask is sent again. */
void muckle_bridge_ask_link_changed(struct muckle_bridge_ask *ask)
{
    if (ask->phase == MUCKLE_BRIDGE_ASK_SENT) {
        ask->phase = MUCKLE_BRIDGE_ASK_NEEDS_LINK;
        muckle_buffer_free(&ask->keys);
        muckle_wipe(&ask->coming, sizeof ask->coming);
    }
    muckle_alarm_ring(ask->request.alarm);
}

void muckle_bridge_ask_abort(struct muckle_bridge_ask *ask)
{
    muckle_error_set(&ask->err, MUCKLE_ERR_BUSY, "the daemon is stopping");
    end(ask);
}
