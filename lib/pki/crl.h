/* One parsed CRL. All of it runs inside MUCKLE_WITH_OPENSSL. */
#ifndef MUCKLE_PKI_CRL_H
#define MUCKLE_PKI_CRL_H

#include "pki/x509.h"

/* It starts as { 0 }, and borrows the DER that it was read from. */
struct muckle_crl {
    X509_CRL *x509;
    struct muckle_tbs tbs;
    struct muckle_dates dates;
    ISSUING_DIST_POINT *scope; /* set by muckle_crl_check_form(); NULL if the list is for all that its CA issues */
};
#define MUCKLE_CRL MUCKLE_DEFER(muckle_crl_free) struct muckle_crl
void muckle_crl_free(struct muckle_crl *crl);

MUCKLE_MUST_USE muckle_result muckle_crl_read(struct muckle_crl *crl, struct muckle_bytes der, muckle_error *err);
/* Such as "CRL of 'Muckle CA'". */
struct muckle_label muckle_crl_label(const struct muckle_crl *crl);

/* Refuses what shows without the issuer: no post-quantum signature, or a list that is not complete in itself. */
MUCKLE_MUST_USE muckle_result muckle_crl_check_form(struct muckle_crl *crl, muckle_error *err);
/* Whether the list would hold a certificate of its CA, had that been revoked (RFC 5280, 6.3.3 b). */
MUCKLE_MUST_USE muckle_result muckle_crl_covers(bool *covers, const struct muckle_crl *crl,
                                                const struct muckle_x509 *cert, muckle_error *err);
/* By name alone, so that a forged key identifier cannot get a CRL ignored. */
bool muckle_crl_claims(const struct muckle_crl *crl, const struct muckle_x509 *issuer);
/* The issuer has passed muckle_x509_check_ca(). */
MUCKLE_MUST_USE muckle_result muckle_crl_check_signatures(const struct muckle_crl *crl,
                                                          const struct muckle_x509 *issuer, muckle_error *err);
/* NULL unless the list has the certificate's serial number. */
const X509_REVOKED *muckle_crl_find(const struct muckle_crl *crl, const struct muckle_x509 *cert);

#endif
