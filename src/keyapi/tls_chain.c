/* A client's chain, judged by `client_ca` and its CRLs. OpenSSL builds the path, and pki/rules.h has the rest. */
#include "keyapi/tls.h"

#include <time.h>

#include "pki/rules.h"

#define ATTEMPTS_MAX 8 /* paths that are tried for one chain */

MUCKLE_DEFINE_OWNED(NAME_CONSTRAINTS)

/* The stacks borrow what they hold. */
struct search {
    const struct muckle_tls *tls;
    X509 *cert;
    bool is_client; /* and not a CA of `client_ca` */
    STACK_OF(X509) * anchors, *issuers;
    X509 *dead_end; /* the CA that spoiled the last path, if one did */
    X509 *top;      /* the anchor of the last path */
};

static void search_free(struct search *search)
{
    sk_X509_free(search->anchors);
    sk_X509_free(search->issuers);
}
#define SEARCH MUCKLE_DEFER(search_free) struct search

/* An SAE is known by its common name, and OpenSSL holds that to name constraints only if there is no DNS name. */
static muckle_result check_common_name(const struct muckle_path *path, muckle_error *err)
{
    for (size_t i = 1; i < path->count; i++) {
        int found = 0;
        MUCKLE_OWNED(NAME_CONSTRAINTS) *limits =
            X509_get_ext_d2i(path->certs[i]->x509, NID_name_constraints, &found, NULL);
        if (found != -1 && (limits == NULL || NAME_CONSTRAINTS_check_CN(path->certs[0]->x509, limits) != X509_V_OK))
            return muckle_x509_fail(err, MUCKLE_ERR_CERTIFICATE, path->certs[0],
                                    "has a common name outside the name constraints of its CAs");
    }
    return MUCKLE_OK;
}

static muckle_result check_path(struct search *search, const STACK_OF(X509) * built, muckle_error *err)
{
    const struct muckle_tls *tls = search->tls;
    const struct muckle_crls crls = { tls->crls, tls->crl_count, tls->allow_missing_crls,
                                      .leaf_needs_one = search->is_client && tls->crl_count > 0 };
    struct muckle_x509 certs[MUCKLE_PATH_MAX];
    struct muckle_path path = { .count = (size_t)sk_X509_num(built) };
    struct muckle_dates dates = { INT64_MIN, INT64_MAX };
    size_t refused = 0;

    if (path.count == 0 || path.count > MUCKLE_PATH_MAX)
        return muckle_fail(err, MUCKLE_ERR_LIMIT, "the chain has more than %d certificates", MUCKLE_PATH_MAX);
    for (size_t i = 0; i < path.count; i++) {
        certs[i] = (struct muckle_x509){ .x509 = sk_X509_value(built, (int)i) };
        path.certs[i] = &certs[i];
    }
    search->top = certs[path.count - 1].x509;
    muckle_result result = muckle_check_revocation(&dates, &refused, &path, &crls, time(NULL), err);
    if (refused > 0)
        search->dead_end = certs[refused].x509;
    MUCKLE_TRY(result);
    if (!search->is_client)
        return MUCKLE_OK;
    MUCKLE_TRY(muckle_check_constraints(&path, err));
    return check_common_name(&path, err);
}

static muckle_result explain_refusal(struct search *search, X509_STORE_CTX *context, muckle_error *err)
{
    const STACK_OF(X509) *built = X509_STORE_CTX_get0_chain(context);
    int error = X509_STORE_CTX_get_error(context), depth = X509_STORE_CTX_get_error_depth(context);
    const struct muckle_x509 cert = { .x509 = sk_X509_value(built, depth) };

    if (cert.x509 == NULL || error == X509_V_OK || error == X509_V_ERR_OUT_OF_MEM)
        return MUCKLE_ERR_INTERNAL;
    /* With no key identifier to go by, OpenSSL takes the first CA of the right name. */
    if (error == X509_V_ERR_CERT_SIGNATURE_FAILURE)
        depth++;
    if (depth > 0)
        search->dead_end = sk_X509_value(built, depth);
    bool dated = error == X509_V_ERR_CERT_HAS_EXPIRED || error == X509_V_ERR_CERT_NOT_YET_VALID;
    return muckle_x509_fail(err, dated ? MUCKLE_ERR_EXPIRED : MUCKLE_ERR_UNTRUSTED, &cert, "is refused: %s",
                            X509_verify_cert_error_string(error));
}

static muckle_result try_path(struct search *search, muckle_error *err)
{
    MUCKLE_OWNED(X509_STORE_CTX) *context = X509_STORE_CTX_new();

    search->dead_end = NULL;
    if (context == NULL || !X509_STORE_CTX_init(context, NULL, search->cert, search->issuers) ||
        (search->is_client && !X509_STORE_CTX_set_default(context, "ssl_client")))
        return MUCKLE_ERR_MEMORY;
    X509_STORE_CTX_set0_trusted_stack(context, search->anchors);
    X509_STORE_CTX_set_flags(context, X509_V_FLAG_PARTIAL_CHAIN);
    X509_VERIFY_PARAM_set_auth_level(X509_STORE_CTX_get0_param(context),
                                     SSL_CTX_get_security_level(search->tls->context));
    if (X509_verify_cert(context) <= 0)
        return explain_refusal(search, context, err);
    return check_path(search, X509_STORE_CTX_get0_chain(context), err);
}

/* The client may have sent a copy of one that we have. */
static void drop(STACK_OF(X509) * certs, const X509 *cert)
{
    for (int i = sk_X509_num(certs); i-- > 0;)
        if (X509_cmp(sk_X509_value(certs, i), cert) == 0)
            (void)sk_X509_delete(certs, i);
}

/*
 * OpenSSL tries one path, so the order of a bundle would decide between two certificates of one CA. We try again
 * without the CA that failed. If no path holds, the cause is the first one, or else a revocation.
 */
static muckle_result try_paths(struct search *search, muckle_error *err)
{
    muckle_result verdict = try_path(search, err);

    for (int i = 1; verdict != MUCKLE_OK && search->dead_end != NULL && i < ATTEMPTS_MAX; i++) {
        muckle_error cause = { 0 };
        drop(search->anchors, search->dead_end);
        drop(search->issuers, search->dead_end);
        muckle_result result = try_path(search, &cause);
        if (result == MUCKLE_OK || (result == MUCKLE_ERR_REVOKED && verdict != result)) {
            verdict = result;
            if (err != NULL)
                *err = cause;
        }
    }
    return verdict;
}

/* An issuing CA is an anchor if `client_ca` lacks the CA above it. The client may have sent that, and it may be
 * revoked. */
static muckle_result look_above(struct search *search, muckle_error *err)
{
    search->is_client = false;
    for (int i = 0; i < MUCKLE_PATH_MAX && (X509_get_extension_flags(search->top) & EXFLAG_SS) == 0; i++) {
        muckle_error cause = { 0 };
        drop(search->anchors, search->cert = search->top);
        muckle_result result = try_paths(search, &cause);
        if (result == MUCKLE_ERR_REVOKED)
            return muckle_fail(err, result, "%s", cause.text);
        if (result != MUCKLE_OK)
            break;
    }
    return MUCKLE_OK;
}

/* `sent` is NULL for a CA of `client_ca`. */
static muckle_result judge(const struct muckle_tls *tls, X509 *cert, const STACK_OF(X509) * sent, muckle_error *err)
{
    SEARCH search = { tls, cert, .is_client = sent != NULL, .anchors = sk_X509_new_null(),
                      .issuers = sk_X509_new_null() };
    bool ready = search.anchors != NULL && search.issuers != NULL;

    for (size_t i = 0; ready && i < tls->ca_count; i++)
        ready = sk_X509_push(tls->cas[i]->is_anchor ? search.anchors : search.issuers, tls->cas[i]->cert.x509) > 0;
    for (int i = 1; ready && i < sk_X509_num(sent); i++)
        ready = sk_X509_push(search.issuers, sk_X509_value(sent, i)) > 0;
    if (!ready)
        return MUCKLE_ERR_MEMORY;
    MUCKLE_TRY(try_paths(&search, err));
    return look_above(&search, err);
}

muckle_result muckle_tls_check_chain(const struct muckle_tls *tls, const STACK_OF(X509) * chain, muckle_error *err)
{
    return MUCKLE_WITH_OPENSSL(err, judge(tls, sk_X509_value(chain, 0), chain, err));
}

bool muckle_tls_revokes(const struct muckle_tls *tls, STACK_OF(X509) * chain)
{
    muckle_result result = chain != NULL ? muckle_tls_check_chain(tls, chain, NULL) : MUCKLE_OK;

    return result == MUCKLE_ERR_REVOKED || result == MUCKLE_ERR_UNTRUSTED;
}

muckle_result muckle_tls_check_ca(const struct muckle_tls *tls, const struct muckle_client_ca *ca, muckle_error *err)
{
    return MUCKLE_WITH_OPENSSL(err, judge(tls, ca->cert.x509, NULL, err));
}
