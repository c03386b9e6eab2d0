/* Removing a peer from the files, the running daemon, the outputs and the state folder. The caller holds the site's
 * lock. */
#ifndef MUCKLE_SITE_REMOVE_H
#define MUCKLE_SITE_REMOVE_H

#include "config/settings.h"

/* No fault of the settings stands in its way. It prints what it has disabled. */
MUCKLE_MUST_USE muckle_result muckle_peer_remove(const char *config, const char *name, muckle_error *err);
/* Ends the removals that were killed, or met a full disk. The settings need only be skimmed. */
MUCKLE_MUST_USE muckle_result muckle_removals_finish(struct muckle_settings *s, muckle_error *err);

#endif
