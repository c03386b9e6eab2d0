/* The commands of `muckle sae` that work on a node's configuration. */
#ifndef MUCKLE_CLI_SAE_SITE_H
#define MUCKLE_CLI_SAE_SITE_H

#include "cli/cli.h"

extern const struct muckle_command muckle_sae_add_command, muckle_sae_list_command, muckle_sae_remove_command,
    muckle_sae_purge_command;

/* For --host. Gives an exit status. */
int muckle_check_hosts(const struct muckle_command_line *cmdline, const struct muckle_words *hosts);

#endif
