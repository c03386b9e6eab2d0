/* One parsed CRL. All of it runs inside MUCKLE_WITH_OPENSSL. */
#ifndef MUCKLE_PKI_CRL_H
#define MUCKLE_PKI_CRL_H

#include "pki/x509.h"

/* It starts as { 0 }, and borrows the DER that it was read from. */
struct muckle_crl {
    X509_CRL *x509;
    struct muckle_tbs tbs;
    struct muckle_dates dates;
    /* Set by muckle_crl_check_extensions(). */
    ISSUING_DIST_POINT *scope;  /* NULL if the list is for all that its CA issues */
    AUTHORITY_KEYID *authority; /* or NULL */
};
#define MUCKLE_CRL MUCKLE_DEFER(muckle_crl_free) struct muckle_crl
void muckle_crl_free(struct muckle_crl *crl);

MUCKLE_MUST_USE muckle_result muckle_crl_read(struct muckle_crl *crl, struct muckle_bytes der, muckle_error *err);
/* Such as "CRL of 'Muckle CA'". */
struct muckle_label muckle_crl_label(const struct muckle_crl *crl);

/* Refuses a list that is not complete in itself. */
MUCKLE_MUST_USE muckle_result muckle_crl_check_extensions(struct muckle_crl *crl, muckle_error *err);
/* The same, and one with a weak signature or no post-quantum one. */
MUCKLE_MUST_USE muckle_result muckle_crl_check_form(struct muckle_crl *crl, muckle_error *err);
/* Whether the list would hold a certificate of its CA, had that been revoked (RFC 5280, 6.3.3 b). */
MUCKLE_MUST_USE muckle_result muckle_crl_covers(bool *covers, const struct muckle_crl *crl,
                                                const struct muckle_x509 *cert, muckle_error *err);
/* By name alone, so that a forged key identifier cannot get a CRL ignored. */
bool muckle_crl_claims(const struct muckle_crl *crl, const struct muckle_x509 *issuer);
/* What the list says of the key that signed it. `key_id` may be NULL. */
enum muckle_key_match {
    MUCKLE_SAME_KEY,
    MUCKLE_OTHER_KEY,
    MUCKLE_UNSTATED_KEY
};
enum muckle_key_match muckle_crl_key_match(const struct muckle_crl *crl, const ASN1_OCTET_STRING *key_id);
/* By name and key identifier, with no signature checked. */
bool muckle_crl_names_issuer_of(const struct muckle_crl *crl, const struct muckle_x509 *cert);
/* The issuer has passed muckle_x509_check_ca(), or has only `x509` set. */
MUCKLE_MUST_USE muckle_result muckle_crl_check_signatures(const struct muckle_crl *crl,
                                                          const struct muckle_x509 *issuer, muckle_error *err);
/* The same. `by_key` tells whether the usual signature is right, whatever else is wrong. */
MUCKLE_MUST_USE muckle_result muckle_crl_verify(bool *by_key, const struct muckle_crl *crl,
                                                const struct muckle_x509 *issuer, muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_crl_refuse_signature(const struct muckle_crl *crl, muckle_error *err);
/* NULL unless the list has the certificate's serial number. */
const X509_REVOKED *muckle_crl_find(const struct muckle_crl *crl, const struct muckle_x509 *cert);

#endif
