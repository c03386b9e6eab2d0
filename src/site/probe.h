/*
 * A probe: a call to a peer that runs a stage up to our MAC, and hangs up. Neither end accepts that stage, so it moves
 * no state and changes no key, also beside a running link.
 */
#ifndef MUCKLE_SITE_PROBE_H
#define MUCKLE_SITE_PROBE_H

#include <muckle/qkd.h>

#include "config/settings.h"

/*
 * Draws one QKD key from each of `qkd`, which has a client for each of the peer's networks. With NULL it offers none,
 * and a peer that requires one shows only that it knows our name. On success `*found` says how much was shown.
 */
MUCKLE_MUST_USE muckle_result muckle_probe(const char **found, const struct muckle_settings *s,
                                           const struct muckle_peer_settings *peer,
                                           const struct muckle_address *address, muckle_qkd *const *qkd,
                                           muckle_error *err);

#endif
