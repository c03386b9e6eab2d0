#include "pki/cache.h"

#define FIRST_BUCKETS 8

struct muckle_cached {
    struct muckle_verdict verdict;
    TAILQ_ENTRY(muckle_cached) by_use;
    LIST_ENTRY(muckle_cached) in_bucket;
};

void muckle_verdict_free(struct muckle_verdict *verdict)
{
    muckle_identity_free(&verdict->identity);
    muckle_buffer_free(&verdict->names);
}

void muckle_cache_init(struct muckle_cache *cache)
{
    TAILQ_INIT(&cache->by_use);
}

/* Only verified chains get in, so nobody but a CA can choose the digests in a bucket. */
static struct muckle_bucket *bucket_of(const struct muckle_cache *cache, const struct muckle_chain *chain)
{
    size_t mixed = 0;

    for (size_t i = 0; i < chain->count; i++)
        mixed += (size_t)chain->certs[i]->digest.bytes[0] << 8 | chain->certs[i]->digest.bytes[1];
    return &cache->buckets[mixed % cache->bucket_count];
}

static bool make_room(struct muckle_cache *cache)
{
    size_t count = cache->bucket_count > 0 ? 2 * cache->bucket_count : FIRST_BUCKETS;

    if (cache->count < cache->bucket_count || count > MUCKLE_CACHE_MAX)
        return true;
    struct muckle_bucket *buckets = muckle_alloc(count * sizeof *buckets);
    if (buckets == NULL)
        return false;
    muckle_release(cache->buckets, cache->bucket_count * sizeof *buckets);
    cache->buckets = buckets;
    cache->bucket_count = count;
    for (struct muckle_cached *entry = TAILQ_FIRST(&cache->by_use); entry != NULL; entry = TAILQ_NEXT(entry, by_use))
        LIST_INSERT_HEAD(bucket_of(cache, &entry->verdict.identity->chain), entry, in_bucket);
    return true;
}

static struct muckle_cached *find(const struct muckle_cache *cache, const struct muckle_chain *chain)
{
    struct muckle_cached *entry = cache->count > 0 ? LIST_FIRST(bucket_of(cache, chain)) : NULL;

    while (entry != NULL && !muckle_chain_equal(&entry->verdict.identity->chain, chain))
        entry = LIST_NEXT(entry, in_bucket);
    return entry;
}

static void drop(struct muckle_cache *cache, struct muckle_cached *entry)
{
    TAILQ_REMOVE(&cache->by_use, entry, by_use);
    LIST_REMOVE(entry, in_bucket);
    cache->count--;
    muckle_verdict_free(&entry->verdict);
    muckle_release(entry, sizeof *entry);
}

void muckle_cache_empty(struct muckle_cache *cache)
{
    while (cache->count > 0)
        drop(cache, TAILQ_FIRST(&cache->by_use));
    muckle_release(cache->buckets, cache->bucket_count * sizeof *cache->buckets);
    cache->buckets = NULL;
    cache->bucket_count = 0;
}

const struct muckle_verdict *muckle_cache_find(struct muckle_cache *cache, const struct muckle_chain *chain)
{
    struct muckle_cached *entry = find(cache, chain);

    if (entry == NULL)
        return NULL;
    TAILQ_REMOVE(&cache->by_use, entry, by_use);
    TAILQ_INSERT_TAIL(&cache->by_use, entry, by_use);
    return &entry->verdict;
}

/* Most peers have the same intermediate, which is half of a chain: keep one copy. The keys point into the leaf. */
static void share_certificates(struct muckle_chain *chain, const struct muckle_chain *other)
{
    struct muckle_chain shared = *chain;

    for (size_t i = 1; i < shared.count; i++) {
        struct muckle_cert *same = muckle_chain_find(other, muckle_hash_bytes(&shared.certs[i]->digest));
        if (same != NULL)
            shared.certs[i] = same;
    }
    muckle_chain_copy(chain, &shared);
}

const struct muckle_verdict *muckle_cache_add(struct muckle_cache *cache, struct muckle_verdict *verdict)
{
    struct muckle_chain *chain = &verdict->identity->chain;
    struct muckle_cached *old = find(cache, chain), *entry = make_room(cache) ? muckle_alloc(sizeof *entry) : NULL;

    if (entry == NULL)
        return NULL;
    if (cache->count > 0)
        share_certificates(chain, &TAILQ_FIRST(&cache->by_use)->verdict.identity->chain);
    if (old != NULL || cache->count == MUCKLE_CACHE_MAX)
        drop(cache, old != NULL ? old : TAILQ_FIRST(&cache->by_use));
    entry->verdict = *verdict;
    *verdict = (struct muckle_verdict){ 0 };
    TAILQ_INSERT_TAIL(&cache->by_use, entry, by_use);
    LIST_INSERT_HEAD(bucket_of(cache, chain), entry, in_bucket);
    cache->count++;
    return &entry->verdict;
}
