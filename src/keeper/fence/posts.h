/* All the posts of a node, for whoever owns the loop: the keeper, or a command that runs while there is none. */
#ifndef MUCKLE_KEEPER_FENCE_POSTS_H
#define MUCKLE_KEEPER_FENCE_POSTS_H

#include "keeper/fence/table.h"
#include "keeper/outputs/entry.h"

#define MUCKLE_FENCE_SHAPES_MAX 4

struct muckle_fence {
    struct muckle_outputs *outputs;
    char node[MUCKLE_NAME_MAX + 1]; /* in the names of its tables */
    struct muckle_workers *thread;
    struct muckle_fence_table *tables[MUCKLE_FENCE_SHAPES_MAX]; /* each is made on first use */
    struct muckle_list posts;
    void *posts_by_key;
    struct muckle_settings *blank; /* for the outputs that watch */
    bool unsaved;
    struct muckle_alarm *saver; /* optional: rings when that becomes true */
};

/* From here on, the outputs of `outputs` are fenced. */
void muckle_fence_init(struct muckle_fence *fence, struct muckle_outputs *outputs, const char *node);
/* After those outputs. False if a transaction hangs, so that all must stay. */
bool muckle_fence_clear(struct muckle_fence *fence);

/* For a post that was stored. False if these are damaged, or without memory. */
bool muckle_fence_restore(struct muckle_fence *fence, const json_t *entry, const char *shape, const char *area,
                          bool guessed);
/* Once each configured tunnel has its output: ends the other posts that never claimed an area. */
void muckle_fence_prune(struct muckle_fence *fence);
/* Call it every second or so, and on waking. It watches each removed peer's tunnel, and ends its post with that. */
void muckle_fence_tick(struct muckle_fence *fence);
/* Ends the peer's posts that have no output; with NULL all, and each table. False while one is about to lose it. */
bool muckle_fence_release(struct muckle_fence *fence, const char *peer);
bool muckle_fence_settled(const struct muckle_fence *fence);
MUCKLE_MUST_USE muckle_result muckle_fence_result(const struct muckle_fence *fence, muckle_error *err);

#endif
