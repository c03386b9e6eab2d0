#include "pki/path.h"

#include "pki/algorithm.h"
#include "pki/names.h"

static void stack_free(STACK_OF(X509) * *stack)
{
    sk_X509_free(*stack);
}
#define STACK MUCKLE_DEFER(stack_free) STACK_OF(X509)

/* OpenSSL passes over an issuer with another key identifier than the certificate states, and calls it missing. */
static const struct muckle_x509 *signed_by_namesake(const X509 *cert, const struct muckle_parsed *sent)
{
    for (const struct muckle_x509 *at = sent->certs; at + 1 < sent->certs + sent->count; at++)
        if (at->x509 == cert && muckle_x509_has_issuer_name(at, at + 1))
            return X509_verify(at->x509, X509_get0_pubkey(at[1].x509)) == 0 ? at : NULL;
    return NULL;
}

static muckle_result refuse_extension(const struct muckle_x509 *cert, muckle_error *err)
{
    int at = -1;

    do
        at = X509_get_ext_by_critical(cert->x509, 1, at);
    while (at >= 0 && X509_supported_extension(X509_get_ext(cert->x509, at)));
    return muckle_x509_fail(err, MUCKLE_ERR_CERTIFICATE, cert, "has a critical extension that is not supported: %s",
                            muckle_oid_label(X509_EXTENSION_get_object(X509_get_ext(cert->x509, at))).text);
}

static muckle_result explain_refusal(X509_STORE_CTX *context, const struct muckle_parsed *sent, muckle_error *err)
{
    const struct muckle_x509 *cert = &(struct muckle_x509){ .x509 = X509_STORE_CTX_get_current_cert(context) };
    int error = X509_STORE_CTX_get_error(context);

    if (cert->x509 == NULL || error == X509_V_ERR_OUT_OF_MEM)
        return MUCKLE_ERR_INTERNAL;
    const struct muckle_x509 *forged =
        error == X509_V_ERR_UNABLE_TO_GET_ISSUER_CERT_LOCALLY ? signed_by_namesake(cert->x509, sent) : NULL;
    if (forged != NULL)
        return muckle_x509_refuse_signature(forged, err);
    switch (error) {
    case X509_V_ERR_UNABLE_TO_GET_ISSUER_CERT:
    case X509_V_ERR_UNABLE_TO_GET_ISSUER_CERT_LOCALLY:
    case X509_V_ERR_UNABLE_TO_VERIFY_LEAF_SIGNATURE:
    case X509_V_ERR_DEPTH_ZERO_SELF_SIGNED_CERT:
    case X509_V_ERR_SELF_SIGNED_CERT_IN_CHAIN:
        return muckle_x509_fail(err, MUCKLE_ERR_UNTRUSTED, cert,
                                "is not trusted: its issuer '%s' is not in the chain, and no trusted root has that "
                                "name and key",
                                muckle_name_label(X509_get_issuer_name(cert->x509)).text);
    case X509_V_ERR_UNHANDLED_CRITICAL_EXTENSION:
        return refuse_extension(cert, err);
    default:
        return muckle_x509_fail(err, MUCKLE_ERR_CERTIFICATE, cert, "is refused: %s",
                                X509_verify_cert_error_string(error));
    }
}

/* Such as a new root's key, certified by the old root for those who do not trust it yet. */
static bool stands_for(const struct muckle_x509 *cert, const struct muckle_x509 *root)
{
    return X509_NAME_cmp(X509_get_subject_name(cert->x509), X509_get_subject_name(root->x509)) == 0 &&
           muckle_equal(cert->tbs.spki, root->tbs.spki) && muckle_equal(cert->tbs.alt_key, root->tbs.alt_key) &&
           !muckle_x509_is_root(cert);
}

static bool is_in_place(const struct muckle_parsed *sent, size_t at, const STACK_OF(X509) * built,
                        const struct muckle_x509 *root)
{
    const struct muckle_x509 *cert = &sent->certs[at];
    size_t below = (size_t)sk_X509_num(built) - 1;

    if (at < below)
        return cert->x509 == sk_X509_value(built, (int)at);
    if (at == below)
        return muckle_equal(cert->der, root->der) || stands_for(cert, root);
    return !muckle_x509_is_root(cert - 1) && muckle_x509_names_issuer(cert - 1, cert);
}

/* The path that OpenSSL built must be the chain as it was sent, up to a root or to a certificate for a root's key. */
static muckle_result follow(struct muckle_path *path, const STACK_OF(X509) * built, const struct muckle_parsed *sent,
                            const struct muckle_anchors *anchors, muckle_error *err)
{
    size_t below = (size_t)sk_X509_num(built) - 1;
    const struct muckle_x509 *root = NULL;

    for (size_t i = 0; i < anchors->root_count; i++)
        if (anchors->roots[i]->cert.x509 == sk_X509_value(built, (int)below))
            root = &anchors->roots[i]->cert;
    if (root == NULL || below == 0 || below > sent->count)
        return muckle_x509_fail(err, MUCKLE_ERR_UNTRUSTED, &sent->certs[0], "has no path to a trusted root");
    for (size_t i = 0; i < sent->count; i++) {
        const struct muckle_x509 *cert = &sent->certs[i];
        if (!is_in_place(sent, i, built, root))
            return muckle_x509_fail(err, MUCKLE_ERR_CERTIFICATE, cert, "is out of place in the chain");
        path->certs[i] = cert;
    }
    path->certs[below] = root;
    path->count = below + 1;
    return MUCKLE_OK;
}

/* RFC 5280, 4.1.2.5: with seconds, with no fraction, and in UTC. */
static bool is_strict(const ASN1_TIME *time)
{
    int len = ASN1_STRING_length(time);

    return len == (ASN1_STRING_type(time) == V_ASN1_UTCTIME ? 13 : 15) && ASN1_STRING_get0_data(time)[len - 1] == 'Z' &&
           strspn((const char *)ASN1_STRING_get0_data(time), "0123456789") == (size_t)len - 1;
}

struct search {
    struct muckle_path *path;
    const struct muckle_parsed *sent;
    const struct muckle_anchors *anchors;
    muckle_error *err;
    muckle_result result; /* of check_built() */
};

static muckle_result check_built(const struct search *search, const STACK_OF(X509) * built)
{
    const struct muckle_path *path = search->path;

    MUCKLE_TRY(follow(search->path, built, search->sent, search->anchors, search->err));
    for (size_t i = path->count; i-- > 0;) {
        const struct muckle_x509 *cert = path->certs[i];
        if (i + 1 < path->count)
            MUCKLE_TRY(muckle_x509_check_signatures(cert, path->certs[i + 1], search->err));
        if (!is_strict(X509_get0_notBefore(cert->x509)) || !is_strict(X509_get0_notAfter(cert->x509)))
            return muckle_x509_fail(search->err, MUCKLE_ERR_CERTIFICATE, cert, "has a malformed date");
    }
    return MUCKLE_OK;
}

/* Takes the place of OpenSSL's check of signatures and dates, so that they go through our table of signatures. */
static int on_built(X509_STORE_CTX *context)
{
    struct search *search = X509_STORE_CTX_get_app_data(context);

    search->result = check_built(search, X509_STORE_CTX_get0_chain(context));
    return search->result == MUCKLE_OK;
}

static bool has_namesake(const struct muckle_anchors *anchors, const struct muckle_x509 *root)
{
    for (size_t i = 0; i < anchors->root_count; i++)
        if (&anchors->roots[i]->cert != root &&
            X509_NAME_cmp(X509_get_subject_name(anchors->roots[i]->cert.x509), X509_get_subject_name(root->x509)) == 0)
            return true;
    return false;
}

/* With no key identifier to go by, OpenSSL would take the first root of the right name, whatever its key. */
static bool may_have_signed(const struct muckle_x509 *root, const struct muckle_parsed *sent,
                            const struct muckle_anchors *anchors)
{
    for (const struct muckle_x509 *cert = sent->certs; cert < sent->certs + sent->count; cert++)
        if (muckle_x509_names_issuer(cert, root) &&
            ((X509_get0_authority_key_id(cert->x509) != NULL && X509_get0_subject_key_id(root->x509) != NULL) ||
             !has_namesake(anchors, root) || muckle_x509_check_signatures(cert, root, NULL) != MUCKLE_ERR_UNTRUSTED))
            return true;
    return false;
}

/* OpenSSL finds the path, and checks path lengths, name constraints and critical extensions. */
static muckle_result build(struct muckle_path *path, const struct muckle_parsed *sent,
                           const struct muckle_anchors *anchors, int64_t now, muckle_error *err)
{
    struct search search = { path, sent, anchors, err, MUCKLE_OK };
    STACK *roots = sk_X509_new_null();
    STACK *issuers = sk_X509_new_null();
    MUCKLE_OWNED(X509_STORE_CTX) *context = X509_STORE_CTX_new();
    bool ready = roots != NULL && issuers != NULL && context != NULL;

    for (size_t i = 0; ready && i < anchors->root_count; i++)
        if (may_have_signed(&anchors->roots[i]->cert, sent, anchors))
            ready = sk_X509_push(roots, anchors->roots[i]->cert.x509) > 0;
    for (size_t i = 1; ready && i < sent->count; i++)
        ready = sk_X509_push(issuers, sent->certs[i].x509) > 0;
    if (!ready || !X509_STORE_CTX_init(context, NULL, sent->certs[0].x509, issuers) ||
        !X509_STORE_CTX_set_app_data(context, &search))
        return MUCKLE_ERR_MEMORY;
    X509_STORE_CTX_set0_trusted_stack(context, roots);
    X509_STORE_CTX_set_time(context, 0, (time_t)now); /* to choose between a root and its renewal */
    X509_STORE_CTX_set_verify(context, on_built);
    muckle_result result = MUCKLE_WATCHED(X509_verify_cert(context) == 1, MUCKLE_ERR_UNTRUSTED);
    if (result == MUCKLE_ERR_UNTRUSTED)
        return search.result != MUCKLE_OK ? search.result : explain_refusal(context, sent, err);
    MUCKLE_TRY(result);
    /* Fails closed, should an OpenSSL ever pass over on_built(). */
    return path->count > 0 ? search.result : MUCKLE_ERR_INTERNAL;
}

static muckle_result check_dates(struct muckle_dates *dates, const struct muckle_path *path, int64_t now,
                                 muckle_error *err)
{
    for (size_t i = 0; i < path->count; i++) {
        MUCKLE_TRY(muckle_x509_check_dates(path->certs[i], now, err));
        muckle_dates_narrow(dates, path->certs[i]->dates);
    }
    return MUCKLE_OK;
}

/* OpenSSL holds a common name to name constraints only if it has a dot, so under them we take DNS names alone. */
static muckle_result read_names(struct muckle_buffer *names, const struct muckle_path *path,
                                const struct muckle_x509 *leaf, muckle_error *err)
{
    bool from_dns = false;

    MUCKLE_TRY(muckle_names_read(names, &from_dns, leaf, err));
    for (size_t i = 1; !from_dns && i < path->count; i++)
        if (X509_get_ext_by_NID(path->certs[i]->x509, NID_name_constraints, -1) >= 0)
            return muckle_x509_fail(err, MUCKLE_ERR_CERTIFICATE, leaf, "needs a DNS name under name constraints");
    return MUCKLE_OK;
}

/* The identity holds the leaf, so its keys need no copy of their bytes. */
static muckle_result make_identity(struct muckle_identity **identity, const struct muckle_chain *chain,
                                   const struct muckle_parsed *sent, muckle_error *err)
{
    if ((*identity = muckle_identity_new(chain)) == NULL)
        return MUCKLE_ERR_MEMORY;
    (*identity)->not_after = muckle_parsed_not_after(sent);
    for (size_t half = 0; half < MUCKLE_HALVES; half++) {
        muckle_result result = muckle_keys_borrow(&(*identity)->keys, &sent->certs[0].keys[half]);
        if (result == MUCKLE_ERR_MALFORMED)
            return muckle_x509_fail(err, MUCKLE_ERR_CERTIFICATE, &sent->certs[0], "has an invalid public key");
        MUCKLE_TRY(result);
    }
    return MUCKLE_OK;
}

muckle_result muckle_path_verify(struct muckle_verdict *verdict, const struct muckle_anchors *anchors,
                                 const struct muckle_chain *chain, int64_t now, muckle_error *err)
{
    MUCKLE_PARSED sent = { 0 };
    struct muckle_path path = { 0 };
    const struct muckle_crls crls = { anchors->crls, anchors->crl_count, .allow_missing = anchors->allow_missing_crls };

    MUCKLE_TRY(muckle_parsed_read(&sent, chain, err));
    MUCKLE_TRY(muckle_x509_check_leaf(&sent.certs[0], err));
    for (size_t i = 1; i < sent.count; i++)
        MUCKLE_TRY(muckle_x509_check_ca(&sent.certs[i], err));
    MUCKLE_TRY(build(&path, &sent, anchors, now, err));
    MUCKLE_TRY(muckle_check_constraints(&path, err));

    verdict->has_spare = sent.count >= path.count && !muckle_x509_is_root(&sent.certs[path.count - 1]);
    if (verdict->has_spare)
        sent.count = path.count - 1; /* so that no unverified date counts */
    verdict->dates = (struct muckle_dates){ INT64_MIN, INT64_MAX };
    MUCKLE_TRY(check_dates(&verdict->dates, &path, now, err));
    MUCKLE_TRY(muckle_check_revocation(&verdict->dates, &(size_t){ 0 }, &path, &crls, now, err));
    MUCKLE_TRY(read_names(&verdict->names, &path, &sent.certs[0], err));
    return make_identity(&verdict->identity, chain, &sent, err);
}
