#include "pki/chain.h"

#include "crypto/buffer.h"

static void cert_free(struct muckle_cert *cert)
{
    if (atomic_fetch_sub(&cert->holders, 1) == 1)
        muckle_release(cert, sizeof *cert);
}

muckle_result muckle_chain_add(struct muckle_chain *chain, struct muckle_cert *cert)
{
    if (chain->count == MUCKLE_CHAIN_MAX)
        return MUCKLE_ERR_LIMIT;
    atomic_fetch_add(&cert->holders, 1);
    chain->certs[chain->count++] = cert;
    return MUCKLE_OK;
}

muckle_result muckle_chain_add_der(struct muckle_chain *chain, struct muckle_bytes der)
{
    if (der.len == 0 || der.len > MUCKLE_CERT_MAX)
        return MUCKLE_ERR_LIMIT;
    struct muckle_cert *cert = muckle_alloc(sizeof *cert + der.len);
    if (cert == NULL)
        return MUCKLE_ERR_MEMORY;
    atomic_init(&cert->holders, 1);
    cert->len = der.len;
    muckle_copy(cert->der, der);

    muckle_result result = muckle_digest(&cert->digest, der);
    if (result == MUCKLE_OK)
        result = muckle_chain_add(chain, cert);
    cert_free(cert);
    return result;
}

void muckle_chain_copy(struct muckle_chain *to, const struct muckle_chain *from)
{
    struct muckle_chain copy = *from;

    for (size_t i = 0; i < copy.count; i++)
        atomic_fetch_add(&copy.certs[i]->holders, 1);
    muckle_chain_free(to);
    *to = copy;
}

static bool has_digest(const struct muckle_cert *cert, struct muckle_bytes digest)
{
    return digest.len == MUCKLE_HASH_LEN && memcmp(cert->digest.bytes, digest.data, digest.len) == 0;
}

bool muckle_chain_equal(const struct muckle_chain *a, const struct muckle_chain *b)
{
    if (a->count != b->count)
        return false;
    for (size_t i = 0; i < a->count; i++)
        if (!has_digest(a->certs[i], muckle_hash_bytes(&b->certs[i]->digest)))
            return false;
    return true;
}

struct muckle_cert *muckle_chain_find(const struct muckle_chain *chain, struct muckle_bytes digest)
{
    for (size_t i = 0; i < chain->count; i++)
        if (has_digest(chain->certs[i], digest))
            return chain->certs[i];
    return NULL;
}

void muckle_chain_free(struct muckle_chain *chain)
{
    for (size_t i = 0; i < chain->count; i++)
        cert_free(chain->certs[i]);
    *chain = (struct muckle_chain){ 0 };
}
