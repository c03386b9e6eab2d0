/* The six sets behind one deterministic interface that names the code path. It needs no library, so that it also
 * builds for valgrind and for other processors. */
#ifndef TESTS_KEM_SETS_H
#define TESTS_KEM_SETS_H

#include "crypto/frodo/frodo.h"
#include "crypto/hqc/hqc.h"

enum {
    SET_COUNT = 6,
    MAX_SEED_LEN = 112,
    MAX_RANDOM_LEN = 96,
    MAX_SS_LEN = 32,
};

#define FOR_EACH_PATH(path) for (enum muckle_cpu_path path = 0; (path) <= muckle_cpu_best_path(); (path)++)
#define FOR_EACH_SET(set) for (const struct set *(set) = sets; (set) < sets + SET_COUNT; (set)++)

/* One of frodo and hqc is NULL. */
struct set {
    const char *name;
    const struct muckle_frodo_params *frodo;
    const struct muckle_hqc_params *hqc;
    size_t seed_len, random_len, pk_len, ct_len, ss_len;
};

extern const struct set sets[SET_COUNT];

/* An exchange: the owner makes a key from the seed, and a sender imports pk and encapsulates with `random`. */
struct run {
    const struct set *set;
    enum muckle_cpu_path path;
    uint8_t seed[MAX_SEED_LEN], random[MAX_RANDOM_LEN];
    uint8_t pk[MUCKLE_FRODO_MAX_PK_LEN], ct[MUCKLE_FRODO_MAX_CT_LEN];
    uint8_t sent[MAX_SS_LEN], received[MAX_SS_LEN];
    union {
        struct muckle_frodo_private_key frodo;
        struct muckle_hqc_private_key hqc;
    } owner;
    union {
        struct muckle_frodo_public_key frodo;
        struct muckle_hqc_public_key hqc;
    } sender;
};

/* Fills the seed and the random bytes from `number`. */
void run_init(struct run *run, const struct set *set, enum muckle_cpu_path path, uint32_t number);
void run_keygen(struct run *run); /* seed to owner and pk */
void run_encaps(struct run *run); /* pk to sender; with random, to ct and sent */
void run_decaps(struct run *run); /* owner and ct to received */

/* Bytes that look random and depend on `number` alone. */
void fill(void *out, size_t len, uint32_t number);

#endif
