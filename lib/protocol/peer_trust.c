#include "protocol/peer_trust.h"

#include "pki/names.h"
#include "pki/path.h"

#define VERDICTS 2 /* a peer may have a chain for each mode */

typedef muckle_result adder(struct muckle_trust *trust, struct muckle_bytes file, muckle_error *err);

struct object {
    struct object *next;
    adder *add;
    size_t len;
    uint8_t der[];
};

struct muckle_peer_trust {
    struct object *objects;
    bool has_roots, allow_missing_crls;
    CRYPTO_RWLOCK *lock;                      /* of what follows */
    struct muckle_verdict verdicts[VERDICTS]; /* newest first */
};

void muckle_peer_trust_free(struct muckle_peer_trust *trust)
{
    if (trust == NULL)
        return;
    for (struct object *object; (object = trust->objects) != NULL;) {
        trust->objects = object->next;
        muckle_release(object, sizeof *object);
    }
    for (size_t i = 0; i < VERDICTS; i++)
        muckle_verdict_free(&trust->verdicts[i]);
    CRYPTO_THREAD_lock_free(trust->lock);
    muckle_release(trust, sizeof *trust);
}

bool muckle_peer_trust_has_roots(const struct muckle_peer_trust *trust)
{
    return trust != NULL && trust->has_roots;
}

static muckle_result parse(struct muckle_trust **parsed, const struct muckle_peer_trust *trust, muckle_error *err)
{
    MUCKLE_TRY(muckle_explain(err, muckle_trust_new(parsed)));
    for (const struct object *object = trust != NULL ? trust->objects : NULL; object != NULL; object = object->next)
        MUCKLE_TRY(object->add(*parsed, muckle_bytes_at(object->der, object->len), err));
    if (trust != NULL && trust->allow_missing_crls)
        muckle_trust_allow_missing_crls(*parsed);
    return MUCKLE_OK;
}

static bool prepend(struct muckle_peer_trust *trust, adder *add, struct muckle_bytes der)
{
    struct object *object = muckle_alloc(sizeof *object + der.len);

    if (object == NULL)
        return false;
    *object = (struct object){ .next = trust->objects, .add = add, .len = der.len };
    muckle_copy(object->der, der);
    trust->objects = object;
    return true;
}

/* NULL without memory. */
static struct muckle_peer_trust *pack(const struct muckle_anchors *anchors)
{
    struct muckle_peer_trust *trust = muckle_alloc(sizeof *trust);
    bool whole = trust != NULL && (trust->lock = CRYPTO_THREAD_lock_new()) != NULL;

    for (size_t i = anchors->crl_count; whole && i-- > 0;)
        whole = prepend(trust, muckle_trust_add_crls, muckle_buffer_bytes(&anchors->crls[i]->der));
    for (size_t i = anchors->root_count; whole && i-- > 0;)
        whole = trust->has_roots = prepend(trust, muckle_trust_add_roots, muckle_buffer_bytes(&anchors->roots[i]->der));
    if (!whole) {
        muckle_peer_trust_free(trust);
        return NULL;
    }
    trust->allow_missing_crls = anchors->allow_missing_crls;
    return trust;
}

static muckle_result add_file(struct muckle_peer_trust **trust, adder *add, struct muckle_bytes file, muckle_error *err)
{
    MUCKLE_TRUST *parsed = NULL;

    MUCKLE_TRY(parse(&parsed, *trust, err));
    MUCKLE_TRY(add(parsed, file, err));
    struct muckle_peer_trust *packed = pack(muckle_trust_anchors(parsed));
    if (packed == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    muckle_peer_trust_free(*trust);
    *trust = packed;
    return MUCKLE_OK;
}

muckle_result muckle_peer_trust_add_roots(struct muckle_peer_trust **trust, struct muckle_bytes file, muckle_error *err)
{
    return add_file(trust, muckle_trust_add_roots, file, err);
}

muckle_result muckle_peer_trust_add_crls(struct muckle_peer_trust **trust, struct muckle_bytes file, muckle_error *err)
{
    return add_file(trust, muckle_trust_add_crls, file, err);
}

muckle_result muckle_peer_trust_add_unread_root(struct muckle_peer_trust **trust, struct muckle_bytes der,
                                                muckle_error *err)
{
    if ((*trust == NULL && (*trust = pack(&(struct muckle_anchors){ 0 })) == NULL) ||
        !prepend(*trust, muckle_trust_add_roots, der))
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    (*trust)->has_roots = true;
    return MUCKLE_OK;
}

muckle_result muckle_peer_trust_allow_missing_crls(struct muckle_peer_trust **trust, muckle_error *err)
{
    if (*trust == NULL && (*trust = pack(&(struct muckle_anchors){ 0 })) == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    (*trust)->allow_missing_crls = true;
    return MUCKLE_OK;
}

static struct muckle_identity *recall(struct muckle_peer_trust *trust, const struct muckle_chain *chain, int64_t now)
{
    MUCKLE_LOCKED(trust->lock);

    for (const struct muckle_verdict *kept = trust->verdicts; kept < trust->verdicts + VERDICTS; kept++)
        if (kept->identity != NULL && muckle_chain_equal(&kept->identity->chain, chain) &&
            muckle_dates_hold(kept->dates, now))
            return muckle_identity_hold(kept->identity);
    return NULL;
}

/* Takes the verdict over. */
static struct muckle_identity *remember(struct muckle_peer_trust *trust, struct muckle_verdict *verdict)
{
    MUCKLE_LOCKED(trust->lock);

    muckle_verdict_free(&trust->verdicts[VERDICTS - 1]);
    memmove(trust->verdicts + 1, trust->verdicts, (VERDICTS - 1) * sizeof *verdict);
    trust->verdicts[0] = *verdict;
    *verdict = (struct muckle_verdict){ 0 };
    return muckle_identity_hold(trust->verdicts[0].identity);
}

muckle_result muckle_peer_trust_join(struct muckle_anchors *joined, struct muckle_trust **parsed,
                                     const struct muckle_peer_trust *trust, const struct muckle_trust *node_trust,
                                     muckle_error *err)
{
    MUCKLE_TRY(parse(parsed, trust, err));
    const struct muckle_anchors *own = muckle_trust_anchors(*parsed), *node = muckle_trust_anchors(node_trust);
    const struct muckle_anchors *more = own->root_count > 0 ? node : own;

    *joined = own->root_count > 0 ? *own : *node;
    joined->allow_missing_crls |= own->allow_missing_crls;
    if (own->crl_count + node->crl_count > MUCKLE_COUNT(joined->crls))
        return muckle_fail(err, MUCKLE_ERR_LIMIT, "the peer and the node have more than %d CRLs", MUCKLE_CRLS_MAX);
    for (size_t i = 0; i < more->crl_count; i++)
        joined->crls[joined->crl_count++] = more->crls[i];
    return MUCKLE_OK;
}

muckle_result muckle_peer_trust_verify(struct muckle_peer_trust *trust, struct muckle_trust *node,
                                       const struct muckle_chain *chain, const char *name, int64_t now,
                                       struct muckle_identity **identity, muckle_error *err)
{
    MUCKLE_TRUST *parsed = NULL;
    MUCKLE_VERDICT verdict = { 0 };
    struct muckle_anchors joined;

    if (trust == NULL)
        return muckle_trust_verify(node, chain, name, now, identity, err);
    if ((*identity = recall(trust, chain, now)) != NULL)
        return MUCKLE_OK;
    MUCKLE_TRY(muckle_peer_trust_join(&joined, &parsed, trust, node, err));
    MUCKLE_TRY(MUCKLE_WITH_OPENSSL(err, muckle_path_verify(&verdict, &joined, chain, now, err)));
    /* Every call has the same name, so one that is recalled has passed this too. */
    MUCKLE_TRY(muckle_names_check(&verdict.names, name, err));
    *identity = remember(trust, &verdict);
    return MUCKLE_OK;
}

bool muckle_peer_trust_lacks_root(const struct muckle_peer_trust *trust, const struct muckle_trust *node,
                                  const struct muckle_chain *chain, int64_t now)
{
    MUCKLE_TRUST *parsed = NULL;
    MUCKLE_VERDICT verdict = { 0 };
    struct muckle_anchors joined;
    muckle_error err;

    if (muckle_peer_trust_join(&joined, &parsed, trust, node, &err) != MUCKLE_OK)
        return false;
    joined.crl_count = 0;
    joined.allow_missing_crls = true;
    return MUCKLE_WITH_OPENSSL(&err, muckle_path_verify(&verdict, &joined, chain, now, &err)) == MUCKLE_ERR_UNTRUSTED;
}
