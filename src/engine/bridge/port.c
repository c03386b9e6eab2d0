#include "engine/bridge/port.h"

#include "engine/bridge/ask.h"
#include "engine/bridge/job.h"
#include "engine/bridge/pair.h"

#define SERIAL_LEN 4

_Static_assert(SERIAL_LEN + MUCKLE_QKD_ID_MAX <= UINT8_MAX, "a key ID must fit one message");

void muckle_bridge_port_init(struct muckle_bridge_port *port, const struct muckle_bridge_host *host, uv_loop_t *loop,
                             const char *name)
{
    *port = (struct muckle_bridge_port){ .host = host, .loop = loop, .name = name };
    muckle_list_init(&port->asks);
    muckle_list_init(&port->jobs);
    muckle_list_init(&port->pairs);
}

void muckle_bridge_port_set_up(struct muckle_bridge_port *port, bool up)
{
    port->up = up;
    if (!up)
        muckle_bridge_jobs_drop(port);
    MUCKLE_EACH (item, &port->asks)
        muckle_bridge_ask_link_changed(MUCKLE_OWNER(item, struct muckle_bridge_ask, link));
}

void muckle_bridge_port_hear(struct muckle_bridge_port *port, unsigned type, struct muckle_bytes body)
{
    struct muckle_reader r = muckle_reader_of(body);
    uint32_t serial = (uint32_t)muckle_read_int(&r, SERIAL_LEN);

    if (r.failed || !port->up)
        return;
    if (type == MUCKLE_BRIDGE_ASK)
        muckle_bridge_job_begin(port, serial, &r);
    else if (type == MUCKLE_BRIDGE_CANCEL)
        muckle_bridge_job_cancel(port, serial);
    else if (type != MUCKLE_BRIDGE_LAST_TYPE)
        muckle_bridge_ask_hear(port, type, serial, &r);
}

void muckle_bridge_port_close(struct muckle_bridge_port *port)
{
    muckle_bridge_port_set_up(port, false);
    MUCKLE_EACH (item, &port->asks)
        muckle_bridge_ask_abort(MUCKLE_OWNER(item, struct muckle_bridge_ask, link));
    muckle_bridge_pairs_free(port);
}

void muckle_bridge_say(struct muckle_bridge_port *port, enum muckle_bridge_type type, uint32_t serial,
                       struct muckle_bytes head, struct muckle_bytes rest)
{
    uint8_t body[UINT8_MAX];
    size_t at = SERIAL_LEN + head.len;

    rest.len = muckle_min(rest.len, sizeof body - at);
    muckle_store_int(body, serial, SERIAL_LEN);
    muckle_copy(body + SERIAL_LEN, head);
    muckle_copy(body + at, rest);
    port->host->say(port, type, muckle_bytes_at(body, at + rest.len));
    muckle_wipe(body, sizeof body);
}
