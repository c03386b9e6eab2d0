/* The text of --help. Man pages and shell completion are made from it, so its layout is fixed. */
#ifndef MUCKLE_CLI_HELP_H
#define MUCKLE_CLI_HELP_H

#include <stdio.h>

#include "cli/cli.h"

void muckle_help_options(const struct muckle_call *call, const struct muckle_option *options, size_t count);
void muckle_help_commands(FILE *out, const struct muckle_call *call, const struct muckle_command *const *commands,
                          size_t count);
/* Prints in 79 columns. The cursor stands at `column`, and further lines start there too. */
void muckle_print_wrapped(FILE *out, const char *text, int column);

#endif
