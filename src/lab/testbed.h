/* A lab's alice and bob in memory, with their simulators running on free ports in this process. */
#ifndef MUCKLE_LAB_TESTBED_H
#define MUCKLE_LAB_TESTBED_H

#include <muckle/muckle.h>
#include <muckle/qkd.h>

#include "lab/lab.h"

/* One node, as seen towards its one peer. */
struct muckle_testbed_node {
    const char *name, *peer_name; /* their SAE IDs too */
    muckle_config *config;
    muckle_state *state;
    muckle_qkd *qkd[MUCKLE_LAB_NETWORKS_MAX];
};

/* It starts as { 0 }. */
struct muckle_testbed {
    struct muckle_kme *kmes[MUCKLE_LAB_NETWORKS_MAX];
    struct muckle_testbed_node alice, bob;
    struct muckle_routers *routers; /* for a lab with a key service */
    muckle_config *impostor;        /* bob's configuration, but with other private keys, or another PSK */
    muckle_config *lax_bob;         /* for a lab with two networks: bob's, but with qkd = preferred */
};
#define MUCKLE_TESTBED MUCKLE_DEFER(muckle_testbed_close) struct muckle_testbed

/*
 * Takes a complete lab with no bridge, but picks its folder and ports. The files are gone when this returns, and
 * signals wait until then, so the process may end at any time and leave nothing behind.
 */
MUCKLE_MUST_USE muckle_result muckle_testbed_open(struct muckle_testbed *bed, struct muckle_lab lab, muckle_error *err);
void muckle_testbed_close(struct muckle_testbed *bed);

/* Gives both nodes the empty state of a first contact. */
MUCKLE_MUST_USE muckle_result muckle_testbed_forget(struct muckle_testbed *bed, muckle_error *err);
/* Answers any need of a node's connection but the one for a QKD key. */
MUCKLE_MUST_USE muckle_result muckle_testbed_answer(const struct muckle_testbed_node *node, muckle_conn *conn,
                                                    muckle_need need);

#endif
