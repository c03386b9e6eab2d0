/* What `muckle peer` and `muckle card` share. */
#ifndef MUCKLE_CLI_PEER_H
#define MUCKLE_CLI_PEER_H

#include "cli/cli.h"

void muckle_print_card(const struct muckle_card *card);

#endif
