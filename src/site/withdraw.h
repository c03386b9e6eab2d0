/* Withdrawing keys while no daemon runs. */
#ifndef MUCKLE_SITE_WITHDRAW_H
#define MUCKLE_SITE_WITHDRAW_H

#include "config/settings.h"

/* Withdraws every key of this file and of its ledger, unless its daemon answers. It needs no file that they name. */
MUCKLE_MUST_USE muckle_result muckle_withdraw_all(const char *config_path, muckle_error *err);
/* For a daemon that cannot start: withdraws what an earlier one has left, and logs what goes wrong with that. */
void muckle_withdraw_leftovers(const char *config_path);
/* For root: each key_command runs as the daemon's user from now on, as it does under the daemon. */
void muckle_withdraw_as_daemon(const struct muckle_node_settings *node);

#endif
