/* What `muckle peer` and `muckle card` share. */
#ifndef MUCKLE_CLI_PEER_H
#define MUCKLE_CLI_PEER_H

#include "cli/cli.h"

void muckle_print_card(const struct muckle_card *card);
/* Makes the daemon of this file take up a change, if it runs, and says which was the case. */
MUCKLE_MUST_USE muckle_result muckle_tell_daemon(const char *config, bool *runs, muckle_error *err);

#endif
