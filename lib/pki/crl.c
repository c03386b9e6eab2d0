#include "pki/crl.h"

#include <stdio.h>

void muckle_crl_free(struct muckle_crl *crl)
{
    X509_CRL_free(crl->x509);
    *crl = (struct muckle_crl){ 0 };
}

struct muckle_label muckle_crl_label(const struct muckle_crl *crl)
{
    struct muckle_label label;

    snprintf(label.text, sizeof label.text, "CRL of '%.128s'", muckle_name_label(X509_CRL_get_issuer(crl->x509)).text);
    return label;
}

static muckle_result refuse(const struct muckle_crl *crl, muckle_result code, const char *fault, muckle_error *err)
{
    return muckle_fail(err, code, "the %s %s; get a new one from that CA", muckle_crl_label(crl).text, fault);
}

muckle_result muckle_crl_read(struct muckle_crl *crl, struct muckle_bytes der, muckle_error *err)
{
    crl->x509 = muckle_asn1_decode(ASN1_ITEM_rptr(X509_CRL), der);
    if (crl->x509 == NULL || !muckle_tbs_read(&crl->tbs, der))
        return muckle_fail(err, MUCKLE_ERR_CERTIFICATE, "a CRL is damaged; copy it again from its CA");

    const ASN1_TIME *next = X509_CRL_get0_nextUpdate(crl->x509);
    crl->dates.not_after = INT64_MAX;
    if (!muckle_asn1_seconds(&crl->dates.not_before, X509_CRL_get0_lastUpdate(crl->x509)) ||
        (next != NULL && !muckle_asn1_seconds(&crl->dates.not_after, next)))
        return refuse(crl, MUCKLE_ERR_CERTIFICATE, "has a malformed date", err);
    return MUCKLE_OK;
}

/* Delta, partial and indirect CRLs are marked by critical extensions. */
static bool has_critical_extension(const struct muckle_crl *crl)
{
    const STACK_OF(X509_REVOKED) *entries = X509_CRL_get_REVOKED(crl->x509);

    for (int i = 0; i < sk_X509_REVOKED_num(entries); i++)
        if (X509_REVOKED_get_ext_by_critical(sk_X509_REVOKED_value(entries, i), 1, -1) >= 0)
            return true;
    return X509_CRL_get_ext_by_critical(crl->x509, 1, -1) >= 0;
}

muckle_result muckle_crl_check_form(const struct muckle_crl *crl, muckle_error *err)
{
    int usual = X509_CRL_get_signature_nid(crl->x509);

    if (crl->tbs.alt_signature.data == NULL && usual != NID_ML_DSA_44 && usual != NID_ML_DSA_65 &&
        usual != NID_ML_DSA_87)
        return refuse(crl, MUCKLE_ERR_UNTRUSTED, "has no post-quantum signature", err);
    if (has_critical_extension(crl))
        return refuse(crl, MUCKLE_ERR_CERTIFICATE,
                      "has a critical extension, and delta, partial and indirect CRLs are not supported", err);
    return MUCKLE_OK;
}

bool muckle_crl_claims(const struct muckle_crl *crl, const struct muckle_x509 *issuer)
{
    /* Both names were decoded, so OpenSSL compares what it made then, and cannot fail. */
    return X509_NAME_cmp(X509_CRL_get_issuer(crl->x509), X509_get_subject_name(issuer->x509)) == 0;
}

muckle_result muckle_crl_check_signatures(const struct muckle_crl *crl, const struct muckle_x509 *issuer,
                                          muckle_error *err)
{
    const char *fault = NULL;
    muckle_result result =
        MUCKLE_WATCHED(X509_CRL_verify(crl->x509, X509_get0_pubkey(issuer->x509)) == 1, MUCKLE_ERR_UNTRUSTED);

    if (result != MUCKLE_OK)
        return refuse(crl, result, "has a wrong signature, or is from another CA of that name", err);
    if ((X509_get_key_usage(issuer->x509) & KU_CRL_SIGN) == 0)
        return muckle_x509_fail(err, MUCKLE_ERR_CERTIFICATE, issuer,
                                "signed a CRL, but has a key usage without cRLSign");
    if (issuer->tbs.alt_key.data == NULL)
        return MUCKLE_OK;
    result = muckle_tbs_alt_verify(&crl->tbs, issuer->alt_key, &fault);
    return result == MUCKLE_ERR_UNTRUSTED ? refuse(crl, result, fault, err) : result;
}

/* OpenSSL's own look-up sorts the list in place, which would race with another thread's. */
const X509_REVOKED *muckle_crl_find(const struct muckle_crl *crl, const struct muckle_x509 *cert)
{
    const STACK_OF(X509_REVOKED) *entries = X509_CRL_get_REVOKED(crl->x509);

    for (int i = 0; i < sk_X509_REVOKED_num(entries); i++) {
        const X509_REVOKED *entry = sk_X509_REVOKED_value(entries, i);
        if (ASN1_INTEGER_cmp(X509_REVOKED_get0_serialNumber(entry), X509_get0_serialNumber(cert->x509)) == 0)
            return entry;
    }
    return NULL;
}
