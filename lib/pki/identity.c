#include "pki/identity.h"

#include "pki/keyfile.h"
#include "pki/names.h"
#include "pki/pem.h"

struct muckle_identity *muckle_identity_new(const struct muckle_chain *chain)
{
    struct muckle_identity *identity = muckle_alloc(sizeof *identity);

    if (identity != NULL) {
        atomic_init(&identity->holders, 1);
        muckle_chain_copy(&identity->chain, chain);
    }
    return identity;
}

struct muckle_identity *muckle_identity_hold(struct muckle_identity *identity)
{
    atomic_fetch_add(&identity->holders, 1);
    return identity;
}

void muckle_identity_free(struct muckle_identity **identity)
{
    if (*identity != NULL && atomic_fetch_sub(&(*identity)->holders, 1) == 1) {
        muckle_chain_free(&(*identity)->chain);
        muckle_keys_free(&(*identity)->keys);
        muckle_release(*identity, sizeof **identity);
    }
    *identity = NULL;
}

static bool holds(const struct muckle_parsed *found, struct muckle_bytes der)
{
    for (size_t i = 0; i < found->count; i++)
        if (muckle_equal(found->certs[i].der, der))
            return true;
    return false;
}

/* Every certificate but the roots, once. */
static muckle_result collect(struct muckle_parsed *found, const struct muckle_objects *objects, muckle_error *err)
{
    struct muckle_bytes der;

    for (size_t at = 0; muckle_objects_next(objects, MUCKLE_KIND_CERTIFICATE, &at, &der);) {
        MUCKLE_X509 cert = { 0 };
        MUCKLE_TRY(muckle_x509_read(&cert, der, err));
        if (muckle_x509_is_root(&cert) || holds(found, der))
            continue;
        if (found->count == MUCKLE_CHAIN_MAX)
            return muckle_fail(err, MUCKLE_ERR_LIMIT, "the file holds more than %d certificates below the root",
                               MUCKLE_CHAIN_MAX);
        found->certs[found->count++] = cert;
        cert = (struct muckle_x509){ 0 };
    }
    if (found->count == 0)
        return muckle_fail(
            err, MUCKLE_ERR_CERTIFICATE,
            "the file holds only a root certificate, which belongs to a CA; give the node's own certificate");
    return MUCKLE_OK;
}

static void swap(struct muckle_x509 *a, struct muckle_x509 *b)
{
    struct muckle_x509 kept = *a;

    *a = *b;
    *b = kept;
}

/* Tries the orders of certs[placed...] until each is followed by its issuer. There are at most 24. */
static bool arrange(struct muckle_parsed *found, size_t placed,
                    bool (*linked)(const struct muckle_x509 *, const struct muckle_x509 *))
{
    for (size_t i = placed; i < found->count; i++) {
        if (placed > 0 && !linked(&found->certs[placed - 1], &found->certs[i]))
            continue;
        swap(&found->certs[placed], &found->certs[i]);
        if (arrange(found, placed + 1, linked))
            return true;
        swap(&found->certs[placed], &found->certs[i]);
    }
    return placed == found->count;
}

static muckle_result order_chain(struct muckle_chain *chain, const struct muckle_objects *objects, muckle_error *err)
{
    MUCKLE_PARSED found = { 0 };
    MUCKLE_CHAIN ordered = { 0 };

    MUCKLE_TRY(collect(&found, objects, err));
    /* Names alone are enough for an order. What is wrong with such a chain is for its verification to say. */
    if (!arrange(&found, 0, muckle_x509_names_issuer) && !arrange(&found, 0, muckle_x509_has_issuer_name))
        return muckle_fail(err, MUCKLE_ERR_CERTIFICATE,
                           "the %zu certificates in the file, among them the %s and the %s, do not form one chain; "
                           "keep one leaf and its issuers",
                           found.count, muckle_x509_label(&found.certs[0]).text,
                           muckle_x509_label(&found.certs[found.count - 1]).text);
    for (size_t i = 0; i < found.count; i++)
        MUCKLE_TRY(muckle_chain_add_der(&ordered, found.certs[i].der));
    muckle_chain_copy(chain, &ordered);
    return MUCKLE_OK;
}

/* A bundle beside plain certificates may hold their issuers. If it holds anything else, they stand alone. */
static muckle_result load_chain(struct muckle_chain *chain, struct muckle_bytes file, muckle_error *err)
{
    MUCKLE_OBJECTS objects = { 0 }, all = { 0 };

    MUCKLE_TRY(muckle_objects_expect(&objects, file, MUCKLE_KIND_CERTIFICATE, err));
    if (objects.unopened) {
        muckle_result result = muckle_objects_read(&all, file, MUCKLE_ERR_CERTIFICATE, NULL);
        if (result == MUCKLE_OK)
            result = MUCKLE_WITH_OPENSSL(NULL, order_chain(chain, &all, NULL));
        if (result == MUCKLE_OK || result == MUCKLE_ERR_MEMORY)
            return result;
    }
    return order_chain(chain, &objects, err);
}

muckle_result muckle_chain_load(struct muckle_chain *chain, struct muckle_bytes file, muckle_error *err)
{
    return MUCKLE_WITH_OPENSSL(err, load_chain(chain, file, err));
}

static muckle_result load_identity(struct muckle_identity **identity, const char *name, struct muckle_bytes chain_file,
                                   struct muckle_bytes key_file, muckle_error *err)
{
    MUCKLE_CHAIN chain = { 0 };
    MUCKLE_PARSED parsed = { 0 };
    MUCKLE_BUFFER names = { 0 };
    struct muckle_x509 *leaf = &parsed.certs[0];

    MUCKLE_TRY(load_chain(&chain, chain_file, err));
    MUCKLE_TRY(muckle_parsed_read(&parsed, &chain, err));
    MUCKLE_TRY(muckle_x509_check_leaf(leaf, err));
    MUCKLE_TRY(muckle_names_read(&names, NULL, leaf, err));
    MUCKLE_TRY(muckle_names_check(&names, name, err));

    MUCKLE_IDENTITY *made = muckle_identity_new(&chain);
    if (made == NULL)
        return MUCKLE_ERR_MEMORY;
    made->not_after = muckle_parsed_not_after(&parsed);
    MUCKLE_TRY(muckle_key_file_read(&made->keys, key_file, leaf->keys, err));
    *identity = muckle_identity_hold(made);
    return MUCKLE_OK;
}

muckle_result muckle_identity_load(struct muckle_identity **identity, const char *name, struct muckle_bytes chain,
                                   struct muckle_bytes keys, muckle_error *err)
{
    *identity = NULL;
    return MUCKLE_WITH_OPENSSL(err, load_identity(identity, name, chain, keys, err));
}
