#include "pki/chain.h"

#include <pthread.h>

#include "crypto/buffer.h"

/*
 * Most of a hub's peers send the same CA certificate, which is half of their chain, so it is held and hashed once.
 * The table has no share of its own: a certificate leaves it with its last holder.
 */
static struct muckle_cert *shared_cas[32];
static pthread_mutex_t shared_lock = PTHREAD_MUTEX_INITIALIZER;

static void replace_shared(const struct muckle_cert *old, struct muckle_cert *cert)
{
    pthread_mutex_lock(&shared_lock);
    for (size_t i = 0; i < MUCKLE_COUNT(shared_cas); i++) {
        if (shared_cas[i] == old) {
            shared_cas[i] = cert;
            break;
        }
    }
    pthread_mutex_unlock(&shared_lock);
}

/* False if the last holder has just left. */
static bool try_to_hold(struct muckle_cert *cert)
{
    unsigned holders = atomic_load(&cert->holders);

    while (holders > 0 && !atomic_compare_exchange_weak(&cert->holders, &holders, holders + 1))
        continue;
    return holders > 0;
}

static struct muckle_cert *hold_shared(struct muckle_bytes der)
{
    struct muckle_cert *found = NULL;

    pthread_mutex_lock(&shared_lock);
    for (size_t i = 0; i < MUCKLE_COUNT(shared_cas) && found == NULL; i++) {
        struct muckle_cert *cert = shared_cas[i];
        if (cert != NULL && cert->len == der.len && memcmp(cert->der, der.data, der.len) == 0 && try_to_hold(cert))
            found = cert;
    }
    pthread_mutex_unlock(&shared_lock);
    return found;
}

static void cert_free(struct muckle_cert *cert)
{
    if (atomic_fetch_sub(&cert->holders, 1) != 1)
        return;
    if (cert->is_shared)
        replace_shared(cert, NULL);
    muckle_release(cert, sizeof *cert);
}

static muckle_result hold_cert(struct muckle_cert **cert, struct muckle_bytes der, bool is_ca)
{
    if (is_ca && (*cert = hold_shared(der)) != NULL)
        return MUCKLE_OK;
    if ((*cert = muckle_alloc(sizeof **cert + der.len)) == NULL)
        return MUCKLE_ERR_MEMORY;
    atomic_init(&(*cert)->holders, 1);
    (*cert)->len = der.len;
    muckle_copy((*cert)->der, der);
    MUCKLE_TRY(muckle_digest(&(*cert)->digest, der));
    if (is_ca) {
        (*cert)->is_shared = true;
        replace_shared(NULL, *cert);
    }
    return MUCKLE_OK;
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
    struct muckle_cert *cert = NULL;

    if (der.len == 0 || der.len > MUCKLE_CERT_MAX)
        return MUCKLE_ERR_LIMIT;
    muckle_result result = hold_cert(&cert, der, chain->count > 0);
    if (result == MUCKLE_OK)
        result = muckle_chain_add(chain, cert);
    if (cert != NULL)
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
