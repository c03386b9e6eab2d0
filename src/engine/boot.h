/* Before the engine's loop runs: what it must open while it still may, and a clock that is not yet set. */
#ifndef MUCKLE_ENGINE_BOOT_H
#define MUCKLE_ENGINE_BOOT_H

#include "engine/channel/node.h"
#include "io/messages.h"

struct muckle_boot {
    struct muckle_settings *settings;
    struct muckle_state_folder folder;
    int control; /* bound, and not yet listening */
    struct muckle_ends keeper;
    unsigned lacks; /* what muckle_confine() gave */
};

/* MUCKLE_ERR_BUSY means that another process has the node. Close it after a failure too. */
MUCKLE_MUST_USE muckle_result muckle_boot_open(struct muckle_boot *boot, const char *config_path, muckle_error *err);
/* `*node` is NULL after a success if a signal ended the wait for the clock. Free it after a failure too. */
MUCKLE_MUST_USE muckle_result muckle_boot_node(struct muckle_boot *boot, struct muckle_node **node, muckle_error *err);
/* Closes whatever has not been taken from it. */
void muckle_boot_close(struct muckle_boot *boot);

static inline int muckle_take_fd(int *fd)
{
    int taken = *fd;

    *fd = -1;
    return taken;
}

#endif
