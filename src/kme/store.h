/* The keys that a master has drawn and its slave has not yet fetched. */
#ifndef MUCKLE_KME_STORE_H
#define MUCKLE_KME_STORE_H

#include <sys/queue.h>

#include "base/text.h"

enum {
    MUCKLE_KME_KEY_MAX = 128,     /* bytes */
    MUCKLE_KME_HELD_MAX = 262144, /* keys in the whole network */
};

struct muckle_kme_key {
    uint8_t id[MUCKLE_UUID_LEN];
    size_t master, slave; /* indexes of SAEs */
    uint64_t drawn_at, arrives_at;
    size_t len;
    uint8_t bytes[MUCKLE_KME_KEY_MAX]; /* as the slave's node got them */
    LIST_ENTRY(muckle_kme_key) by_id;
    TAILQ_ENTRY(muckle_kme_key) by_age;
};

struct muckle_kme_store;

struct muckle_kme_store *muckle_kme_store_new(size_t sae_count);
void muckle_kme_store_free(struct muckle_kme_store *store);
/* How many more keys this master may leave undelivered. */
size_t muckle_kme_store_room(const struct muckle_kme_store *store, size_t master, size_t master_limit);
/* Keeps a copy. False when out of memory. */
bool muckle_kme_store_add(struct muckle_kme_store *store, const struct muckle_kme_key *key);
struct muckle_kme_key *muckle_kme_store_find(const struct muckle_kme_store *store, const uint8_t id[MUCKLE_UUID_LEN]);
void muckle_kme_store_remove(struct muckle_kme_store *store, struct muckle_kme_key *key);
void muckle_kme_store_expire(struct muckle_kme_store *store, uint64_t now, uint64_t lifetime);

#endif
