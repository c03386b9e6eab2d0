/*
 * Takes up certificates, CRLs and cards that change on disk, and notes which cards the peers have used and accepted.
 * It looks by stat(), since inotify misses a swapped symbolic link further up the path, and network file systems.
 */
#ifndef MUCKLE_ENGINE_WATCH_H
#define MUCKLE_ENGINE_WATCH_H

#include "engine/channel/node.h"

#define MUCKLE_WATCH_RETRY MUCKLE_MINUTE /* for files that were refused, and have not changed since */

#define MUCKLE_WATCH_NOTES 64 /* in one round */

struct muckle_daemon;

/* Starts as { 0 }, and needs no freeing. */
struct muckle_watch {
    struct muckle_job job;
    uint64_t look_at, retry_at;
    uint64_t seen_before, tried, crls_tried; /* stamps */

    struct muckle_setup *setup; /* the job has these while it runs */
    struct muckle_watch_note {
        struct muckle_remote *remote;
        enum muckle_card_note kind;
        const struct muckle_fingerprint *card;
    } notes[MUCKLE_WATCH_NOTES];
    size_t note_count, written;
    uint64_t seen, crls_seen;
    muckle_error err;
};

/* Call it every second or so. */
void muckle_watch_round(struct muckle_daemon *daemon);

#endif
