/* A sweep withdraws the keys of outputs that no slot looks after, all at once, and logs each failure. */
#ifndef MUCKLE_KEEPER_OUTPUTS_SWEEP_H
#define MUCKLE_KEEPER_OUTPUTS_SWEEP_H

#include "keeper/outputs/output.h"

struct muckle_sweep {
    struct muckle_outputs *outputs;
    struct muckle_list tasks;
    size_t open; /* it has ended at 0 */
    bool alone, inspects;
    muckle_error failure;
};

void muckle_sweep_init(struct muckle_sweep *sweep, struct muckle_outputs *outputs);
/* The settings must outlast the sweep. */
void muckle_sweep_add(struct muckle_sweep *sweep, const struct muckle_output_kind *kind,
                      const struct muckle_node_settings *node, const struct muckle_peer_settings *peer);
/* For one that has ended, or whose loop has not run. */
void muckle_sweep_clear(struct muckle_sweep *sweep);

/* For a command that has no loop. Blocks until all that fill(sweep, user) adds has ended. */
MUCKLE_MUST_USE muckle_result muckle_sweep_alone(void (*fill)(struct muckle_sweep *sweep, void *user), void *user,
                                                 muckle_error *err);

#endif
