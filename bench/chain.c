/* Times the verification of a hybrid leaf and intermediate against its four bare signature checks.
 *
 * Every round runs every row, so that a change of load meets both sides of each ratio. The figures are medians. */
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "pki/issue.h"
#include "pki/trust.h"

#define ROUNDS 1001

enum {
    SIGNATURES,
    COLD,
    CACHED,
    ROWS
};

struct scene {
    struct muckle_trust *trust;
    struct muckle_chain chain;
    struct muckle_keys signers[2];
    struct muckle_buffer signatures[2][MUCKLE_HALVES];
};

static void require(muckle_result result)
{
    if (result != MUCKLE_OK) {
        fprintf(stderr, "bench_chain: %s\n", muckle_result_text(result));
        exit(1);
    }
}

/* As many bytes as that signature covers in the certificate, to within 100. */
static struct muckle_bytes signed_part(const struct scene *s, size_t link, size_t half)
{
    const struct muckle_cert *cert = s->chain.certs[link];

    return muckle_bytes_at(cert->der, cert->len - 100 - (half == MUCKLE_POST_QUANTUM ? muckle_ml_dsa_87.sig_len : 0));
}

static void prepare(struct scene *s)
{
    MUCKLE_CREDENTIALS root = { 0 }, ca = { 0 }, node = { 0 };
    struct muckle_dates dates = { 0, 1 };

    require(muckle_make_ca(&root, NULL, &(struct muckle_subject){ .name = "Root", .dates = dates }, NULL));
    require(muckle_make_ca(&ca, &root, &(struct muckle_subject){ .name = "CA", .dates = dates }, NULL));
    require(muckle_make_node(&node, &ca, &(struct muckle_subject){ .name = "alice", .dates = dates }, NULL));
    require(muckle_chain_load(&s->chain, muckle_buffer_bytes(&node.cert), NULL));
    require(muckle_trust_new(&s->trust));
    require(muckle_trust_add_roots(s->trust, muckle_buffer_bytes(&root.cert), NULL));
    for (size_t i = 0; i < 2; i++) {
        require(muckle_key_file_read(&s->signers[i], muckle_buffer_bytes(i == 0 ? &ca.key : &root.key), NULL, NULL));
        for (size_t half = 0; half < MUCKLE_HALVES; half++)
            require(muckle_sign(s->signers[i].sig[half], signed_part(s, i, half), &s->signatures[i][half]));
    }
}

static void run(struct scene *s, int row)
{
    MUCKLE_IDENTITY *peer = NULL;

    if (row == COLD)
        muckle_trust_empty_cache(s->trust);
    if (row != SIGNATURES) {
        require(muckle_trust_verify(s->trust, &s->chain, "alice", 0, &peer, NULL));
        return;
    }
    for (size_t i = 0; i < 2; i++)
        for (size_t half = 0; half < MUCKLE_HALVES; half++)
            require(muckle_verify(s->signers[i].sig[half]->sig, muckle_sig_public(s->signers[i].sig[half]),
                                  signed_part(s, i, half), muckle_buffer_bytes(&s->signatures[i][half])));
}

static double now_us(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec * 1e6 + (double)now.tv_nsec / 1e3;
}

static int ascending(const void *a, const void *b)
{
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

int main(void)
{
    static const char *const names[ROWS] = { "two ML-DSA-87 and two Ed25519 checks", "a new chain", "a cached chain" };
    static double us[ROWS][ROUNDS];
    static struct scene scene;

    prepare(&scene);
    for (int round = 0; round < ROUNDS; round++) {
        for (int row = 0; row < ROWS; row++) {
            double start = now_us();
            run(&scene, row);
            us[row][round] = now_us() - start;
        }
    }
    for (int row = 0; row < ROWS; row++) {
        qsort(us[row], ROUNDS, sizeof us[row][0], ascending);
        printf("%-38s %8.1f us  %.4fx\n", names[row], us[row][ROUNDS / 2],
               us[row][ROUNDS / 2] / us[SIGNATURES][ROUNDS / 2]);
    }
    return 0;
}
