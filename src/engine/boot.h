/* Before the daemon's loop runs, and after it has gone: keys that were left behind, and a clock that is not yet set. */
#ifndef MUCKLE_ENGINE_BOOT_H
#define MUCKLE_ENGINE_BOOT_H

#include "engine/channel/node.h"

/*
 * Makes the daemon's node, or else withdraws the keys that a daemon which died may have left.
 * `*node` is NULL after a success if a signal ended the wait for the clock. Free it after a failure too.
 */
MUCKLE_MUST_USE muckle_result muckle_boot(struct muckle_node **node, const char *config_path, muckle_error *err);
/* For a daemon that cannot start after all: withdraws what one that died has left. */
void muckle_boot_abandon(const struct muckle_node *node);
/* Withdraws every key of this file and of its ledger, unless its daemon answers. It needs no file that they name. */
MUCKLE_MUST_USE muckle_result muckle_withdraw_all(const char *config_path, muckle_error *err);

#endif
