/* Runs cases for known_answers.py. Alone, it lists the code paths of this processor. Given a set and a path, it turns
 * each record of standard input (seed, random bytes, a big-endian offset of two bytes, one byte to XOR there) into pk,
 * sk, ct, the secret sent, the secret received, and the secret received from the altered ciphertext. */
#include <stdio.h>
#include <string.h>

#include "sets.h"

static bool get(uint8_t *data, size_t len)
{
    return fread(data, 1, len, stdin) == len;
}

static void put(const uint8_t *data, size_t len)
{
    fwrite(data, 1, len, stdout);
}

/* The product stores seeds alone, so the specifications' private key encodings exist only here. */
static void put_frodo_sk(const struct muckle_frodo_params *params, const struct muckle_frodo_private_key *key)
{
    put(key->s, params->len);
    put(key->public_key.pk, params->pk_len);
    for (size_t i = 0; i < MUCKLE_FRODO_NBAR; i++) {
        for (size_t j = 0; j < params->n; j++) {
            putchar(key->s_transposed.row[i][j] & 0xFF);
            putchar(key->s_transposed.row[i][j] >> 8);
        }
    }
    put(key->public_key.pkh, params->len);
}

static void put_hqc_sk(const struct muckle_hqc_params *params, const struct muckle_hqc_private_key *key,
                       const uint8_t *seed)
{
    put(key->public_key.pk, params->pk_len);
    put(key->seed_dk, sizeof key->seed_dk);
    put(key->sigma, params->k);
    put(seed, MUCKLE_HQC_SEED_LEN);
}

static int run_cases(const struct set *set, enum muckle_cpu_path path)
{
    static struct run run;
    uint8_t change[3];

    run_init(&run, set, path, 0);
    while (get(run.seed, set->seed_len) && get(run.random, set->random_len) && get(change, sizeof change)) {
        size_t offset = (size_t)change[0] << 8 | change[1];

        if (offset >= set->ct_len)
            return 2;
        run_keygen(&run);
        put(run.pk, set->pk_len);
        if (set->frodo != NULL)
            put_frodo_sk(set->frodo, &run.owner.frodo);
        else
            put_hqc_sk(set->hqc, &run.owner.hqc, run.seed);
        run_encaps(&run);
        put(run.ct, set->ct_len);
        put(run.sent, set->ss_len);
        run_decaps(&run);
        put(run.received, set->ss_len);
        run.ct[offset] ^= change[2];
        run_decaps(&run);
        put(run.received, set->ss_len);
    }
    return 0;
}

int main(int argc, char **argv)
{
    FOR_EACH_PATH (path) {
        if (argc == 1)
            puts(muckle_cpu_path_name(path));
        FOR_EACH_SET (set) {
            if (argc == 3 && strcmp(argv[1], set->name) == 0 && strcmp(argv[2], muckle_cpu_path_name(path)) == 0)
                return run_cases(set, path);
        }
    }
    return argc == 1 ? 0 : 2;
}
