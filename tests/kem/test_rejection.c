/* Implicit rejection: the comparison, the choice, and the exact secret that an altered ciphertext gives. */
#include "support/support.h"

#include "crypto/machine/secret.h"
#include "reference.h"
#include "sets.h"

static struct run run;

static void every_difference_of_two_bytes_gives_a_full_mask(void **state)
{
    (void)state;
    uint8_t a[19], b[19]; /* two words and a tail */

    fill(a, sizeof a, 0);
    for (size_t at = 0; at + 1 < sizeof a; at++) {
        for (uint32_t difference = 0; difference <= 0xFFFF; difference++) {
            memcpy(b, a, sizeof b);
            b[at] ^= (uint8_t)difference;
            b[at + 1] ^= (uint8_t)(difference >> 8);
            assert_int_equal(muckle_ct_mask_differs(a, b, sizeof a), difference == 0 ? 0 : UINT32_MAX);
        }
    }
}

static void the_choice_takes_all_of_one_and_none_of_the_other(void **state)
{
    (void)state;
    uint8_t out[] = { 0x00, 0xFF, 0x5A };

    muckle_ct_copy_if(0, out, (const uint8_t *)"\xFF\x00\xA5", sizeof out);
    assert_memory_equal(out, "\x00\xFF\x5A", sizeof out);
    muckle_ct_copy_if(UINT32_MAX, out, (const uint8_t *)"\xFF\x00\xA5", sizeof out);
    assert_memory_equal(out, "\xFF\x00\xA5", sizeof out);
}

/* F(ct || s), where s starts the seed. */
static void frodo_rejection_secret(uint8_t *out)
{
    MUCKLE_BUFFER in = { 0 };

    muckle_put(&in, muckle_bytes_at(run.ct, run.set->ct_len));
    muckle_put(&in, muckle_bytes_at(run.seed, run.set->ss_len));
    reference_hash(run.set->frodo->n == 640 ? "SHAKE128" : "SHAKE256", out, run.set->ss_len, muckle_buffer_bytes(&in));
}

/* Hashes the input and a separating byte, and empties the input. */
static void hqc_hash(const char *name, uint8_t *out, size_t len, struct muckle_buffer *in, uint8_t separator)
{
    muckle_put_int(in, separator, 1);
    reference_hash(name, out, len, muckle_buffer_bytes(in));
    muckle_buffer_drop(in, in->len);
}

/* J(H(pk) || sigma || ct), where sigma follows seed_pke in XOF(seed). */
static void hqc_rejection_secret(uint8_t *out)
{
    MUCKLE_BUFFER in = { 0 };
    uint8_t stream[64], pk_hash[32];

    muckle_put(&in, muckle_bytes_at(run.seed, 32));
    hqc_hash("SHAKE256", stream, sizeof stream, &in, 1);
    muckle_put(&in, muckle_bytes_at(run.pk, run.set->pk_len));
    hqc_hash("SHA3-256", pk_hash, sizeof pk_hash, &in, 1);
    muckle_put(&in, MUCKLE_ARRAY(pk_hash));
    muckle_put(&in, muckle_bytes_at(stream + 32, run.set->hqc->k));
    muckle_put(&in, muckle_bytes_at(run.ct, run.set->ct_len));
    hqc_hash("SHA3-256", out, 32, &in, 3);
}

static void assert_rejected(void)
{
    uint8_t expected[MAX_SS_LEN];

    (run.set->frodo != NULL ? frodo_rejection_secret : hqc_rejection_secret)(expected);
    run_decaps(&run);
    assert_memory_equal(run.received, expected, run.set->ss_len);
}

static void assert_flip_rejected(size_t offset, unsigned bit)
{
    run.ct[offset] ^= (uint8_t)(1U << bit);
    assert_rejected();
    run.ct[offset] ^= (uint8_t)(1U << bit);
}

static void start_run(const struct set *set, enum muckle_cpu_path path)
{
    run_init(&run, set, path, 1);
    run_keygen(&run);
    run_encaps(&run);
    run_decaps(&run);
    assert_memory_equal(run.received, run.sent, set->ss_len);
}

static void both_ends_of_every_field_and_the_salt_are_bound(void **state)
{
    (void)state;
    FOR_EACH_SET (set) {
        const size_t second = set->frodo != NULL ? set->frodo->n * set->frodo->d : set->hqc->n_len;
        const size_t salt = set->ct_len - (set->frodo != NULL ? 2 * set->ss_len : MUCKLE_HQC_SALT_LEN);
        const size_t bounds[] = { 0, second, salt, set->ct_len };

        FOR_EACH_PATH (path) {
            start_run(set, path);
            for (size_t i = 0; i < 3; i++) {
                assert_flip_rejected(bounds[i], 7); /* the top bit of a FrodoKEM entry */
                assert_flip_rejected(bounds[i + 1] - 1, 0);
            }
        }
    }
}

static void spare_bits_of_u_are_rejected_and_hashed(void **state)
{
    (void)state;
    FOR_EACH_SET (set) {
        if (set->hqc == NULL)
            continue;
        FOR_EACH_PATH (path) {
            start_run(set, path);
            for (unsigned bit = set->hqc->n % 8; bit < 8; bit++)
                assert_flip_rejected(set->hqc->n_len - 1, bit);
        }
    }
}

static void ciphertexts_of_zeros_ones_and_noise_are_rejected(void **state)
{
    (void)state;
    FOR_EACH_SET (set) {
        FOR_EACH_PATH (path) {
            start_run(set, path);
            memset(run.ct, 0, set->ct_len);
            assert_rejected();
            memset(run.ct, 0xFF, set->ct_len);
            assert_rejected();
            fill(run.ct, set->ct_len, 7);
            assert_rejected();
        }
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_difference_of_two_bytes_gives_a_full_mask),
        cmocka_unit_test(the_choice_takes_all_of_one_and_none_of_the_other),
        cmocka_unit_test(both_ends_of_every_field_and_the_salt_are_bound),
        cmocka_unit_test(spare_bits_of_u_are_rejected_and_hashed),
        cmocka_unit_test(ciphertexts_of_zeros_ones_and_noise_are_rejected),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
