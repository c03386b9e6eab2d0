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
    if (last == NULL ? X509_CRL_get_ext_by_NID(previous.x509, NID_crl_number, -1) >= 0
                     : !ASN1_INTEGER_get_uint64(number, last) || *number == UINT64_MAX)
        return muckle_fail(err, MUCKLE_ERR_CERTIFICATE, "the %s has no usable number",
                           muckle_crl_label(&previous).text);
    const STACK_OF(X509_REVOKED) *entries = X509_CRL_get_REVOKED(previous.x509);
    for (int i = 0; i < sk_X509_REVOKED_num(entries); i++) {
        MUCKLE_OWNED(X509_REVOKED) *entry = X509_REVOKED_dup(sk_X509_REVOKED_value(entries, i));
        MUCKLE_TRY(add_entry(draft, &entry));
    }
    return MUCKLE_OK;
}

muckle_result muckle_serial_put(struct muckle_buffer *serials, const ASN1_INTEGER *serial)
{
    MUCKLE_BUFFER der = { 0 };

    MUCKLE_TRY(muckle_asn1_encode(&der, ASN1_ITEM_rptr(ASN1_INTEGER), serial));
    muckle_put_sized(serials, muckle_buffer_bytes(&der), 2);
    return muckle_buffer_result(serials);
}

static muckle_result put_lowest(struct muckle_buffer *serials, struct muckle_bytes file,
                                const struct muckle_x509 *issuer, muckle_error *err)
{
    MUCKLE_CHAIN chain = { 0 };
    MUCKLE_PARSED parsed = { 0 };
    const struct muckle_x509 *cert = &parsed.certs[0];

    MUCKLE_TRY(muckle_chain_load(&chain, file, err));
    MUCKLE_TRY(muckle_parsed_read(&parsed, &chain, err));
    if (!muckle_x509_names_issuer(cert, issuer))
        return muckle_x509_fail(err, MUCKLE_ERR_UNTRUSTED, cert,
                                "is not from this CA; only its issuer '%s' can revoke it",
                                muckle_name_label(X509_get_issuer_name(cert->x509)).text);
    MUCKLE_TRY(muckle_x509_check_signatures(cert, issuer, err));
    return muckle_serial_put(serials, X509_get0_serialNumber(cert->x509));
}

static muckle_result add_serials(X509_CRL *draft, struct muckle_bytes serials, int64_t now)
{
    MUCKLE_OWNED(ASN1_STRING) *when = ASN1_TIME_set(NULL, (time_t)now);

    for (struct muckle_reader r = muckle_reader_of(serials); r.left > 0;) {
        MUCKLE_OWNED(ASN1_INTEGER) *serial = muckle_asn1_decode(ASN1_ITEM_rptr(ASN1_INTEGER), muckle_read_sized(&r, 2));
        MUCKLE_OWNED(X509_REVOKED) *entry = X509_REVOKED_new();
        if (serial == NULL || entry == NULL || when == NULL || !X509_REVOKED_set_revocationDate(entry, when) ||
            !X509_REVOKED_set_serialNumber(entry, serial))
            return MUCKLE_ERR_INTERNAL;
        MUCKLE_TRY(add_entry(draft, &entry));
    }
    return MUCKLE_OK;
}

/* Leaves one entry for each serial number, with its earliest date. Sorting keeps that from taking quadratic time. */
static void drop_repeats(X509_CRL *draft)
{
    STACK_OF(X509_REVOKED) *entries = X509_CRL_get_REVOKED(draft);
    int kept = 0;

    sk_X509_REVOKED_sort(entries);
    for (int i = 0; i < sk_X509_REVOKED_num(entries); i++) {
        X509_REVOKED *entry = sk_X509_REVOKED_value(entries, i), *last = sk_X509_REVOKED_value(entries, kept - 1);
        if (last == NULL ||
            ASN1_INTEGER_cmp(X509_REVOKED_get0_serialNumber(last), X509_REVOKED_get0_serialNumber(entry)) != 0) {
            (void)sk_X509_REVOKED_set(entries, kept++, entry);
            continue;
        }
        bool earlier =
            ASN1_TIME_compare(X509_REVOKED_get0_revocationDate(entry), X509_REVOKED_get0_revocationDate(last)) < 0;
        (void)sk_X509_REVOKED_set(entries, kept - 1, earlier ? entry : last);
        X509_REVOKED_free(earlier ? last : entry);
    }
    while (sk_X509_REVOKED_num(entries) > kept)
        (void)sk_X509_REVOKED_pop(entries);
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

muckle_result muckle_crl_draft(X509_CRL *draft, const struct muckle_x509 *issuer, const struct muckle_crl_order *order,
                               struct muckle_bytes serials, muckle_error *err)
{
    uint64_t number = 0;

    if (order->previous.len > 0)
        MUCKLE_TRY(carry_over(draft, &number, order->previous, issuer, err));
    MUCKLE_TRY(add_serials(draft, serials, order->revoked_at));
    drop_repeats(draft);
    return set_fields(draft, issuer->x509, order->dates, number + 1) ? MUCKLE_OK : MUCKLE_ERR_INTERNAL;
}

muckle_result muckle_crl_check_size(size_t len, muckle_error *err)
{
    if (len > MUCKLE_PKI_FILE_MAX)
        return muckle_fail(err, MUCKLE_ERR_LIMIT, "the CRL would pass its limit of %zu bytes; replace this CA",
                           MUCKLE_PKI_FILE_MAX);
    return MUCKLE_OK;
}

static muckle_result issue_crl(struct muckle_buffer *out, const struct muckle_credentials *issuer,
                               const struct muckle_crl_order *order, struct muckle_bytes more, muckle_error *err)
{
    MUCKLE_SIGNER signer = { 0 };
    MUCKLE_OWNED(X509_CRL) *draft = X509_CRL_new();
    MUCKLE_BUFFER serials = { 0 };
    size_t start = out->len;

    if (draft == NULL)
        return MUCKLE_ERR_MEMORY;
    MUCKLE_TRY(muckle_signer_load(&signer, issuer, err));
    muckle_put(&serials, more);
    MUCKLE_TRY(muckle_buffer_result(&serials));
    if (order->revoke.len > 0)
        MUCKLE_TRY(put_lowest(&serials, order->revoke, &signer.cert, err));
    MUCKLE_TRY(muckle_crl_draft(draft, &signer.cert, order, muckle_buffer_bytes(&serials), err));
    MUCKLE_TRY(muckle_seal_crl(out, draft, &signer.keys));
    return muckle_crl_check_size(out->len - start, err);
}

muckle_result muckle_issue_crl(struct muckle_buffer *crl, const struct muckle_credentials *issuer,
                               const struct muckle_crl_order *order, muckle_error *err)
{
    return muckle_revoke_serials(crl, issuer, order, MUCKLE_NO_BYTES, err);
}

muckle_result muckle_revoke_serials(struct muckle_buffer *crl, const struct muckle_credentials *issuer,
                                    const struct muckle_crl_order *order, struct muckle_bytes serials,
                                    muckle_error *err)
{
    return MUCKLE_WITH_OPENSSL(err, issue_crl(crl, issuer, order, serials, err));
}
