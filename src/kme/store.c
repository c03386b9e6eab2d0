#include "kme/store.h"

#include <stdlib.h>

struct muckle_kme_store {
    LIST_HEAD(, muckle_kme_key) buckets[UINT16_MAX + 1];
    TAILQ_HEAD(, muckle_kme_key) by_age;
    size_t count;
    size_t count_by_master[];
};

/* We make the IDs, at random, so their first bytes are hash enough. */
static size_t bucket_of(const uint8_t id[MUCKLE_UUID_LEN])
{
    return (size_t)id[0] << 8 | id[1];
}

struct muckle_kme_store *muckle_kme_store_new(size_t sae_count)
{
    struct muckle_kme_store *store = calloc(1, sizeof *store + sae_count * sizeof *store->count_by_master);

    if (store != NULL)
        TAILQ_INIT(&store->by_age);
    return store;
}

void muckle_kme_store_free(struct muckle_kme_store *store)
{
    if (store != NULL)
        muckle_kme_store_expire(store, UINT64_MAX, 0);
    free(store);
}

size_t muckle_kme_store_room(const struct muckle_kme_store *store, size_t master, size_t master_limit)
{
    size_t held = muckle_min(store->count_by_master[master], master_limit);

    return muckle_min(master_limit - held, MUCKLE_KME_HELD_MAX - store->count);
}

bool muckle_kme_store_add(struct muckle_kme_store *store, const struct muckle_kme_key *key)
{
    struct muckle_kme_key *copy = malloc(sizeof *copy);

    if (copy == NULL)
        return false;
    *copy = *key;
    LIST_INSERT_HEAD(&store->buckets[bucket_of(key->id)], copy, by_id);
    TAILQ_INSERT_TAIL(&store->by_age, copy, by_age);
    store->count++;
    store->count_by_master[key->master]++;
    return true;
}

struct muckle_kme_key *muckle_kme_store_find(const struct muckle_kme_store *store, const uint8_t id[MUCKLE_UUID_LEN])
{
    struct muckle_kme_key *key = LIST_FIRST(&store->buckets[bucket_of(id)]);

    while (key != NULL && memcmp(key->id, id, sizeof key->id) != 0)
        key = LIST_NEXT(key, by_id);
    return key;
}

void muckle_kme_store_remove(struct muckle_kme_store *store, struct muckle_kme_key *key)
{
    LIST_REMOVE(key, by_id);
    TAILQ_REMOVE(&store->by_age, key, by_age);
    store->count--;
    store->count_by_master[key->master]--;
    muckle_wipe(key, sizeof *key);
    free(key);
}

void muckle_kme_store_expire(struct muckle_kme_store *store, uint64_t now, uint64_t lifetime)
{
    struct muckle_kme_key *key = TAILQ_FIRST(&store->by_age);

    while (key != NULL && key->drawn_at + lifetime <= now) {
        struct muckle_kme_key *next = TAILQ_NEXT(key, by_age);
        muckle_kme_store_remove(store, key);
        key = next;
    }
}
