/* The full check of a chain against roots and CRLs. It runs inside MUCKLE_WITH_OPENSSL. */
#ifndef MUCKLE_PKI_PATH_H
#define MUCKLE_PKI_PATH_H

#include "pki/cache.h"
#include "pki/rules.h"
#include "pki/trust.h"

struct muckle_root {
    struct muckle_buffer der;
    struct muckle_x509 cert;
};

struct muckle_anchors {
    size_t root_count, crl_count;
    bool allow_missing_crls;
    struct muckle_root *roots[MUCKLE_ROOTS_MAX];
    struct muckle_held_crl *crls[MUCKLE_CRLS_MAX];
};

/* Checks all but the name. The verdict starts as { 0 }, and is the caller's to free in any case. */
MUCKLE_MUST_USE muckle_result muckle_path_verify(struct muckle_verdict *verdict, const struct muckle_anchors *anchors,
                                                 const struct muckle_chain *chain, int64_t now, muckle_error *err);

#endif
