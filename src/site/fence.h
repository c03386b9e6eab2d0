/* What commands do to the fence. */
#ifndef MUCKLE_SITE_FENCE_H
#define MUCKLE_SITE_FENCE_H

#include <stdio.h>

#include "config/checkup.h"

/* Ends every lease of a keeper that is gone. It touches nftables only if that keeper had a fence. */
MUCKLE_MUST_USE muckle_result muckle_fence_revoke(const struct muckle_node_settings *node, muckle_error *err);
/* Builds the fence with no lease, from what is stored and from the files of the tunnels, unless a keeper runs. */
MUCKLE_MUST_USE muckle_result muckle_fence_close(const char *config, muckle_error *err);
/* Lifts it for a peer's tunnels that the settings no longer name, or with NULL for all peers of a daemon that is
 * stopped. */
MUCKLE_MUST_USE muckle_result muckle_fence_lift(const char *config, const char *peer, muckle_error *err);

/* Before a command adds a tunnel, since the operator may be logged in through it. */
void muckle_fence_announce(FILE *out, const char *peers);
/* Whether the peer has a tunnel that is fenced, and that the settings no longer name. */
bool muckle_fence_holds_removed(const char *config, const char *peer);
/* For `muckle check`: says what is fenced, and whether this machine can do that. */
void muckle_checkup_fence(struct muckle_checkup *c);
/* Whether the peer has an output that the daemon will fence. */
bool muckle_fence_covers(const struct muckle_peer_settings *peer);

#endif
