/*
 * Files that come into `peer_dir` together or not at all. They are written into a hidden folder, whose renaming
 * decides. What is left after that takes no room on the disk, and the next command does it if this one is killed.
 */
#ifndef MUCKLE_SITE_BATCH_H
#define MUCKLE_SITE_BATCH_H

#include "util/file.h"

/* Starts as { 0 }. */
struct muckle_batch {
    const char *peer_dir;
    char folder[PATH_MAX];
    bool large; /* it waits for the disk once, and not for each file */
    bool made_peer_dir;
};
#define MUCKLE_BATCH MUCKLE_DEFER(muckle_batch_end) struct muckle_batch

MUCKLE_MUST_USE muckle_result muckle_batch_begin(struct muckle_batch *batch, const char *peer_dir, size_t peers,
                                                 muckle_error *err);
/* A public file, which replaces one of that name. */
MUCKLE_MUST_USE muckle_result muckle_batch_add(struct muckle_batch *batch, const char *peer, const char *ending,
                                               const struct muckle_buffer *content, muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_batch_commit(struct muckle_batch *batch, muckle_error *err);
/* Removes what was not committed. */
void muckle_batch_end(struct muckle_batch *batch);

/* Ends the batch of a command that was killed, one way or the other. */
MUCKLE_MUST_USE muckle_result muckle_batch_finish(const char *peer_dir, muckle_error *err);

#endif
