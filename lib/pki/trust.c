#include "pki/trust.h"

#include "pki/names.h"
#include "pki/path.h"
#include "pki/pem.h"

struct muckle_trust {
    struct muckle_anchors anchors;
    CRYPTO_RWLOCK *lock; /* of what follows */
    struct muckle_cache cache;
    uint64_t verified;
};

muckle_result muckle_trust_new(struct muckle_trust **trust)
{
    if ((*trust = muckle_algorithms() == NULL ? NULL : muckle_alloc(sizeof **trust)) != NULL) {
        muckle_cache_init(&(*trust)->cache);
        if (((*trust)->lock = CRYPTO_THREAD_lock_new()) == NULL)
            muckle_trust_free(trust);
    }
    return muckle_openssl_done(NULL, *trust == NULL ? MUCKLE_ERR_MEMORY : MUCKLE_OK);
}

/* Goes back to the first `roots` roots and `crls` CRLs. */
static void shrink(struct muckle_anchors *anchors, size_t roots, size_t crls)
{
    while (anchors->crl_count > crls) {
        struct muckle_held_crl *held = anchors->crls[--anchors->crl_count];
        muckle_crl_free(&held->crl);
        muckle_buffer_free(&held->der);
        muckle_release(held, sizeof *held);
    }
    while (anchors->root_count > roots) {
        struct muckle_root *root = anchors->roots[--anchors->root_count];
        for (size_t i = 0; i < anchors->crl_count; i++)
            if (anchors->crls[i]->signer == &root->cert)
                anchors->crls[i]->signer = NULL;
        muckle_x509_free(&root->cert);
        muckle_buffer_free(&root->der);
        muckle_release(root, sizeof *root);
    }
}

void muckle_trust_free(struct muckle_trust **trust)
{
    if (*trust == NULL)
        return;
    muckle_cache_empty(&(*trust)->cache);
    shrink(&(*trust)->anchors, 0, 0);
    CRYPTO_THREAD_lock_free((*trust)->lock);
    muckle_release(*trust, sizeof **trust);
    *trust = NULL;
}

static muckle_result add_root(struct muckle_anchors *anchors, struct muckle_bytes der, muckle_error *err)
{
    if (anchors->root_count == MUCKLE_ROOTS_MAX)
        return muckle_fail(err, MUCKLE_ERR_LIMIT, "there are more than %d roots", MUCKLE_ROOTS_MAX);
    struct muckle_root *root = muckle_alloc(sizeof *root);
    if (root == NULL)
        return MUCKLE_ERR_MEMORY;
    anchors->roots[anchors->root_count++] = root;
    muckle_put(&root->der, der);
    MUCKLE_TRY(muckle_buffer_result(&root->der));
    MUCKLE_TRY(muckle_x509_read(&root->cert, muckle_buffer_bytes(&root->der), err));
    if (!muckle_x509_is_root(&root->cert))
        return muckle_x509_fail(err, MUCKLE_ERR_CERTIFICATE, &root->cert,
                                "is not a root; trust only self-signed CA certificates, and put others in the chain");
    MUCKLE_TRY(muckle_x509_check_ca(&root->cert, err));
    return muckle_x509_check_signatures(&root->cert, &root->cert, err);
}

static muckle_result add_crl(struct muckle_anchors *anchors, struct muckle_bytes der, muckle_error *err)
{
    if (anchors->crl_count == MUCKLE_CRLS_MAX)
        return muckle_fail(err, MUCKLE_ERR_LIMIT, "there are more than %d CRLs", MUCKLE_CRLS_MAX);
    struct muckle_held_crl *held = muckle_alloc(sizeof *held);
    if (held == NULL)
        return MUCKLE_ERR_MEMORY;
    anchors->crls[anchors->crl_count++] = held;
    muckle_put(&held->der, der);
    MUCKLE_TRY(muckle_buffer_result(&held->der));
    MUCKLE_TRY(muckle_crl_read(&held->crl, muckle_buffer_bytes(&held->der), err));
    return muckle_crl_check_form(&held->crl, err);
}

/* A root's CRL is checked now, once. That of an intermediate, or of another key, has to wait for a chain. */
static muckle_result find_signer(struct muckle_held_crl *held, const struct muckle_anchors *anchors, muckle_error *err)
{
    muckle_result result = MUCKLE_OK;

    for (size_t i = 0; held->signer == NULL && i < anchors->root_count; i++) {
        const struct muckle_x509 *root = &anchors->roots[i]->cert;
        if (muckle_crl_claims(&held->crl, root) &&
            muckle_crl_key_match(&held->crl, X509_get0_subject_key_id(root->x509)) != MUCKLE_OTHER_KEY &&
            (result = muckle_crl_check_signatures(&held->crl, root, err)) == MUCKLE_OK)
            held->signer = root;
    }
    return result;
}

static muckle_result add_objects(struct muckle_anchors *anchors, struct muckle_bytes file, enum muckle_kind kind,
                                 muckle_error *err)
{
    MUCKLE_OBJECTS objects = { 0 };
    struct muckle_bytes der;

    MUCKLE_TRY(muckle_objects_expect(&objects, file, kind, err));
    /* A bundle of roots brings its CRLs. Beside plain roots they stay unread, like all else there. */
    bool roots = kind == MUCKLE_KIND_CERTIFICATE,
         crls = !roots || (!objects.plain && objects.count[MUCKLE_KIND_CRL] > 0);
    if (crls && muckle_objects_may_hide_crl(&objects))
        return muckle_fail(err, MUCKLE_ERR_CERTIFICATE,
                           "beside its CRLs, the file holds an object that cannot be read");
    for (size_t at = 0; roots && muckle_objects_next(&objects, MUCKLE_KIND_CERTIFICATE, &at, &der);)
        MUCKLE_TRY(add_root(anchors, der, err));
    for (size_t at = 0; crls && muckle_objects_next(&objects, MUCKLE_KIND_CRL, &at, &der);)
        MUCKLE_TRY(add_crl(anchors, der, err));
    for (size_t i = 0; i < anchors->crl_count; i++)
        MUCKLE_TRY(find_signer(anchors->crls[i], anchors, err));
    return MUCKLE_OK;
}

static muckle_result add_file(struct muckle_trust *trust, struct muckle_bytes file, enum muckle_kind kind,
                              muckle_error *err)
{
    size_t roots = trust->anchors.root_count, crls = trust->anchors.crl_count;
    muckle_result result = MUCKLE_WITH_OPENSSL(err, add_objects(&trust->anchors, file, kind, err));

    if (result != MUCKLE_OK)
        shrink(&trust->anchors, roots, crls);
    muckle_trust_empty_cache(trust);
    return result;
}

muckle_result muckle_trust_add_roots(struct muckle_trust *trust, struct muckle_bytes file, muckle_error *err)
{
    return add_file(trust, file, MUCKLE_KIND_CERTIFICATE, err);
}

muckle_result muckle_trust_add_crls(struct muckle_trust *trust, struct muckle_bytes file, muckle_error *err)
{
    return add_file(trust, file, MUCKLE_KIND_CRL, err);
}

static muckle_result check_root(const struct muckle_anchors *anchors, const struct muckle_x509 *root, muckle_error *err)
{
    const struct muckle_crl *unknown = NULL;

    for (size_t i = 0; i < anchors->crl_count; i++) {
        const struct muckle_held_crl *held = anchors->crls[i];
        if (!muckle_crl_claims(&held->crl, root))
            continue;
        if (held->signer == NULL)
            unknown = &held->crl;
        else if (muckle_equal(held->signer->tbs.spki, root->tbs.spki))
            return MUCKLE_OK;
    }
    return unknown != NULL ? muckle_crl_refuse_signature(unknown, err) : MUCKLE_OK;
}

muckle_result muckle_trust_check(const struct muckle_trust *trust, muckle_error *err)
{
    for (size_t i = 0; i < trust->anchors.root_count; i++)
        MUCKLE_TRY(MUCKLE_WITH_OPENSSL(err, check_root(&trust->anchors, &trust->anchors.roots[i]->cert, err)));
    return MUCKLE_OK;
}

void muckle_trust_allow_missing_crls(struct muckle_trust *trust)
{
    trust->anchors.allow_missing_crls = true;
}

const struct muckle_anchors *muckle_trust_anchors(const struct muckle_trust *trust)
{
    return &trust->anchors;
}

bool muckle_trust_has_roots(const struct muckle_trust *trust)
{
    return trust->anchors.root_count > 0;
}

bool muckle_trust_has_crl_for(const struct muckle_trust *trust, const struct muckle_x509 *cert)
{
    for (size_t i = 0; i < trust->anchors.crl_count; i++)
        if (muckle_crl_names_issuer_of(&trust->anchors.crls[i]->crl, cert))
            return true;
    return false;
}

void muckle_trust_empty_cache(struct muckle_trust *trust)
{
    MUCKLE_LOCKED(trust->lock);
    muckle_cache_empty(&trust->cache);
}

struct muckle_trust_stats muckle_trust_stats(struct muckle_trust *trust)
{
    MUCKLE_LOCKED(trust->lock);
    return (struct muckle_trust_stats){ .cached = trust->cache.count, .verified = trust->verified };
}

static muckle_result hand_out(const struct muckle_verdict *verdict, const char *name, struct muckle_identity **identity,
                              muckle_error *err)
{
    MUCKLE_TRY(muckle_names_check(&verdict->names, name, err));
    *identity = muckle_identity_hold(verdict->identity);
    return MUCKLE_OK;
}

/* Outside its dates a verdict is a miss: the full check says which date failed, or finds a renewed root. */
static muckle_result recall(struct muckle_trust *trust, const struct muckle_chain *chain, const char *name, int64_t now,
                            struct muckle_identity **identity, muckle_error *err)
{
    MUCKLE_LOCKED(trust->lock);
    const struct muckle_verdict *verdict = muckle_cache_find(&trust->cache, chain);

    if (verdict != NULL && muckle_dates_hold(verdict->dates, now))
        return hand_out(verdict, name, identity, err);
    trust->verified++;
    return MUCKLE_OK;
}

static muckle_result verify_afresh(struct muckle_trust *trust, const struct muckle_chain *chain, const char *name,
                                   int64_t now, struct muckle_identity **identity, muckle_error *err)
{
    MUCKLE_VERDICT verdict = { 0 };

    MUCKLE_TRY(muckle_path_verify(&verdict, &trust->anchors, chain, now, err));
    /* Anyone could vary the spare certificates, and so fill the cache. */
    if (verdict.has_spare)
        return hand_out(&verdict, name, identity, err);
    MUCKLE_LOCKED(trust->lock);
    const struct muckle_verdict *kept = muckle_cache_add(&trust->cache, &verdict);
    return kept == NULL ? MUCKLE_ERR_MEMORY : hand_out(kept, name, identity, err);
}

muckle_result muckle_trust_verify(struct muckle_trust *trust, const struct muckle_chain *chain, const char *name,
                                  int64_t now, struct muckle_identity **identity, muckle_error *err)
{
    *identity = NULL;
    MUCKLE_TRY(recall(trust, chain, name, now, identity, err));
    if (*identity != NULL)
        return MUCKLE_OK;
    return MUCKLE_WITH_OPENSSL(err, verify_afresh(trust, chain, name, now, identity, err));
}
