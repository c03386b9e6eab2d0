#include "pki/x509.h"

#include <stdio.h>

#include "pki/algorithm.h"

void muckle_x509_free(struct muckle_x509 *cert)
{
    X509_free(cert->x509);
    *cert = (struct muckle_x509){ 0 };
}

muckle_result muckle_x509_read(struct muckle_x509 *cert, struct muckle_bytes der, muckle_error *err)
{
    if (der.len > MUCKLE_CERT_MAX)
        return muckle_fail(err, MUCKLE_ERR_LIMIT, "a certificate has %zu bytes, and the limit is %d", der.len,
                           MUCKLE_CERT_MAX);
    cert->der = der;
    cert->x509 = muckle_asn1_decode(ASN1_ITEM_rptr(X509), der);
    if (cert->x509 == NULL)
        return muckle_fail(err, MUCKLE_ERR_CERTIFICATE, "a certificate is damaged: it is not X.509");
    /* This call decodes the extensions. It alone says whether that worked: later ones would see no restrictions. */
    if (X509_check_purpose(cert->x509, -1, 0) != 1 || (X509_get_extension_flags(cert->x509) & EXFLAG_INVALID) != 0 ||
        !muckle_tbs_read(&cert->tbs, der))
        return muckle_x509_fail(err, MUCKLE_ERR_CERTIFICATE, cert, "has a malformed or repeated field or extension");
    if (!muckle_asn1_seconds(&cert->dates.not_before, X509_get0_notBefore(cert->x509)) ||
        !muckle_asn1_seconds(&cert->dates.not_after, X509_get0_notAfter(cert->x509)))
        return muckle_x509_fail(err, MUCKLE_ERR_CERTIFICATE, cert, "has a malformed date");
    return MUCKLE_OK;
}

bool muckle_x509_is_ca(const struct muckle_x509 *cert)
{
    return (X509_get_extension_flags(cert->x509) & EXFLAG_CA) != 0;
}

bool muckle_x509_has_issuer_name(const struct muckle_x509 *cert, const struct muckle_x509 *issuer)
{
    return X509_NAME_cmp(X509_get_issuer_name(cert->x509), X509_get_subject_name(issuer->x509)) == 0;
}

bool muckle_x509_names_issuer(const struct muckle_x509 *cert, const struct muckle_x509 *issuer)
{
    const ASN1_OCTET_STRING *wanted = X509_get0_authority_key_id(cert->x509);
    const ASN1_OCTET_STRING *id = X509_get0_subject_key_id(issuer->x509);

    return muckle_x509_has_issuer_name(cert, issuer) &&
           (wanted == NULL || id == NULL || ASN1_OCTET_STRING_cmp(wanted, id) == 0);
}

bool muckle_x509_is_root(const struct muckle_x509 *cert)
{
    return muckle_x509_is_ca(cert) && muckle_x509_names_issuer(cert, cert);
}

struct muckle_label muckle_x509_label(const struct muckle_x509 *cert)
{
    struct muckle_label label;
    const char *role = muckle_x509_is_root(cert) ? "root" : muckle_x509_is_ca(cert) ? "intermediate" : "leaf";

    snprintf(label.text, sizeof label.text, "%s certificate '%.128s'", role,
             muckle_name_label(X509_get_subject_name(cert->x509)).text);
    return label;
}

void muckle_x509_blame(muckle_error *err, const struct muckle_x509 *cert)
{
    if (err != NULL)
        muckle_error_set(err, err->code, "the %s %s", muckle_x509_label(cert).text, err->text);
}

static muckle_result refuse_pq_key(const struct muckle_x509 *cert, const struct muckle_public *key, muckle_result code,
                                   muckle_error *err)
{
    if (cert->tbs.alt_key.data == NULL && muckle_key_is_classical(key))
        return muckle_x509_fail(err, code, cert,
                                "has no post-quantum key, only %s, and a certificate that is only classical is "
                                "refused; have it issued in the hybrid form, or use 'muckle pki'",
                                muckle_key_label(key).text);
    return muckle_x509_fail(err, code, cert,
                            "has no post-quantum key that is supported: its %skey is %s; use ML-DSA, or for a node "
                            "ML-KEM, FrodoKEM or HQC",
                            cert->tbs.alt_key.data != NULL ? "alternative " : "", muckle_key_label(key).text);
}

/* Plain: a post-quantum key alone. Hybrid: a classical key, and a post-quantum one beside it. */
static muckle_result read_keys(struct muckle_x509 *cert, muckle_result if_classical, muckle_error *err)
{
    struct muckle_public *pq = &cert->keys[MUCKLE_POST_QUANTUM];
    bool hybrid = cert->tbs.alt_key.data != NULL;

    if (muckle_public_read(hybrid ? &cert->keys[MUCKLE_CLASSICAL] : pq, cert->tbs.spki) != MUCKLE_OK ||
        (hybrid && muckle_public_read(pq, cert->tbs.alt_key) != MUCKLE_OK))
        return muckle_x509_fail(err, MUCKLE_ERR_CERTIFICATE, cert, "has a malformed public key");
    if (pq->type.name == NULL || pq->type.half != MUCKLE_POST_QUANTUM)
        return refuse_pq_key(cert, pq, if_classical, err);
    if (!hybrid && !muckle_key_type_stands_alone(&pq->type))
        return muckle_x509_fail(err, MUCKLE_ERR_CERTIFICATE, cert,
                                "has a %s key in the plain form, which is not supported; such a key needs a hybrid "
                                "certificate",
                                pq->type.name);
    return MUCKLE_OK;
}

/* OpenSSL would call a signature that it cannot check wrong, and would take a weak one. */
static muckle_result check_usual_half(const struct muckle_x509 *cert, muckle_error *err)
{
    struct muckle_label fault;

    if (!muckle_signature_is_accepted(cert->tbs.algorithm, &fault))
        return muckle_x509_fail(err, MUCKLE_ERR_UNTRUSTED, cert,
                                "%s; its CA must sign with pure ML-DSA or EdDSA, or with ECDSA or RSA and SHA-256 or "
                                "better",
                                fault.text);
    if (X509_get0_pubkey(cert->x509) == NULL)
        return muckle_x509_fail(err, MUCKLE_ERR_CERTIFICATE, cert, "has an invalid public key");
    return MUCKLE_OK;
}

muckle_result muckle_x509_check_leaf(struct muckle_x509 *cert, muckle_error *err)
{
    struct muckle_public *pq = &cert->keys[MUCKLE_POST_QUANTUM], *classical = &cert->keys[MUCKLE_CLASSICAL];

    if (muckle_x509_is_ca(cert) || X509_check_ca(cert->x509) != 0)
        return muckle_x509_fail(err, MUCKLE_ERR_CERTIFICATE, cert, "belongs to a CA, and cannot be used for a node");
    MUCKLE_TRY(read_keys(cert, MUCKLE_ERR_CERTIFICATE, err));

    bool signs = pq->type.sig != NULL, hybrid = cert->tbs.alt_key.data != NULL;
    classical->type = muckle_key_type_beside(classical->type, &pq->type);
    if (hybrid && classical->type.name == NULL)
        return muckle_x509_fail(err, MUCKLE_ERR_CERTIFICATE, cert,
                                "has %s beside its %s key, which is not supported; a node needs one of %s there",
                                muckle_key_label(classical).text, pq->type.name, muckle_partners_label(&pq->type).text);
    MUCKLE_TRY(check_usual_half(cert, err));

    uint32_t usage = signs ? KU_DIGITAL_SIGNATURE : KU_KEY_ENCIPHERMENT | (hybrid ? KU_KEY_AGREEMENT : 0);
    if ((X509_get_key_usage(cert->x509) & usage) == 0)
        return muckle_x509_fail(err, MUCKLE_ERR_CERTIFICATE, cert, "has a key usage without %s",
                                signs    ? "digitalSignature"
                                : hybrid ? "keyAgreement"
                                         : "keyEncipherment");
    return MUCKLE_OK;
}

muckle_result muckle_x509_check_ca(struct muckle_x509 *cert, muckle_error *err)
{
    const struct muckle_public *pq = &cert->keys[MUCKLE_POST_QUANTUM], *classical = &cert->keys[MUCKLE_CLASSICAL];

    if (!muckle_x509_is_ca(cert))
        return muckle_x509_fail(err, MUCKLE_ERR_CERTIFICATE, cert, "is not a CA's, and cannot sign other certificates");
    MUCKLE_TRY(read_keys(cert, MUCKLE_ERR_UNTRUSTED, err));
    if (pq->type.sig == NULL)
        return muckle_x509_fail(err, MUCKLE_ERR_CERTIFICATE, cert, "has a key that cannot sign");
    if (cert->tbs.alt_key.data != NULL && !muckle_key_suits_ca(classical))
        return muckle_x509_fail(err, MUCKLE_ERR_CERTIFICATE, cert,
                                "has %s beside its %s key, which is not supported; a CA needs one of %s or RSA of %d "
                                "to %d bits there",
                                muckle_key_label(classical).text, pq->type.name, muckle_partners_label(&pq->type).text,
                                MUCKLE_RSA_BITS_MIN, MUCKLE_RSA_BITS_MAX);
    if ((X509_get_key_usage(cert->x509) & KU_KEY_CERT_SIGN) == 0)
        return muckle_x509_fail(err, MUCKLE_ERR_CERTIFICATE, cert, "has a key usage without keyCertSign");
    return check_usual_half(cert, err);
}

const struct muckle_public *muckle_x509_pure_key(const struct muckle_x509 *ca)
{
    const struct muckle_public *key = &ca->keys[ca->tbs.alt_key.data != NULL ? MUCKLE_CLASSICAL : MUCKLE_POST_QUANTUM];

    return key->type.sig != NULL && key->type.curve == NULL ? key : NULL;
}

static muckle_result check_alt_signature(const struct muckle_x509 *cert, const struct muckle_x509 *issuer,
                                         muckle_error *err)
{
    const struct muckle_public *key = &issuer->keys[MUCKLE_POST_QUANTUM];
    struct muckle_label fault;
    muckle_result result = muckle_tbs_alt_verify(&cert->tbs, key, &fault);

    if (result != MUCKLE_ERR_UNTRUSTED)
        return result;
    return muckle_x509_fail(err, result, cert, "%s: it needs one by the %s key of '%s'", fault.text, key->type.name,
                            muckle_name_label(X509_get_subject_name(issuer->x509)).text);
}

muckle_result muckle_x509_check_signatures(const struct muckle_x509 *cert, const struct muckle_x509 *issuer,
                                           muckle_error *err)
{
    const struct muckle_public *key = muckle_x509_pure_key(issuer);

    if (issuer->keys[MUCKLE_POST_QUANTUM].type.sig == NULL)
        return MUCKLE_ERR_INTERNAL;
    muckle_result result = key != NULL ? muckle_tbs_verify(&cert->tbs, key)
                                       : MUCKLE_WATCHED(X509_verify(cert->x509, X509_get0_pubkey(issuer->x509)) == 1,
                                                        MUCKLE_ERR_UNTRUSTED);
    if (result == MUCKLE_ERR_UNTRUSTED)
        return muckle_x509_refuse_signature(cert, err);
    MUCKLE_TRY(result);
    return issuer->tbs.alt_key.data != NULL ? check_alt_signature(cert, issuer, err) : MUCKLE_OK;
}

muckle_result muckle_x509_refuse_signature(const struct muckle_x509 *cert, muckle_error *err)
{
    return muckle_x509_fail(err, MUCKLE_ERR_UNTRUSTED, cert, "has a wrong %s (%s) signature",
                            muckle_signature_is_classical(cert->tbs.algorithm) ? "classical" : "post-quantum",
                            muckle_signature_label(cert->tbs.algorithm).text);
}

muckle_result muckle_dates_refuse(struct muckle_dates dates, int64_t now, const char *what, muckle_error *err)
{
    if (now < dates.not_before)
        return muckle_fail(err, MUCKLE_ERR_EXPIRED, "the %s is not valid before %s, and it is now %s; check the clock",
                           what, muckle_date_label(dates.not_before).text, muckle_date_label(now).text);
    return muckle_fail(err, MUCKLE_ERR_EXPIRED, "the %s expired on %s; its CA must issue a new one", what,
                       muckle_date_label(dates.not_after).text);
}

muckle_result muckle_x509_check_dates(const struct muckle_x509 *cert, int64_t now, muckle_error *err)
{
    if (muckle_dates_hold(cert->dates, now))
        return MUCKLE_OK;
    return muckle_dates_refuse(cert->dates, now, muckle_x509_label(cert).text, err);
}

void muckle_parsed_free(struct muckle_parsed *parsed)
{
    for (size_t i = 0; i < MUCKLE_CHAIN_MAX; i++)
        muckle_x509_free(&parsed->certs[i]);
}

muckle_result muckle_parsed_read(struct muckle_parsed *parsed, const struct muckle_chain *chain, muckle_error *err)
{
    if (chain->count == 0)
        return muckle_fail(err, MUCKLE_ERR_CERTIFICATE, "the chain holds no certificate");
    for (; parsed->count < chain->count; parsed->count++) {
        size_t i = parsed->count;
        muckle_result result = muckle_x509_read(&parsed->certs[i], muckle_cert_der(chain->certs[i]), err);
        if (result != MUCKLE_OK)
            return muckle_fail_in(err, result, "number %zu of the chain", i + 1);
    }
    return MUCKLE_OK;
}

int64_t muckle_parsed_not_after(const struct muckle_parsed *parsed)
{
    int64_t earliest = INT64_MAX;

    for (size_t i = 0; i < parsed->count; i++)
        if (parsed->certs[i].dates.not_after < earliest)
            earliest = parsed->certs[i].dates.not_after;
    return earliest;
}
