/*
 * Roots and CRLs for one peer. A hub has thousands, and a parsed root is several times the size of its DER, so they
 * stay DER and are parsed only to check a chain that is not among the last two that passed.
 */
#ifndef MUCKLE_PROTOCOL_PEER_TRUST_H
#define MUCKLE_PROTOCOL_PEER_TRUST_H

#include "pki/trust.h"

struct muckle_peer_trust;

/* From the contents of files. Each adds all or nothing, and makes `*trust` if that is NULL. */
MUCKLE_MUST_USE muckle_result muckle_peer_trust_add_roots(struct muckle_peer_trust **trust, struct muckle_bytes file,
                                                          muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_peer_trust_add_crls(struct muckle_peer_trust **trust, struct muckle_bytes file,
                                                         muckle_error *err);
/* Adds one root in DER, whose faults show only when a chain is checked. That saves a hub seconds at each reload. */
MUCKLE_MUST_USE muckle_result muckle_peer_trust_add_unread_root(struct muckle_peer_trust **trust,
                                                                struct muckle_bytes der, muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_peer_trust_allow_missing_crls(struct muckle_peer_trust **trust, muckle_error *err);
/* These take NULL, which is a peer with neither. */
void muckle_peer_trust_free(struct muckle_peer_trust *trust);
bool muckle_peer_trust_has_roots(const struct muckle_peer_trust *trust);
/* The roots and CRLs that judge the peer. `joined` borrows from the node's, and from `*parsed`, which is the caller's.
 */
MUCKLE_MUST_USE muckle_result muckle_peer_trust_join(struct muckle_anchors *joined, struct muckle_trust **parsed,
                                                     const struct muckle_peer_trust *trust,
                                                     const struct muckle_trust *node_trust, muckle_error *err);
/* As muckle_trust_verify(). The peer's roots take the place of the node's, and its CRLs count beside the node's. */
MUCKLE_MUST_USE muckle_result muckle_peer_trust_verify(struct muckle_peer_trust *trust, struct muckle_trust *node,
                                                       const struct muckle_chain *chain, const char *name, int64_t now,
                                                       struct muckle_identity **identity, muckle_error *err);
/* Whether the chain leads to none of those roots, whatever the CRLs say. Its result is not cached. */
bool muckle_peer_trust_lacks_root(const struct muckle_peer_trust *trust, const struct muckle_trust *node,
                                  const struct muckle_chain *chain, int64_t now);

#endif
