/* From a stage and the pads to the keys that are served. docs/protocol-key-service.md has the formulas. */
#ifndef MUCKLE_ENGINE_SERVICE_DERIVE_H
#define MUCKLE_ENGINE_SERVICE_DERIVE_H

#include "base/text.h"
#include "crypto/hash.h"

#define MUCKLE_SERVICE_LABEL "muckle key service 1" /* of the exporter, for MUCKLE_HASH_LEN bytes with no context */
#define MUCKLE_SEED_LEN 16
#define MUCKLE_CHECK_LEN 32 /* also of the pad A, which hides the check */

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
/* A derived key, of terms->len bytes. `prf` holds its last secret until it is freed. */
MUCKLE_MUST_USE muckle_result muckle_derive_key(struct muckle_prf *prf, uint8_t *key, const struct muckle_key *S,
                                                const struct muckle_terms *terms, const uint8_t id[MUCKLE_UUID_LEN]);

/* The three steps for keys with pads. `names` has the name of each pad and then A's, each behind its length. */
MUCKLE_MUST_USE muckle_result muckle_derive_order_secret(struct muckle_key *K, const struct muckle_key *S,
                                                         const struct muckle_terms *terms);
MUCKLE_MUST_USE muckle_result muckle_derive_check(uint8_t check[MUCKLE_CHECK_LEN], const struct muckle_key *K,
                                                  struct muckle_bytes names, struct muckle_bytes pads,
                                                  const uint8_t A[MUCKLE_CHECK_LEN]);
/* Turns the pad Q, of `len` bytes, into Q xor D. */
MUCKLE_MUST_USE muckle_result muckle_derive_onto_pad(struct muckle_prf *prf, uint8_t *Q, size_t len,
                                                     const struct muckle_key *K, const uint8_t id[MUCKLE_UUID_LEN],
                                                     struct muckle_bytes name);

#endif
