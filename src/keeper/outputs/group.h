/*
 * Outputs that share something, such as an interface or a folder. They are read back together, and wait only for each
 * other, so that trouble at one place reaches no other.
 */
#ifndef MUCKLE_KEEPER_OUTPUTS_GROUP_H
#define MUCKLE_KEEPER_OUTPUTS_GROUP_H

#include "keeper/outputs/output.h"

struct muckle_group;

struct muckle_group_kind {
    size_t size;   /* of its own struct, which starts with a muckle_group and as zeros */
    unsigned room; /* for steps at once, at each of the two gates */
    /* Each is optional. `close` also follows a failed `open`. `run` gets the group, whenever its alarm rings. */
    bool (*open)(struct muckle_group *group);
    void (*close)(struct muckle_group *group);
    muckle_run_fn *run;
};

struct muckle_group {
    const struct muckle_group_kind *kind;
    const char *name;
    struct muckle_outputs *outputs;
    struct muckle_alarm *alarm;
    struct muckle_gate installing, withdrawing; /* apart, so that installs that hang keep no stale key in */
    struct muckle_list members;
};

/* Its `link` starts as { 0 }. */
struct muckle_member {
    struct muckle_list link;
    struct muckle_group *group;
};

/* Makes the group if need be. False without memory or threads. */
bool muckle_group_join(struct muckle_member *member, struct muckle_outputs *outputs,
                       const struct muckle_group_kind *kind, struct muckle_bytes name);
/* Takes one that never joined. The last member ends the group. */
void muckle_group_leave(struct muckle_member *member);
/* Waits for the turn of the output's step. A hurried install that is still waiting fails instead, with output->err. */
bool muckle_group_enter(struct muckle_group *group, struct muckle_output *output, struct muckle_pass *pass);

#endif
