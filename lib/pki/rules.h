/*
 * What the handshake and the key service both ask of a path, once OpenSSL has built it and its signatures hold.
 * Of a router's certificate only `x509` is set, so that only the usual signatures of its CRLs count.
 * All of it runs inside MUCKLE_WITH_OPENSSL.
 */
#ifndef MUCKLE_PKI_RULES_H
#define MUCKLE_PKI_RULES_H

#include "pki/crl.h"

#define MUCKLE_PATH_MAX 12 /* certificates */

/* From the leaf to the trusted certificate, which is the anchor. */
struct muckle_path {
    size_t count;
    const struct muckle_x509 *certs[MUCKLE_PATH_MAX];
};

struct muckle_held_crl {
    struct muckle_buffer der;
    struct muckle_crl crl;
    const struct muckle_x509 *signer; /* the trusted CA whose signatures it was found to have, if any */
};

struct muckle_crls {
    struct muckle_held_crl *const *items;
    size_t count;
    bool allow_missing;  /* a CA that revokes counts even without its CRL */
    bool leaf_needs_one; /* the leaf's issuer is taken for a CA that revokes */
};

/* rules_crl.c. Whether a CA's own certificate says that it revokes. */
bool muckle_ca_revokes(const struct muckle_x509 *ca);
/* Narrows `dates` to the time for which the verdict holds. On failure, `refused` is a place in the path. */
MUCKLE_MUST_USE muckle_result muckle_check_revocation(struct muckle_dates *dates, size_t *refused,
                                                      const struct muckle_path *path, const struct muckle_crls *crls,
                                                      int64_t now, muckle_error *err);

/* rules_constraints.c. Purposes, and policy constraints with the mappings and inhibitAnyPolicy that bear on them. */
MUCKLE_MUST_USE muckle_result muckle_check_constraints(const struct muckle_path *path, muckle_error *err);

#endif
