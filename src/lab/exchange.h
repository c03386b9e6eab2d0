/* One stage between two nodes of a testbed, over TCP on loopback. Both ends run in the caller's thread. */
#ifndef MUCKLE_LAB_EXCHANGE_H
#define MUCKLE_LAB_EXCHANGE_H

#include "lab/testbed.h"

/* What an end has of the first network's key. */
enum muckle_exchange_access {
    MUCKLE_HAS_QKD_KEY,
    MUCKLE_GUESSES_QKD_KEY, /* it knows the key's ID, but not the key */
    MUCKLE_OMITS_QKD_KEY,
};

struct muckle_exchange_end {
    const struct muckle_testbed_node *node;
    enum muckle_exchange_access access;

    muckle_conn *conn;
    int fd;
    bool has_socket;
    size_t sent, received; /* bytes that went into the socket, and out of it */
};

/* Set each end's node, and leave the rest zero. */
struct muckle_exchange {
    struct muckle_exchange_end initiator, responder;
    muckle_resume resume;

    double seconds, kme_seconds; /* the whole stage, and the part of it spent waiting for KMEs */
};
#define MUCKLE_EXCHANGE MUCKLE_DEFER(muckle_exchange_free) struct muckle_exchange

/* Runs until each end has accepted or failed. A refusal is no failure of this call: ask the connections. */
MUCKLE_MUST_USE muckle_result muckle_exchange_run(struct muckle_exchange *x, muckle_error *err);
/* After a success: carries what followed the stage, such as a receipt, so that the connection can be used further. */
MUCKLE_MUST_USE muckle_result muckle_exchange_drain(struct muckle_exchange *x, muckle_error *err);
/* Reports the end that failed first, not the one that heard of it. */
MUCKLE_MUST_USE muckle_result muckle_exchange_check(const muckle_conn *initiator, const muckle_conn *responder,
                                                    muckle_error *err);
void muckle_exchange_free(struct muckle_exchange *x);

#endif
