/* What commands do to the fence. */
#ifndef MUCKLE_SITE_FENCE_H
#define MUCKLE_SITE_FENCE_H

#include <stdio.h>

#include "config/settings.h"

/* Ends every lease of a keeper that is gone. It touches nftables only if that keeper had a fence. */
MUCKLE_MUST_USE muckle_result muckle_fence_revoke(const struct muckle_node_settings *node, muckle_error *err);
/* Builds the fence with no lease, from what is stored and from the files of the tunnels, unless a keeper runs. */
MUCKLE_MUST_USE muckle_result muckle_fence_close(const char *config, muckle_error *err);
/* Lifts it for a peer that is removed, or with NULL for all peers of a daemon that is stopped. */
MUCKLE_MUST_USE muckle_result muckle_fence_lift(const char *config, const char *peer, muckle_error *err);

/* Whether the peer has a stored post. */
bool muckle_fence_has(const struct muckle_node_settings *node, const char *peer);
/* One line for each post that is stored, and whose peer the settings no longer give such an output. */
void muckle_fence_list_removed(FILE *out, const struct muckle_settings *settings);
/* Whether the peer has an output that the daemon will fence. */
bool muckle_fence_covers(const struct muckle_peer_settings *peer);

#endif
