/* One parsed certificate, and the checks that need no path. All of it runs inside MUCKLE_WITH_OPENSSL. */
#ifndef MUCKLE_PKI_X509_H
#define MUCKLE_PKI_X509_H

#include "pki/asn1.h"
#include "pki/chain.h"
#include "pki/tbs.h"

/* Seconds since 1970. Both ends are inside. */
struct muckle_dates {
    int64_t not_before, not_after;
};

static inline bool muckle_dates_hold(struct muckle_dates dates, int64_t now)
{
    return dates.not_before <= now && now <= dates.not_after;
}

static inline void muckle_dates_narrow(struct muckle_dates *dates, struct muckle_dates by)
{
    if (by.not_before > dates->not_before)
        dates->not_before = by.not_before;
    if (by.not_after < dates->not_after)
        dates->not_after = by.not_after;
}

/* It starts as { 0 }, and borrows the DER that it was read from. */
struct muckle_x509 {
    X509 *x509;
    struct muckle_bytes der;
    struct muckle_tbs tbs;
    struct muckle_dates dates;
    struct muckle_public keys[MUCKLE_HALVES]; /* set by the two checks below */
};
#define MUCKLE_X509 MUCKLE_DEFER(muckle_x509_free) struct muckle_x509
void muckle_x509_free(struct muckle_x509 *cert);

MUCKLE_MUST_USE muckle_result muckle_x509_read(struct muckle_x509 *cert, struct muckle_bytes der, muckle_error *err);

/* Such as "leaf certificate 'alice'". */
struct muckle_label muckle_x509_label(const struct muckle_x509 *cert);
/* Fails with a text that starts by naming the certificate. */
#define muckle_x509_fail(err, code, cert, ...) \
    (muckle_error_set((err), (code), __VA_ARGS__), muckle_x509_blame((err), (cert)), (muckle_result)(code))
void muckle_x509_blame(muckle_error *err, const struct muckle_x509 *cert);

bool muckle_x509_is_ca(const struct muckle_x509 *cert);
bool muckle_x509_has_issuer_name(const struct muckle_x509 *cert, const struct muckle_x509 *issuer);
/* These two go by names and key identifiers, and check no signature. */
bool muckle_x509_is_root(const struct muckle_x509 *cert);
bool muckle_x509_names_issuer(const struct muckle_x509 *cert, const struct muckle_x509 *issuer);

/* Each checks the role, the form of the keys, the algorithms and the key usage. */
MUCKLE_MUST_USE muckle_result muckle_x509_check_leaf(struct muckle_x509 *cert, muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_x509_check_ca(struct muckle_x509 *cert, muckle_error *err);
/* The key for a checked CA's usual signatures, if our table verifies them. NULL for ECDSA and RSA, which OpenSSL does.
 */
const struct muckle_public *muckle_x509_pure_key(const struct muckle_x509 *ca);
/* The usual one, and under a hybrid issuer the alternative one. */
MUCKLE_MUST_USE muckle_result muckle_x509_check_signatures(const struct muckle_x509 *cert,
                                                           const struct muckle_x509 *issuer, muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_x509_refuse_signature(const struct muckle_x509 *cert, muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_x509_check_dates(const struct muckle_x509 *cert, int64_t now, muckle_error *err);
/* `what` is the label of a certificate or CRL. */
MUCKLE_MUST_USE muckle_result muckle_dates_refuse(struct muckle_dates dates, int64_t now, const char *what,
                                                  muckle_error *err);

/* A chain, parsed. It starts as { 0 }, and borrows the chain. */
struct muckle_parsed {
    size_t count;
    struct muckle_x509 certs[MUCKLE_CHAIN_MAX];
};
#define MUCKLE_PARSED MUCKLE_DEFER(muckle_parsed_free) struct muckle_parsed
void muckle_parsed_free(struct muckle_parsed *parsed);
MUCKLE_MUST_USE muckle_result muckle_parsed_read(struct muckle_parsed *parsed, const struct muckle_chain *chain,
                                                 muckle_error *err);
int64_t muckle_parsed_not_after(const struct muckle_parsed *parsed);

#endif
