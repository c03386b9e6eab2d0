#include "pki/crl.h"

#include <stdio.h>

#include "pki/algorithm.h"

MUCKLE_DEFINE_OWNED(CRL_DIST_POINTS)

void muckle_crl_free(struct muckle_crl *crl)
{
    X509_CRL_free(crl->x509);
    ISSUING_DIST_POINT_free(crl->scope);
    AUTHORITY_KEYID_free(crl->authority);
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

static muckle_result refuse_kind(const struct muckle_crl *crl, const char *kind, const char *detail, muckle_error *err)
{
    return muckle_fail(err, MUCKLE_ERR_CERTIFICATE, "the %s %s%s, which is not supported; use that CA's full CRL",
                       muckle_crl_label(crl).text, kind, detail);
}

static muckle_result read_scope(struct muckle_crl *crl, muckle_error *err)
{
    if (crl->scope == NULL)
        crl->scope = X509_CRL_get_ext_d2i(crl->x509, NID_issuing_distribution_point, &(int){ 0 }, NULL);
    if (crl->scope == NULL)
        return refuse(crl, MUCKLE_ERR_CERTIFICATE, "has a malformed or repeated distribution point", err);
    if (crl->scope->indirectCRL > 0)
        return refuse_kind(crl, "is an indirect CRL", "", err);
    if (crl->scope->onlysomereasons != NULL)
        return refuse_kind(crl, "is for some reasons only (onlySomeReasons)", "", err);
    if (crl->scope->onlyattr > 0)
        return refuse_kind(crl, "is for attribute certificates", "", err);
    if (crl->scope->distpoint != NULL && crl->scope->distpoint->type != 0)
        return refuse_kind(crl, "names its distribution point relative to its issuer", "", err);
    return MUCKLE_OK;
}

static muckle_result read_authority(struct muckle_crl *crl, muckle_error *err)
{
    if (crl->authority == NULL)
        crl->authority = X509_CRL_get_ext_d2i(crl->x509, NID_authority_key_identifier, &(int){ 0 }, NULL);
    if (crl->authority == NULL)
        return refuse(crl, MUCKLE_ERR_CERTIFICATE, "has a malformed or repeated key identifier", err);
    return MUCKLE_OK;
}

/* What makes a list less than complete ought to be critical. Where we know it, it counts even if it is not. */
static muckle_result read_extension(struct muckle_crl *crl, int at, muckle_error *err)
{
    const ASN1_OBJECT *oid = X509_EXTENSION_get_object(X509_CRL_get_ext(crl->x509, at));

    switch (OBJ_obj2nid(oid)) {
    case NID_delta_crl:
        return refuse_kind(crl, "is a delta CRL", "", err);
    case NID_issuing_distribution_point:
        return read_scope(crl, err);
    case NID_authority_key_identifier:
        return read_authority(crl, err);
    default:
        if (X509_EXTENSION_get_critical(X509_CRL_get_ext(crl->x509, at)))
            return refuse_kind(crl, "has the critical extension ", muckle_oid_label(oid).text, err);
        return MUCKLE_OK;
    }
}

muckle_result muckle_crl_check_extensions(struct muckle_crl *crl, muckle_error *err)
{
    const STACK_OF(X509_REVOKED) *entries = X509_CRL_get_REVOKED(crl->x509);

    for (int at = 0; at < X509_CRL_get_ext_count(crl->x509); at++)
        MUCKLE_TRY(read_extension(crl, at, err));
    for (int i = 0; i < sk_X509_REVOKED_num(entries); i++) {
        const X509_REVOKED *entry = sk_X509_REVOKED_value(entries, i);
        int at = X509_REVOKED_get_ext_by_critical(entry, 1, -1);
        if (at >= 0)
            return refuse_kind(crl, "has an entry with the critical extension ",
                               muckle_oid_label(X509_EXTENSION_get_object(X509_REVOKED_get_ext(entry, at))).text, err);
    }
    return MUCKLE_OK;
}

muckle_result muckle_crl_check_form(struct muckle_crl *crl, muckle_error *err)
{
    struct muckle_label fault;

    if (!muckle_signature_is_accepted(crl->tbs.algorithm, &fault))
        return muckle_fail(err, MUCKLE_ERR_UNTRUSTED, "the %s %s", muckle_crl_label(crl).text, fault.text);
    if (crl->tbs.alt_signature.data == NULL && muckle_signature_is_classical(crl->tbs.algorithm))
        return refuse(crl, MUCKLE_ERR_UNTRUSTED, "has no post-quantum signature", err);
    return muckle_crl_check_extensions(crl, err);
}

static bool share_a_name(const GENERAL_NAMES *a, const GENERAL_NAMES *b)
{
    for (int i = 0; i < sk_GENERAL_NAME_num(a); i++)
        for (int j = 0; j < sk_GENERAL_NAME_num(b); j++)
            if (GENERAL_NAME_cmp(sk_GENERAL_NAME_value(a, i), sk_GENERAL_NAME_value(b, j)) == 0)
                return true;
    return false;
}

muckle_result muckle_crl_covers(bool *covers, const struct muckle_crl *crl, const struct muckle_x509 *cert,
                                muckle_error *err)
{
    const ISSUING_DIST_POINT *scope = crl->scope;
    int found = 0;

    *covers = scope == NULL || (muckle_x509_is_ca(cert) ? scope->onlyuser : scope->onlyCA) <= 0;
    if (!*covers || scope == NULL || scope->distpoint == NULL)
        return MUCKLE_OK;
    MUCKLE_OWNED(CRL_DIST_POINTS) *points = X509_get_ext_d2i(cert->x509, NID_crl_distribution_points, &found, NULL);
    if (points == NULL && found != -1)
        return muckle_x509_fail(err, MUCKLE_ERR_CERTIFICATE, cert, "has malformed CRL distribution points");
    /* A certificate that names no point leaves the choice of list to the operator. */
    *covers = points == NULL;
    for (int i = 0; !*covers && i < sk_DIST_POINT_num(points); i++) {
        const DIST_POINT *point = sk_DIST_POINT_value(points, i);
        *covers = point->distpoint != NULL && point->distpoint->type == 0 && point->reasons == NULL &&
                  share_a_name(point->distpoint->name.fullname, scope->distpoint->name.fullname);
    }
    return MUCKLE_OK;
}

bool muckle_crl_claims(const struct muckle_crl *crl, const struct muckle_x509 *issuer)
{
    /* Both names were decoded, so OpenSSL compares what it made then, and cannot fail. */
    return X509_NAME_cmp(X509_CRL_get_issuer(crl->x509), X509_get_subject_name(issuer->x509)) == 0;
}

enum muckle_key_match muckle_crl_key_match(const struct muckle_crl *crl, const ASN1_OCTET_STRING *key_id)
{
    if (key_id == NULL || crl->authority == NULL || crl->authority->keyid == NULL)
        return MUCKLE_UNSTATED_KEY;
    return ASN1_OCTET_STRING_cmp(crl->authority->keyid, key_id) == 0 ? MUCKLE_SAME_KEY : MUCKLE_OTHER_KEY;
}

bool muckle_crl_names_issuer_of(const struct muckle_crl *crl, const struct muckle_x509 *cert)
{
    return X509_NAME_cmp(X509_CRL_get_issuer(crl->x509), X509_get_issuer_name(cert->x509)) == 0 &&
           muckle_crl_key_match(crl, X509_get0_authority_key_id(cert->x509)) != MUCKLE_OTHER_KEY;
}

muckle_result muckle_crl_refuse_signature(const struct muckle_crl *crl, muckle_error *err)
{
    return refuse(crl, MUCKLE_ERR_UNTRUSTED, "has a wrong signature, or is from another key or CA of that name", err);
}

muckle_result muckle_crl_verify(bool *by_key, const struct muckle_crl *crl, const struct muckle_x509 *issuer,
                                muckle_error *err)
{
    struct muckle_label fault;
    const struct muckle_public *key = muckle_x509_pure_key(issuer);
    muckle_result result = key != NULL ? muckle_tbs_verify(&crl->tbs, key)
                                       : MUCKLE_WATCHED(X509_CRL_verify(crl->x509, X509_get0_pubkey(issuer->x509)) == 1,
                                                        MUCKLE_ERR_UNTRUSTED);

    *by_key = result == MUCKLE_OK;
    if (result != MUCKLE_OK)
        return result == MUCKLE_ERR_MEMORY || result == MUCKLE_ERR_INTERNAL ? result
                                                                            : muckle_crl_refuse_signature(crl, err);
    if ((X509_get_key_usage(issuer->x509) & KU_CRL_SIGN) == 0)
        return muckle_x509_fail(err, MUCKLE_ERR_CERTIFICATE, issuer,
                                "signed a CRL, but has a key usage without cRLSign");
    if (issuer->tbs.alt_key.data == NULL)
        return MUCKLE_OK;
    result = muckle_tbs_alt_verify(&crl->tbs, &issuer->keys[MUCKLE_POST_QUANTUM], &fault);
    return result == MUCKLE_ERR_UNTRUSTED ? refuse(crl, result, fault.text, err) : result;
}

muckle_result muckle_crl_check_signatures(const struct muckle_crl *crl, const struct muckle_x509 *issuer,
                                          muckle_error *err)
{
    return muckle_crl_verify(&(bool){ false }, crl, issuer, err);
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
