/* A lab's two key services and their routers, in this process: HTTPS on loopback, and a connection between them. */
#ifndef MUCKLE_LAB_ROUTERS_H
#define MUCKLE_LAB_ROUTERS_H

#include <muckle/muckle.h>
#include <muckle/qkd.h>

#include "base/error.h"

struct muckle_routers;

struct muckle_routers_outcome {
    muckle_qkd_key drawn, fetched; /* by router-a and by router-b */
    size_t link_bytes;
};

/* Borrows alice's and bob's clients of their KMEs, and reads all else that it needs of the lab's folder. Free
 * `*routers` after a failure too. */
MUCKLE_MUST_USE muckle_result muckle_routers_load(struct muckle_routers **routers, const char *dir,
                                                  muckle_qkd *const kmes[2], muckle_error *err);
/* Once. The two ends of the connection have accepted a stage, and alice's began it. */
MUCKLE_MUST_USE muckle_result muckle_routers_run(struct muckle_routers *routers, muckle_conn *alice, muckle_conn *bob,
                                                 struct muckle_routers_outcome *outcome, muckle_error *err);
/* Takes NULL. */
void muckle_routers_free(struct muckle_routers *routers);

#endif
