/* From a stage to the keys that are served. docs/key-service.md has the formulas. */
#ifndef MUCKLE_ENGINE_SERVICE_DERIVE_H
#define MUCKLE_ENGINE_SERVICE_DERIVE_H

#include "base/text.h"
#include "crypto/hash.h"

#define MUCKLE_SERVICE_LABEL "muckle key service 1" /* of the exporter, for MUCKLE_HASH_LEN bytes with no context */
#define MUCKLE_SEED_LEN 16

/* All that the keys of one order are bound to. */
struct muckle_terms {
    uint64_t serial;
    uint8_t seed[MUCKLE_SEED_LEN];
    size_t count, len; /* of keys, and the bytes of each */
    const char *master_node, *slave_node;
    const char *master, *slave; /* the slave is "" for SKIP */
};

MUCKLE_MUST_USE muckle_result muckle_derive_id(uint8_t id[MUCKLE_UUID_LEN], const uint8_t seed[MUCKLE_SEED_LEN],
                                               size_t index);
/* Writes terms->len bytes. `prf` holds the last of them until it is freed. */
MUCKLE_MUST_USE muckle_result muckle_derive_key(struct muckle_prf *prf, uint8_t *key, const struct muckle_key *secret,
                                                const struct muckle_terms *terms, const uint8_t id[MUCKLE_UUID_LEN]);

#endif
