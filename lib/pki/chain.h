/* Certificates as unparsed DER, named by their H. Naming and comparing them costs no parsing. */
#ifndef MUCKLE_PKI_CHAIN_H
#define MUCKLE_PKI_CHAIN_H

#include <stdatomic.h>

#include "crypto/hash.h"

#define MUCKLE_CHAIN_MAX 4    /* certificates below the root */
#define MUCKLE_CERT_MAX 49152 /* bytes of DER */

struct muckle_cert {
    atomic_uint holders;
    bool is_shared; /* other chains may find it */
    struct muckle_hash digest;
    size_t len;
    uint8_t der[];
};

/* Leaf first. It starts as { 0 }, and holds a share of each certificate. */
struct muckle_chain {
    size_t count;
    struct muckle_cert *certs[MUCKLE_CHAIN_MAX];
};
#define MUCKLE_CHAIN MUCKLE_DEFER(muckle_chain_free) struct muckle_chain

/* Both give MUCKLE_ERR_LIMIT for a full chain; the first also for DER that is empty or too long. */
MUCKLE_MUST_USE muckle_result muckle_chain_add_der(struct muckle_chain *chain, struct muckle_bytes der);
MUCKLE_MUST_USE muckle_result muckle_chain_add(struct muckle_chain *chain, struct muckle_cert *cert);
/* Frees what `to` held. */
void muckle_chain_copy(struct muckle_chain *to, const struct muckle_chain *from);
bool muckle_chain_equal(const struct muckle_chain *a, const struct muckle_chain *b);
struct muckle_cert *muckle_chain_find(const struct muckle_chain *chain, struct muckle_bytes digest);
void muckle_chain_free(struct muckle_chain *chain);

static inline struct muckle_bytes muckle_cert_der(const struct muckle_cert *cert)
{
    return muckle_bytes_at(cert->der, cert->len);
}

#endif
