/* Runs `wg set`. On a hub one run takes the keys of many peers, since starting a process costs more than a stage. */
#ifndef MUCKLE_KEEPER_OUTPUTS_WG_SET_H
#define MUCKLE_KEEPER_OUTPUTS_WG_SET_H

#include "keeper/outputs/wg.h"

/* One peer's part in a run. Starts as { 0 }. */
struct muckle_wg_set {
    enum {
        MUCKLE_WG_SET_NEW,
        MUCKLE_WG_SET_QUEUED, /* for a batch, which the first to pass the gate starts */
        MUCKLE_WG_SET_ALONE,
        MUCKLE_WG_SET_RUNNING,
        MUCKLE_WG_SET_CARRIED, /* in the run of another */
        MUCKLE_WG_SET_ENDED,
    } state;
    struct muckle_wg_peer *peer;
    struct muckle_pass pass;
    struct muckle_list link, carried;
    struct muckle_child *child;
};

/* Both are called until they give true, with output->err set. The first gives the peer the output's key. */
bool muckle_wg_set_key(struct muckle_wg_peer *peer, struct muckle_wg_set *set);
/* `words` end with NULL, and find that key on standard input. */
bool muckle_wg_set_words(struct muckle_wg_peer *peer, struct muckle_wg_set *set, const char *const *words);

#endif
