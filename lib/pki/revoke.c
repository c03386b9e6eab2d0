/* Issuing CRLs. The last CRL is the CA's whole record of what it has revoked. */
#include "pki/crl.h"
#include "pki/identity.h"
#include "pki/signer.h"

static muckle_result add_entry(X509_CRL *draft, X509_REVOKED **entry)
{
    if (*entry == NULL || !X509_CRL_add0_revoked(draft, *entry))
        return MUCKLE_ERR_MEMORY;
    *entry = NULL;
    return MUCKLE_OK;
}

static muckle_result carry_over(X509_CRL *draft, uint64_t *number, struct muckle_bytes file,
                                const struct muckle_x509 *issuer, muckle_error *err)
{
    MUCKLE_OBJECTS objects = { 0 };
    MUCKLE_CRL previous = { 0 };

    MUCKLE_TRY(muckle_objects_expect(&objects, file, MUCKLE_KIND_CRL, err));
    if (objects.count[MUCKLE_KIND_CRL] > 1)
        return muckle_fail(err, MUCKLE_ERR_CERTIFICATE, "the file of the CA's last CRL holds more than one");
    MUCKLE_TRY(muckle_crl_read(&previous, muckle_objects_first(&objects, MUCKLE_KIND_CRL), err));
    MUCKLE_TRY(muckle_crl_check_signatures(&previous, issuer, err));

    MUCKLE_OWNED(ASN1_INTEGER) *last = X509_CRL_get_ext_d2i(previous.x509, NID_crl_number, NULL, NULL);
    if (last == NULL || !ASN1_INTEGER_get_uint64(number, last) || *number == UINT64_MAX)
        return muckle_fail(err, MUCKLE_ERR_CERTIFICATE, "the %s has no usable number",
                           muckle_crl_label(&previous).text);
    const STACK_OF(X509_REVOKED) *entries = X509_CRL_get_REVOKED(previous.x509);
    for (int i = 0; i < sk_X509_REVOKED_num(entries); i++) {
        MUCKLE_OWNED(X509_REVOKED) *entry = X509_REVOKED_dup(sk_X509_REVOKED_value(entries, i));
        MUCKLE_TRY(add_entry(draft, &entry));
    }
    return MUCKLE_OK;
}

static muckle_result revoke_lowest(X509_CRL *draft, const struct muckle_crl_order *order,
                                   const struct muckle_x509 *issuer, muckle_error *err)
{
    MUCKLE_CHAIN chain = { 0 };
    MUCKLE_PARSED parsed = { 0 };
    const struct muckle_x509 *cert = &parsed.certs[0];

    MUCKLE_TRY(muckle_chain_load(&chain, order->revoke, err));
    MUCKLE_TRY(muckle_parsed_read(&parsed, &chain, err));
    if (!muckle_x509_names_issuer(cert, issuer))
        return muckle_x509_fail(err, MUCKLE_ERR_UNTRUSTED, cert,
                                "is not from this CA; only its issuer '%s' can revoke it",
                                muckle_name_label(X509_get_issuer_name(cert->x509)).text);
    MUCKLE_TRY(muckle_x509_check_signatures(cert, issuer, err));
    if (muckle_crl_find(&(struct muckle_crl){ .x509 = draft }, cert) != NULL)
        return MUCKLE_OK;

    MUCKLE_OWNED(X509_REVOKED) *entry = X509_REVOKED_new();
    MUCKLE_OWNED(ASN1_STRING) *when = ASN1_TIME_set(NULL, (time_t)order->revoked_at);
    if (entry == NULL || when == NULL || !X509_REVOKED_set_revocationDate(entry, when) ||
        !X509_REVOKED_set_serialNumber(entry, X509_get_serialNumber(cert->x509)))
        return MUCKLE_ERR_INTERNAL;
    return add_entry(draft, &entry);
}

static bool set_fields(X509_CRL *draft, X509 *issuer, struct muckle_dates dates, uint64_t number)
{
    MUCKLE_OWNED(ASN1_STRING) *from = ASN1_TIME_set(NULL, (time_t)dates.not_before);
    MUCKLE_OWNED(ASN1_STRING) *until = ASN1_TIME_set(NULL, (time_t)dates.not_after);
    MUCKLE_OWNED(ASN1_INTEGER) *integer = ASN1_INTEGER_new();
    MUCKLE_OWNED(X509_EXTENSION) *authority = muckle_authority_extension(issuer);

    return from != NULL && until != NULL && integer != NULL && authority != NULL &&
           X509_CRL_set_version(draft, X509_CRL_VERSION_2) &&
           X509_CRL_set_issuer_name(draft, X509_get_subject_name(issuer)) && X509_CRL_set1_lastUpdate(draft, from) &&
           X509_CRL_set1_nextUpdate(draft, until) && X509_CRL_add_ext(draft, authority, -1) &&
           ASN1_INTEGER_set_uint64(integer, number) &&
           X509_CRL_add1_ext_i2d(draft, NID_crl_number, integer, 0, X509V3_ADD_APPEND) > 0;
}

static muckle_result issue_crl(struct muckle_buffer *out, const struct muckle_credentials *issuer,
                               const struct muckle_crl_order *order, muckle_error *err)
{
    MUCKLE_SIGNER signer = { 0 };
    MUCKLE_OWNED(X509_CRL) *draft = X509_CRL_new();
    uint64_t number = 0;
    size_t start = out->len;

    if (draft == NULL)
        return MUCKLE_ERR_MEMORY;
    MUCKLE_TRY(muckle_signer_load(&signer, issuer, err));
    if (order->previous.len > 0)
        MUCKLE_TRY(carry_over(draft, &number, order->previous, &signer.cert, err));
    if (order->revoke.len > 0)
        MUCKLE_TRY(revoke_lowest(draft, order, &signer.cert, err));
    if (!set_fields(draft, signer.cert.x509, order->dates, number + 1))
        return MUCKLE_ERR_INTERNAL;
    MUCKLE_TRY(muckle_seal_crl(out, draft, &signer.keys));
    if (out->len - start > MUCKLE_PKI_FILE_MAX)
        return muckle_fail(err, MUCKLE_ERR_LIMIT, "the CRL would pass its limit of %zu bytes; replace this CA",
                           MUCKLE_PKI_FILE_MAX);
    return MUCKLE_OK;
}

muckle_result muckle_issue_crl(struct muckle_buffer *crl, const struct muckle_credentials *issuer,
                               const struct muckle_crl_order *order, muckle_error *err)
{
    return MUCKLE_WITH_OPENSSL(err, issue_crl(crl, issuer, order, err));
}
