/* For `peer add`: which QKD networks a new peer's keys come from, and whether its SAE IDs can be right. */
#ifndef MUCKLE_SITE_NETWORKS_H
#define MUCKLE_SITE_NETWORKS_H

#include "site/peers.h"

/* Appends what the section of a new peer with QKD needs of `via`, `kme` and `sae_id`. */
MUCKLE_MUST_USE muckle_result muckle_networks_put(struct muckle_buffer *out, const struct muckle_settings *s,
                                                  const struct muckle_peer_order *order, const struct muckle_card *card,
                                                  muckle_error *err);
/* Whether the order asks for nothing that a known peer lacks. */
bool muckle_networks_agree(const struct muckle_peer_settings *peer, const struct muckle_peer_order *order);
/* Whether both cards give the peer the same SAE ID in each of its networks. */
bool muckle_networks_same_ids(const struct muckle_peer_settings *peer, const struct muckle_card *a,
                              const struct muckle_card *b);
/* That no SAE ID of the peer is this node's or another peer's in the same network. */
MUCKLE_MUST_USE muckle_result muckle_networks_check_ids(const struct muckle_settings *s,
                                                        const struct muckle_peer_settings *peer, muckle_error *err);

#endif
