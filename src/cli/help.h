/* The text of --help. Man pages and shell completion are made from it, so its layout is fixed. */
#ifndef MUCKLE_CLI_HELP_H
#define MUCKLE_CLI_HELP_H

#include <stdio.h>

#include "cli/cli.h"

void muckle_help_options(const struct muckle_command_line *cmdline, const struct muckle_option *options, size_t count);
void muckle_help_commands(FILE *out, const struct muckle_command_line *cmdline,
                          const struct muckle_command *const *commands, size_t count);

#endif
