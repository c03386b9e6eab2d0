/*
 * The bridge's side of the link with one neighbour. Every link has a port, since any node may be an origin, a bridge or
 * a far site. docs/protocol-bridge.md has those words and the messages.
 */
#ifndef MUCKLE_ENGINE_BRIDGE_PORT_H
#define MUCKLE_ENGINE_BRIDGE_PORT_H

#include "engine/channel/kme_call.h"

#define MUCKLE_BRIDGE_KEYS_MAX 128 /* of one ask */
#define MUCKLE_BRIDGE_JOBS_MAX 256 /* asks that one neighbour may have open */
#define MUCKLE_BRIDGES_MAX 3       /* in one path */
#define MUCKLE_BRIDGE_NO_STOCK UINT32_MAX

enum muckle_bridge_type {
    MUCKLE_BRIDGE_ASK = 40,
    MUCKLE_BRIDGE_CANCEL,
    MUCKLE_BRIDGE_NEAR_ID,
    MUCKLE_BRIDGE_FAR_ID,
    MUCKLE_BRIDGE_SUM,
    MUCKLE_BRIDGE_STATE,
    MUCKLE_BRIDGE_REFUSAL,
    MUCKLE_BRIDGE_LAST_TYPE,
};

#define MUCKLE_BRIDGE_ONCE 1  /* a flag of an ask: do not wait for keys */
#define MUCKLE_BRIDGE_EMPTY 1 /* flags of a refusal: keys may come later */
#define MUCKLE_BRIDGE_SPENT 2 /* the try may have cost keys */

struct muckle_bridge_port;

/* What a port needs of the daemon. */
struct muckle_bridge_host {
    const struct muckle_settings *(*settings)(const struct muckle_bridge_port *port);
    /* NULL if no peer has that name. */
    struct muckle_bridge_port *(*port_of)(const struct muckle_bridge_port *port, const char *name);
    void (*say)(struct muckle_bridge_port *port, unsigned type, struct muckle_bytes body);
    /* To the KME that this node has for the port's neighbour. */
    muckle_result (*start)(struct muckle_bridge_port *port, struct muckle_kme_call *call, muckle_error *err);
    void (*cancel)(struct muckle_kme_call *call);
};

struct muckle_bridge_port {
    const struct muckle_bridge_host *host;
    uv_loop_t *loop;
    const char *name; /* the neighbour's */
    bool up;          /* both ends hold a stage of its present connection */

    uint32_t serial;
    struct muckle_list asks;        /* ours */
    struct muckle_list jobs, pairs; /* the neighbour's asks, and what is kept between them */
    size_t job_count;

    uint64_t looked_until; /* the KME's last status stands for so long */
    uint32_t stock;
    bool stock_is_stale;
    size_t batch; /* the most keys that the KME takes in one request; 0 if that is not known */
    uint64_t keys_sent;
};

void muckle_bridge_port_init(struct muckle_bridge_port *port, const struct muckle_bridge_host *host, uv_loop_t *loop,
                             const char *name);
/* Between two connections it must be down. */
void muckle_bridge_port_set_up(struct muckle_bridge_port *port, bool up);
void muckle_bridge_port_hear(struct muckle_bridge_port *port, unsigned type, struct muckle_bytes body);
/* Fails the asks that are still open. */
void muckle_bridge_port_close(struct muckle_bridge_port *port);

/* Sends the serial, `head` and `rest`, which is cut to what a message can hold. */
void muckle_bridge_say(struct muckle_bridge_port *port, enum muckle_bridge_type type, uint32_t serial,
                       struct muckle_bytes head, struct muckle_bytes rest);

#endif
