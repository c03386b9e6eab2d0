/*
 * A neighbour's messages to any node in a chain of two bridges. A step is `what u8 ‖ port u8 ‖ body<1>`. Types that the
 * bridge does not have stand for what happens at the nodes themselves.
 */
#include "base/text.h"
#include "daemon/bridged_nodes.h"

enum {
    TURN = 1,
    LINK,
    FAULT,
    ASK,
};

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t len);

static const char *const files[] = {
    NODE_FILE("north") "[peer b1]\n[peer south]\nvia=b1\n",
    NODE_FILE("b1") "[peer north]\n[peer b2]\n[bridge]\nallow=north,south@b2\n",
    NODE_FILE("b2") "[peer b1]\n[peer south]\n[bridge]\nallow=north@b1,south\n",
    NODE_FILE("south") "[peer b2]\n[peer north]\nvia=b2\n",
    NULL,
};

static long last_k1[ROW_MAX];

/* Whatever it is told, a node sends sums only as a bridge, and each with a k1 that is newer than all before. */
static void check_said(struct row_port *from, unsigned type, struct muckle_bytes body)
{
    char id[32];

    if (type != MUCKLE_BRIDGE_NEAR_ID)
        return;
    must(from->node == 1 || from->node == 2);
    snprintf(id, sizeof id, "%.*s", (int)body.len - 4, (const char *)body.data + 4);
    long number = strtol(id + 2, NULL, 10);
    must(id[0] == (char)('0' + from->network) && number > last_k1[from->network]);
    last_k1[from->network] = number;
}

static void run_ask(void *owner)
{
    struct muckle_bridge_ask *ask = owner;

    if (ask->phase == MUCKLE_BRIDGE_ASK_UNUSED || !muckle_bridge_ask_run(ask))
        return;
    size_t count = muckle_bridge_key_count(&ask->keys);
    must(ask->err.code == MUCKLE_OK ? count <= ask->terms.count && (count > 0) == (ask->terms.count > 0) : count == 0);
    must(ask->err.code == MUCKLE_OK || strpbrk(ask->err.text, "\r\n\033") == NULL);
    for (size_t i = 0; i < count; i++)
        must(muckle_is_key_id(muckle_text(muckle_bridge_keys(&ask->keys)[i].far_id)));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t len)
{
    struct muckle_reader r = muckle_reader_of(muckle_bytes_at(data, len));
    struct row *row = row_new(files);
    struct muckle_bridge_ask ask = { 0 };
    struct muckle_alarm *alarm = muckle_alarm_new(&row->loop, run_ask, &ask);

    row->tap = check_said;
    for (size_t i = 0; i < ROW_MAX; i++)
        last_k1[i] = -1;
    for (int count = 0; count < 400 && r.left > 0 && !r.failed; count++) {
        unsigned what = (unsigned)muckle_read_int(&r, 1);
        size_t which = muckle_read_int(&r, 1) % 6 + 1;
        struct row_port *port = &row->ports[which / 2][which % 2];
        struct muckle_bytes body = muckle_read_sized(&r, 1);
        uint8_t value = body.len > 0 ? body.data[0] : 0;

        if (what == TURN) {
            for (int turn = 0; turn <= value % 32; turn++)
                row_turn(row);
        } else if (what == LINK) {
            row_set_link(row, port->network, value % 2);
        } else if (what == FAULT) {
            port->fault = value % 32 <= MUCKLE_ERR_RESUMPTION ? value % 32 : MUCKLE_OK;
            port->batch = value / 32;
        } else if (what == ASK) {
            muckle_bridge_ask_clear(&ask);
            muckle_bridge_ask_begin(&ask, &row->ports[0][1].port,
                                    &(struct muckle_bridge_terms){ value / 2, 0, value % 2, 600000, "north", "south" },
                                    alarm);
        } else if (what >= MUCKLE_BRIDGE_ASK && what <= MUCKLE_BRIDGE_LAST_TYPE && port->port.up) {
            muckle_bridge_port_hear(&port->port, what, body);
        }
        must(port->port.job_count <= MUCKLE_BRIDGE_JOBS_MAX);
    }
    muckle_bridge_ask_clear(&ask);
    muckle_alarm_free(alarm);
    row_free(row);
    return 0;
}
