/* What `muckle check` finds out about the site: its outputs, its routes and its SAE ID, and with --live the rest. */
#ifndef MUCKLE_SITE_CHECKUP_H
#define MUCKLE_SITE_CHECKUP_H

#include "config/checkup.h"

/* For one line about a peer. Use each within one expression. */
struct muckle_peer_label {
    char text[MUCKLE_PEER_ADDRESSES_MAX * (sizeof(struct muckle_address_text) + 2)];
};
struct muckle_peer_label muckle_addresses_label(const struct muckle_peer_settings *peer);
/* The policy, and the networks or the bridge where there is a choice. */
struct muckle_peer_label muckle_qkd_label(const struct muckle_settings *s, const struct muckle_peer_settings *peer);
struct muckle_peer_label muckle_outputs_label(const struct muckle_peer_settings *peer);

/* These call nobody. What a site may still be about to put right is a warning, and under `live` a fault. */
MUCKLE_MUST_USE muckle_result muckle_checkup_kme(struct muckle_checkup *c, const struct muckle_kme_settings *kme,
                                                 muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_checkup_peer(struct muckle_checkup *c, const struct muckle_peer_settings *peer,
                                                  muckle_error *err);
/* For root and the installed file: whether the service's user can read what root has just read. */
MUCKLE_MUST_USE muckle_result muckle_checkup_service_user(struct muckle_checkup *c, muckle_error *err);

/* live.c. Tries the KMEs and the peers, or only `peer` if that is not NULL, and counts the faults in `c`. */
void muckle_checkup_live(struct muckle_checkup *c, const struct muckle_peer_settings *peer, bool spends_key);

#endif
