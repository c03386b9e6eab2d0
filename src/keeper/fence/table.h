/*
 * Keeps one table of nftables as its posts say. Leases are changed in batches. Anything else builds the table anew, in
 * one transaction, so that there is no moment without it.
 */
#ifndef MUCKLE_KEEPER_FENCE_TABLE_H
#define MUCKLE_KEEPER_FENCE_TABLE_H

#include "keeper/fence/fence.h"
#include "keeper/fence/nftables.h"

/* It must outlast its job. */
struct muckle_fence_table {
    const struct muckle_fence_shape *shape;
    char name[MUCKLE_NAME_MAX + 48];
    uv_loop_t *loop;
    struct muckle_workers *thread;
    struct muckle_alarm *alarm;
    struct muckle_socket *notices; /* NULL while `nft` is not open */

    struct muckle_list posts;
    struct muckle_list changed, sending; /* the posts whose leases wait for a transaction, and are in one */
    bool stale;                          /* it must be built anew */
    uint64_t send_at, build_at, slept;
    uint64_t guard_at;    /* when its guards are next compared with the kernel's routes */
    muckle_error failure; /* of the last try to build it */

    struct muckle_job job; /* it has the rest while it runs */
    struct muckle_nftables nft;
    char *commands;
    bool builds, disturbed, sets_guards;
    struct muckle_buffer guards;
    int guard_failure;
    muckle_error err;
};

/* All tables share one thread. NULL without memory. */
struct muckle_fence_table *muckle_fence_table_new(const struct muckle_fence_shape *shape, const char *node,
                                                  uv_loop_t *loop, struct muckle_workers *thread);
/* Takes NULL, and leaves the kernel's table as it is. */
void muckle_fence_table_free(struct muckle_fence_table *table);
/* After a post has come or gone, or has another area. A table with no post is deleted. */
void muckle_fence_table_spoil(struct muckle_fence_table *table);
/* After the post's `wanted` has changed. */
void muckle_fence_table_lease(struct muckle_fence_post *post);
/* Whether the kernel has all that it will take. */
bool muckle_fence_table_settled(const struct muckle_fence_table *table);

#endif
