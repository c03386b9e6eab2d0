/* Which CRLs speak for a certificate, and what they say (RFC 5280, 6.3). */
#include "pki/rules.h"

/* A certificate, its issuer, and what the CRLs in the issuer's name have shown so far. */
struct link {
    const struct muckle_x509 *cert, *issuer;
    int64_t now;
    bool has_own;                     /* a CRL by the issuer's key */
    const struct muckle_crl *newest;  /* of those that cover the certificate */
    int64_t next_start;               /* of those that cover it later */
    const struct muckle_crl *unknown; /* by a key that we do not know */
    bool listed_by_other, listed_by_unsure;
};

bool muckle_ca_revokes(const struct muckle_x509 *ca)
{
    return X509_get_ext_by_NID(ca->x509, NID_netscape_ca_revocation_url, -1) >= 0;
}

static muckle_result check_unlisted(const struct muckle_crl *crl, const struct muckle_x509 *cert, muckle_error *err)
{
    const X509_REVOKED *entry = muckle_crl_find(crl, cert);

    if (entry == NULL)
        return MUCKLE_OK;
    return muckle_x509_fail(err, MUCKLE_ERR_REVOKED, cert, "was revoked by its CA (%s)",
                            muckle_revocation_label(entry).text);
}

/* A CA that renews its key keeps its name, so a CRL in that name may be another key's. A damaged one is an error. */
static muckle_result is_own(bool *own, const struct muckle_held_crl *held, const struct muckle_x509 *issuer,
                            muckle_error *err)
{
    bool by_key = false;

    *own = held->signer != NULL && held->signer->x509 == issuer->x509;
    if (*own)
        return MUCKLE_OK;
    muckle_result result = muckle_crl_verify(&by_key, &held->crl, issuer, err);
    *own = result == MUCKLE_OK;
    if (result != MUCKLE_ERR_UNTRUSTED)
        return result;
    bool damaged =
        by_key || muckle_crl_key_match(&held->crl, X509_get0_subject_key_id(issuer->x509)) == MUCKLE_SAME_KEY;
    return held->signer == NULL && damaged ? result : MUCKLE_OK;
}

static void note_other(struct link *link, const struct muckle_held_crl *held)
{
    if (held->signer == NULL)
        link->unknown = &held->crl;
    if (muckle_crl_find(&held->crl, link->cert) == NULL)
        return;
    link->listed_by_other = true;
    /* With no key identifier, it may as well be a damaged CRL of this key. */
    if (held->signer == NULL &&
        muckle_crl_key_match(&held->crl, X509_get0_subject_key_id(link->issuer->x509)) != MUCKLE_OTHER_KEY)
        link->listed_by_unsure = true;
}

/* One that has begun goes before one that has not. */
static bool supersedes(struct muckle_dates a, struct muckle_dates b, int64_t now)
{
    if ((a.not_before <= now) != (b.not_before <= now))
        return a.not_before <= now;
    return a.not_before != b.not_before ? a.not_before > b.not_before : a.not_after > b.not_after;
}

static muckle_result note_own(struct link *link, const struct muckle_crl *crl, muckle_error *err)
{
    bool covers = false;

    link->has_own = true;
    /* A key gives no serial number twice, so an entry counts in whichever of its lists it stands. */
    MUCKLE_TRY(check_unlisted(crl, link->cert, err));
    MUCKLE_TRY(muckle_crl_covers(&covers, crl, link->cert, err));
    if (!covers)
        return MUCKLE_OK;
    if (link->newest == NULL || supersedes(crl->dates, link->newest->dates, link->now))
        link->newest = crl;
    if (crl->dates.not_before > link->now && crl->dates.not_before < link->next_start)
        link->next_start = crl->dates.not_before;
    return MUCKLE_OK;
}

static muckle_result read_crls(struct link *link, const struct muckle_crls *crls, muckle_error *err)
{
    for (size_t i = 0; i < crls->count; i++) {
        const struct muckle_held_crl *held = crls->items[i];
        bool own = false;
        if (!muckle_crl_claims(&held->crl, link->issuer))
            continue;
        MUCKLE_TRY(is_own(&own, held, link->issuer, err));
        if (own)
            MUCKLE_TRY(note_own(link, &held->crl, err));
        else
            note_other(link, held);
    }
    return MUCKLE_OK;
}

static muckle_result check_link(struct muckle_dates *dates, struct link *link, const struct muckle_crls *crls,
                                bool needs_crl, muckle_error *err)
{
    const struct muckle_x509 *cert = link->cert;
    const X509_NAME *ca = X509_get_issuer_name(cert->x509);

    MUCKLE_TRY(read_crls(link, crls, err));
    if (!link->has_own && link->unknown != NULL)
        return muckle_crl_refuse_signature(link->unknown, err);
    /* Some CAs sign one list for all their keys. */
    if (link->has_own ? link->listed_by_unsure : link->listed_by_other)
        return muckle_x509_fail(err, MUCKLE_ERR_UNTRUSTED, cert,
                                "is listed in a CRL of '%s' that its issuer's key did not sign; if it was not revoked, "
                                "give that key's CRL in place of this one",
                                muckle_name_label(ca).text);
    if (!link->has_own && needs_crl && !crls->allow_missing)
        return muckle_x509_fail(err, MUCKLE_ERR_UNTRUSTED, cert,
                                "may have been revoked: there is no CRL of its CA '%s'. Get that CA's CRL and name it "
                                "in 'crl', or set 'crl = none' to skip the check",
                                muckle_name_label(ca).text);
    if (!link->has_own)
        return MUCKLE_OK;
    /* Whoever gives a CA's CRL counts on the check, so it is not enough that the list is about other certificates. */
    if (link->newest == NULL)
        return muckle_x509_fail(err, MUCKLE_ERR_CERTIFICATE, cert,
                                "is not covered by the CRLs of '%s' that were given, which are for another "
                                "distribution point or kind of certificate; add the one that covers it",
                                muckle_name_label(ca).text);
    if (!muckle_dates_hold(link->newest->dates, link->now))
        return muckle_dates_refuse(link->newest->dates, link->now, muckle_crl_label(link->newest).text, err);
    muckle_dates_narrow(dates, link->newest->dates);
    muckle_dates_narrow(dates, (struct muckle_dates){ INT64_MIN, link->next_start - 1 });
    return MUCKLE_OK;
}

/*
 * An anchor needs no CRL, but a root can list itself, and an issuing CA can be listed by a root that we do not have.
 * We cannot check that root's signature, and need not: the operator gave the list, and it only shuts out.
 */
static muckle_result check_anchor(const struct muckle_x509 *anchor, const struct muckle_crls *crls, muckle_error *err)
{
    for (size_t i = 0; i < crls->count; i++) {
        const struct muckle_held_crl *held = crls->items[i];
        bool own = true;
        if (!muckle_crl_names_issuer_of(&held->crl, anchor) || muckle_crl_find(&held->crl, anchor) == NULL)
            continue;
        if (muckle_x509_names_issuer(anchor, anchor))
            MUCKLE_TRY(is_own(&own, held, anchor, err));
        if (own)
            return check_unlisted(&held->crl, anchor, err);
    }
    return MUCKLE_OK;
}

static muckle_result check_place(struct muckle_dates *dates, const struct muckle_path *path, size_t at,
                                 const struct muckle_crls *crls, int64_t now, muckle_error *err)
{
    const struct muckle_x509 *cert = path->certs[at];
    bool is_anchor = at + 1 == path->count;
    struct link link = { cert, is_anchor ? cert : path->certs[at + 1], now, .next_start = INT64_MAX };
    bool needs_crl = at == 0 && crls->leaf_needs_one;

    if (is_anchor)
        MUCKLE_TRY(check_anchor(cert, crls, err));
    else if (muckle_ca_revokes(link.issuer) || X509_get_ext_by_NID(cert->x509, NID_crl_distribution_points, -1) >= 0)
        needs_crl = true;
    return is_anchor && !needs_crl ? MUCKLE_OK : check_link(dates, &link, crls, needs_crl, err);
}

/* From the anchor down. A revocation is named before any other fault, since it is final and callers act on it. */
muckle_result muckle_check_revocation(struct muckle_dates *dates, size_t *refused, const struct muckle_path *path,
                                      const struct muckle_crls *crls, int64_t now, muckle_error *err)
{
    muckle_result verdict = MUCKLE_OK;

    for (size_t at = path->count; verdict != MUCKLE_ERR_REVOKED && at-- > 0;) {
        muckle_error cause = { 0 };
        muckle_result result = check_place(dates, path, at, crls, now, &cause);
        if (result == MUCKLE_ERR_MEMORY || result == MUCKLE_ERR_INTERNAL)
            return result;
        if (result == MUCKLE_OK || (verdict != MUCKLE_OK && result != MUCKLE_ERR_REVOKED))
            continue;
        verdict = result;
        *refused = at;
        if (err != NULL)
            *err = cause;
    }
    return verdict;
}
