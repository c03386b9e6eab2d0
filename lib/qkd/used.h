/*
 * The keys that one KME has given us, so that none serves twice: neither its bytes under a new ID, nor its ID. Each
 * leaves 64 bits of a keyed hash of its first 128, which is too little to find the key from.
 */
#ifndef MUCKLE_QKD_USED_H
#define MUCKLE_QKD_USED_H

#include "qkd/protocol.h"

enum {
    MUCKLE_QKD_USED_KEYS = 65536, /* at least this many of the latest are remembered */
    MUCKLE_QKD_KEY_LEN_MIN = 16   /* bytes: a shorter key could be found from its hash */
};

/* Starts as { 0 }, and grows with use to 1.6 MB. */
struct muckle_qkd_used {
    struct muckle_qkd_used_table *newest;
};

/*
 * Remembers the keys that the query has got. It fails if one was seen before, in words that follow "key manager URL".
 * The bytes must also be new to the `others`, which may hold `used` itself.
 */
muckle_result muckle_qkd_used_add(struct muckle_qkd_used *used, const struct muckle_qkd_query *query,
                                  const struct muckle_qkd_used *const *others, size_t other_count, muckle_error *err);
void muckle_qkd_used_free(struct muckle_qkd_used *used);

#endif
