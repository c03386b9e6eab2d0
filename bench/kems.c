/* Times FrodoKEM and HQC on each code path against OpenSSL, and prints the ratios.
 *
 *     bench_kems [ROUNDS]
 *
 * Every round runs every operation, so that a change of clock speed or load meets both sides of each ratio, and the
 * figures are minima, since on a busy machine the longer operation of a pair is interrupted more often.
 *
 * Whatever is in doubt counts against us: our encapsulation starts from the bytes of the public
 * key, while OpenSSL's gets a loaded key and a context that is ready. Both sides draw their random bytes inside the
 * timed part, and both decapsulate with a loaded key. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include <openssl/evp.h>
#include <openssl/rand.h>

#include "sets.h"

enum {
    KEYGEN,
    ENCAPS,
    DECAPS,
    OPERATIONS,
};

enum {
    PATHS = MUCKLE_CPU_AVX512 + 1,
    DEFAULT_ROUNDS = 100,
    MAX_ROUNDS = 10000,
};

/* Microseconds, or 0 before the first run. */
static double ours[SET_COUNT][PATHS][OPERATIONS], shake[SET_COUNT], ml_kem[OPERATIONS];

static void require(bool holds, const char *what)
{
    if (!holds) {
        fprintf(stderr, "bench_kems: %s failed\n", what);
        exit(1);
    }
}

static double now_us(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec * 1e6 + (double)now.tv_nsec / 1e3;
}

/* Runs the statement twice, since the first run warms the caches, and keeps the shortest time yet. */
#define TIME(best, statement)                     \
    for (int pass = 0; pass < 2; pass++) {        \
        double start = now_us();                  \
        statement;                                \
        keep_shortest(&(best), now_us() - start); \
    }

static void keep_shortest(double *best, double us)
{
    if (*best == 0 || us < *best)
        *best = us;
}

static void time_ours(const struct set *set, enum muckle_cpu_path path)
{
    static struct run run;
    double *us = ours[set - sets][path];

    run_init(&run, set, path, 0);
    TIME(us[KEYGEN], require(RAND_bytes(run.seed, (int)set->seed_len) > 0, "RAND_bytes"); run_keygen(&run))
    TIME(us[ENCAPS], require(RAND_bytes(run.random, (int)set->random_len) > 0, "RAND_bytes"); run_encaps(&run))
    TIME(us[DECAPS], run_decaps(&run))
    require(memcmp(run.sent, run.received, set->ss_len) == 0, set->name);
}

/* One stream of the 2 n^2 bytes of A. */
static void time_shake(const struct set *set)
{
    static uint8_t a[2 * MUCKLE_FRODO_MAX_N * MUCKLE_FRODO_MAX_N];
    static const uint8_t seed[MUCKLE_FRODO_SEED_A_LEN];
    EVP_MD *shake128 = EVP_MD_fetch(NULL, "SHAKE128", NULL);
    EVP_MD_CTX *context = EVP_MD_CTX_new();

    require(shake128 != NULL && context != NULL, "fetching SHAKE128");
    TIME(shake[set - sets],
         require(EVP_DigestInit_ex(context, shake128, NULL) && EVP_DigestUpdate(context, seed, sizeof seed) &&
                     EVP_DigestFinalXOF(context, a, 2 * set->frodo->n * set->frodo->n),
                 "SHAKE128"))
    EVP_MD_CTX_free(context);
    EVP_MD_free(shake128);
}

static void time_ml_kem(void)
{
    EVP_PKEY_CTX *context = EVP_PKEY_CTX_new_from_name(NULL, "ML-KEM-768", NULL);
    EVP_PKEY *keys[2] = { NULL }, **next = keys;
    uint8_t ct[1088], sent[32], received[32];
    size_t ct_len = sizeof ct, ss_len = sizeof sent;

    require(context != NULL && EVP_PKEY_keygen_init(context) > 0, "fetching ML-KEM-768");
    TIME(ml_kem[KEYGEN], require(EVP_PKEY_keygen(context, next++) > 0, "ML-KEM key generation"))
    EVP_PKEY_CTX_free(context);

    context = EVP_PKEY_CTX_new_from_pkey(NULL, keys[0], NULL);
    require(context != NULL && EVP_PKEY_encapsulate_init(context, NULL) > 0, "starting ML-KEM");
    TIME(ml_kem[ENCAPS], require(EVP_PKEY_encapsulate(context, ct, &ct_len, sent, &ss_len) > 0, "encapsulation"))
    require(EVP_PKEY_decapsulate_init(context, NULL) > 0, "starting ML-KEM");
    TIME(ml_kem[DECAPS], require(EVP_PKEY_decapsulate(context, received, &ss_len, ct, ct_len) > 0, "decapsulation"))
    require(memcmp(sent, received, sizeof sent) == 0, "ML-KEM-768");

    EVP_PKEY_CTX_free(context);
    EVP_PKEY_free(keys[0]);
    EVP_PKEY_free(keys[1]);
}

/* Prints the start of a row, and gives the sum of its three times. */
static double print_times(const char *name, const char *path, const double *us)
{
    double sum = 0;

    printf("%-20s %-9s", name, path);
    for (size_t i = 0; i < OPERATIONS; i++) {
        printf(" %9.1f", us[i]);
        sum += us[i];
    }
    return sum;
}

static void print_table(void)
{
    printf("%-20s %-9s %9s %9s %9s   ratio\n", "microseconds", "path", "keygen", "encaps", "decaps");
    double ml_kem_sum = print_times("ML-KEM-768", "OpenSSL", ml_kem);
    putchar('\n');
    FOR_EACH_SET (set) {
        FOR_EACH_PATH (path) {
            double *us = ours[set - sets][path];
            double sum = print_times(set->name, muckle_cpu_path_name(path), us);

            if (set->frodo != NULL) {
                double a = shake[set - sets];
                printf("   %.3f %.3f %.3f of SHAKE128 squeezing A (%.0f)\n", us[KEYGEN] / a, us[ENCAPS] / a,
                       us[DECAPS] / a, a);
            } else {
                printf("   %.2f of ML-KEM-768, all three together\n", sum / ml_kem_sum);
            }
        }
    }
}

int main(int argc, char **argv)
{
    char *end = "";
    long rounds = argc > 1 ? strtol(argv[1], &end, 10) : DEFAULT_ROUNDS;

    if (argc > 2 || *end != '\0' || rounds < 1 || rounds > MAX_ROUNDS) {
        fprintf(stderr, "usage: bench_kems [ROUNDS], with 1 to %d rounds (default %d)\n", MAX_ROUNDS, DEFAULT_ROUNDS);
        return 2;
    }
    for (long round = 0; round < rounds; round++) {
        time_ml_kem();
        FOR_EACH_SET (set) {
            if (set->frodo != NULL)
                time_shake(set);
            FOR_EACH_PATH (path)
                time_ours(set, path);
        }
    }
    printf("%s, minima of %ld rounds\n", OpenSSL_version(OPENSSL_VERSION), rounds);
    print_table();
    return 0;
}
