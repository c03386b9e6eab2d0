/* Roots and CRLs, and a bounded cache of the chains verified against them. */
#ifndef MUCKLE_PKI_TRUST_H
#define MUCKLE_PKI_TRUST_H

#include "pki/identity.h"

#define MUCKLE_ROOTS_MAX 256
#define MUCKLE_CRLS_MAX 256

struct muckle_anchors;
struct muckle_trust;
struct muckle_x509;

MUCKLE_MUST_USE muckle_result muckle_trust_new(struct muckle_trust **trust);
void muckle_trust_free(struct muckle_trust **trust);
#define MUCKLE_TRUST MUCKLE_DEFER(muckle_trust_free) struct muckle_trust

/* From the contents of files, in either order. Each adds all or nothing, and empties the cache. */
MUCKLE_MUST_USE muckle_result muckle_trust_add_roots(struct muckle_trust *trust, struct muckle_bytes file,
                                                     muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_trust_add_crls(struct muckle_trust *trust, struct muckle_bytes file,
                                                    muckle_error *err);
/* Once all is added. Fails for a root whose only CRLs are by unknown keys, since all its chains would be refused. */
MUCKLE_MUST_USE muckle_result muckle_trust_check(const struct muckle_trust *trust, muckle_error *err);
/* Lets a CA that revokes count without its CRL. */
void muckle_trust_allow_missing_crls(struct muckle_trust *trust);
const struct muckle_anchors *muckle_trust_anchors(const struct muckle_trust *trust);
bool muckle_trust_has_roots(const struct muckle_trust *trust);
/* Whether one of the CRLs names the certificate's issuer and no other key. */
bool muckle_trust_has_crl_for(const struct muckle_trust *trust, const struct muckle_x509 *cert);
void muckle_trust_empty_cache(struct muckle_trust *trust);

/*
 * Checks path, both signatures, dates, key usage, revocation and (unless it is NULL) name; err says which failed on
 * which certificate. A chain seen before costs no parsing and no signature check. Threads may call it at once.
 */
MUCKLE_MUST_USE muckle_result muckle_trust_verify(struct muckle_trust *trust, const struct muckle_chain *chain,
                                                  const char *name, int64_t now, struct muckle_identity **identity,
                                                  muckle_error *err);

struct muckle_trust_stats {
    size_t cached;     /* chains in the cache now */
    uint64_t verified; /* calls that went past the cache, and so parsed and checked a chain */
};
struct muckle_trust_stats muckle_trust_stats(struct muckle_trust *trust);

#endif
