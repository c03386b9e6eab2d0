/* Verified chains, by their digests: a hash table that drops the least recently used. The caller locks it. */
#ifndef MUCKLE_PKI_CACHE_H
#define MUCKLE_PKI_CACHE_H

#include <sys/queue.h>

#include "pki/identity.h"
#include "pki/x509.h"

#define MUCKLE_CACHE_MAX 32768 /* chains: two for each peer that a daemon can have */

/* What a verification leaves: all that the next one of the same chain needs. */
struct muckle_verdict {
    struct muckle_identity *identity;
    struct muckle_buffer names;
    struct muckle_dates dates; /* in which every certificate, the root and the CRLs all hold */
    bool has_spare; /* the chain goes on past a trusted root's key, with certificates that were not verified */
};
#define MUCKLE_VERDICT MUCKLE_DEFER(muckle_verdict_free) struct muckle_verdict
void muckle_verdict_free(struct muckle_verdict *verdict);

struct muckle_cached;

struct muckle_cache {
    size_t count;
    TAILQ_HEAD(, muckle_cached) by_use; /* oldest first */
    size_t bucket_count;                /* grows with `count` */
    LIST_HEAD(muckle_bucket, muckle_cached) * buckets;
};

/* The memory starts zeroed. */
void muckle_cache_init(struct muckle_cache *cache);
/* Frees all that it holds. */
void muckle_cache_empty(struct muckle_cache *cache);
/* Counts as a use. The pointer holds until the cache changes. */
const struct muckle_verdict *muckle_cache_find(struct muckle_cache *cache, const struct muckle_chain *chain);
/* Takes the verdict over, in place of any for the same chain. Its identity must not be shared yet. NULL without memory.
 */
const struct muckle_verdict *muckle_cache_add(struct muckle_cache *cache, struct muckle_verdict *verdict);

#endif
