/*
 * The posts on disk, beside the ledger, so that the fence can stand before the network is up and after a peer's
 * removal. The engine cannot write there, so that folder is also how a command asks the keeper to release a removed
 * peer.
 */
#ifndef MUCKLE_KEEPER_FENCE_RECORD_H
#define MUCKLE_KEEPER_FENCE_RECORD_H

#include <limits.h>

#include "keeper/fence/posts.h"

#define MUCKLE_FENCE_FILE "fence.json"
#define MUCKLE_RELEASE_ENDING                                                               \
    ".release" /* behind the peer's name: an empty file, which the keeper removes when done \
                */

/* It must outlast a job that hangs. */
struct muckle_fence_record {
    struct muckle_fence fence;
    char path[PATH_MAX];
    struct muckle_workers *disk;

    struct muckle_job job; /* it has the rest while it runs */
    bool saves;
    char *text;
    struct muckle_arena arena;
    struct muckle_texts asked; /* the releases that it has found, and then those that it is to confirm */
    muckle_error err;
};

/* Reads the file, so it may block. What it could read counts after a failure too. `disk` may be NULL for no run. */
MUCKLE_MUST_USE muckle_result muckle_fence_record_open(struct muckle_fence_record *record, const char *state_dir,
                                                       const char *node, struct muckle_workers *disk,
                                                       struct muckle_outputs *outputs, muckle_error *err);
/* Call it every second or so, and at the end. Writes what has changed, off the loop. True if it wants a call soon. */
bool muckle_fence_record_run(struct muckle_fence_record *record, bool ending);
/* Blocks. */
MUCKLE_MUST_USE muckle_result muckle_fence_record_save(struct muckle_fence_record *record, muckle_error *err);
/* Takes one that is all zeros. False if a transaction hangs. */
bool muckle_fence_record_close(struct muckle_fence_record *record);

#endif
