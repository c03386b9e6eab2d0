/* An ask to the next node on a path: from the origin to its bridge, or from a bridge onwards. */
#ifndef MUCKLE_ENGINE_BRIDGE_ASK_H
#define MUCKLE_ENGINE_BRIDGE_ASK_H

#include "engine/bridge/keys.h"

/* What an ask says. */
struct muckle_bridge_terms {
    size_t count;     /* the most keys that are wanted; 0 asks for the state of the path */
    unsigned bridges; /* that it has passed */
    bool once;
    uint32_t patience; /* how many milliseconds the asker waits */
    char origin[MUCKLE_NAME_MAX + 1], far[MUCKLE_NAME_MAX + 1];
};

struct muckle_bridge_path {
    size_t count;
    char names[MUCKLE_BRIDGES_MAX][MUCKLE_NAME_MAX + 1];
};

enum muckle_bridge_ask_phase {
    MUCKLE_BRIDGE_ASK_UNUSED,
    MUCKLE_BRIDGE_ASK_LOOKING,
    MUCKLE_BRIDGE_ASK_NEEDS_LINK,
    MUCKLE_BRIDGE_ASK_SENT,
    MUCKLE_BRIDGE_ASK_FETCHING,
    MUCKLE_BRIDGE_ASK_ENDED,
};

/* Starts as { 0 }. */
struct muckle_bridge_ask {
    struct muckle_list link;
    struct muckle_bridge_port *port;
    struct muckle_bridge_terms terms;
    enum muckle_bridge_ask_phase phase;
    uint32_t serial;
    uint64_t link_by, deadline;
    struct muckle_bridge_request request;
    struct muckle_bridge_key coming;
    size_t fetched;

    /* The result: keys with their far IDs, or a stock and a path, or a failure. */
    struct muckle_buffer keys;
    uint32_t stock;
    struct muckle_bridge_path path;
    muckle_error err;
    bool empty;
};

void muckle_bridge_ask_begin(struct muckle_bridge_ask *ask, struct muckle_bridge_port *port,
                             const struct muckle_bridge_terms *terms, struct muckle_alarm *alarm);
/* For each ring of that alarm. True once the result is there. */
bool muckle_bridge_ask_run(struct muckle_bridge_ask *ask);
/* Cancels it if it is open, and wipes it. */
void muckle_bridge_ask_clear(struct muckle_bridge_ask *ask);

/* Each node gives up before the one that asked it, which so learns the cause. */
static inline uint32_t muckle_bridge_shorten(uint64_t patience)
{
    return (uint32_t)(patience - patience / 16);
}

/* For the port. */
void muckle_bridge_ask_hear(struct muckle_bridge_port *port, unsigned type, uint32_t serial, struct muckle_reader *r);
void muckle_bridge_ask_link_changed(struct muckle_bridge_ask *ask);
void muckle_bridge_ask_abort(struct muckle_bridge_ask *ask);

#endif
