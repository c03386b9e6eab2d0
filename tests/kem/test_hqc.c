/* HQC's parts against their definitions, at the edges that whole runs seldom reach. */
#include "support/support.h"

#include "crypto/hqc/code.h"
#include "crypto/hqc/reed_solomon.h"
#include "crypto/hqc/sample.h"
#include "sets.h"

static bool bit_at(const uint8_t *bytes, size_t i)
{
    return bytes[i / 8] >> i % 8 & 1;
}

static void flip(uint8_t *bytes, size_t i)
{
    bytes[i / 8] ^= (uint8_t)(1U << i % 8);
}

static struct muckle_keccak stream_of(uint32_t number)
{
    struct muckle_keccak stream;

    muckle_keccak_init(&stream, MUCKLE_CPU_PORTABLE, MUCKLE_SHAKE256);
    muckle_keccak_absorb(&stream, (const uint8_t *)&number, sizeof number);
    muckle_keccak_finish(&stream);
    return stream;
}

static void every_remainder_is_right(void **state)
{
    const struct muckle_hqc_params *p = *state;
    uint32_t c = 0;

    while (c <= 1 << 24 && muckle_hqc_remainder(p, c) == c % p->n)
        c++;
    assert_int_equal(c, (1 << 24) + 1);
}

static void the_encryption_sampler_reads_a_fixed_amount_and_mends_collisions(void **state)
{
    const struct muckle_hqc_params *p = *state;
    size_t collisions = 0;

    for (uint32_t number = 0; number < 200; number++) {
        struct muckle_keccak ours = stream_of(number), plain = ours;
        struct muckle_hqc_support support;
        uint8_t words[MUCKLE_HQC_MAX_WEIGHT][4], taken[MUCKLE_HQC_POLY_BYTES] = { 0 };

        muckle_hqc_sample_enc(p, &support, &ours);
        muckle_keccak_squeeze(&plain, (uint8_t *)words, 4 * p->wr);
        assert_memory_equal(ours.lanes, plain.lanes, sizeof ours.lanes);
        assert_int_equal(ours.position, plain.position);
        for (size_t i = p->wr; i-- > 0;) {
            uint64_t a = words[i][0] | words[i][1] << 8 | words[i][2] << 16 | (uint64_t)words[i][3] << 24;
            size_t position = i + (a * (p->n - i) >> 32);

            if (bit_at(taken, position)) {
                position = i;
                collisions++;
            }
            assert_int_equal(support.position[i], position);
            flip(taken, position);
        }
    }
    assert_true(collisions > 0);
}

static void products_wrap_around_at_both_ends(void **state)
{
    const struct muckle_hqc_params *p = *state;
    const struct muckle_hqc_support support = {
        8,
        { 0, 1, 63, 64, 511, 8191, (uint16_t)(p->n - 2), (uint16_t)(p->n - 1) },
    };
    struct muckle_keccak stream = stream_of(0);
    struct muckle_hqc_poly dense, expected = { 0 };

    muckle_hqc_sample_uniform(p, &dense, &stream);
    dense.bytes[p->n_len - 1] = muckle_hqc_last_byte_mask(p);
    for (size_t j = 0; j < support.weight; j++)
        for (size_t i = 0; i < p->n; i++)
            if (bit_at(dense.bytes, i))
                flip(expected.bytes, (i + support.position[j]) % p->n);
    FOR_EACH_PATH (path) {
        const struct muckle_hqc_kernels *kernels = MUCKLE_CPU_SELECT(path, muckle_hqc);
        struct muckle_hqc_poly sparse = { 0 }, product = { 0 };

        kernels->add_support(p, &sparse, &support);
        kernels->add_product(p, &product, &dense, &sparse);
        assert_memory_equal(&product, &expected, sizeof product);
    }
}

/* The portable product relies on its carries staying short, which dense factors put to the test. */
static void the_square_of_all_ones_is_all_ones(void **state)
{
    const struct muckle_hqc_params *p = *state;
    struct muckle_hqc_poly ones = { 0 };

    for (size_t i = 0; i < p->n; i++)
        flip(ones.bytes, i);
    FOR_EACH_PATH (path) {
        struct muckle_hqc_poly square = { 0 };

        MUCKLE_CPU_SELECT(path, muckle_hqc)->add_product(p, &square, &ones, &ones);
        assert_memory_equal(&square, &ones, sizeof ones);
    }
}

/* Spoils `count` symbols, `step` apart from `first` on, and wrapping around. */
static bool corrects(const struct muckle_hqc_params *p, size_t count, size_t first, size_t step)
{
    uint8_t m[MUCKLE_HQC_MAX_K], decoded[MUCKLE_HQC_MAX_K], word[MUCKLE_HQC_MAX_N1], errors[MUCKLE_HQC_MAX_N1];

    fill(m, sizeof m, (uint32_t)first);
    fill(errors, sizeof errors, (uint32_t)(1000 * count + first));
    muckle_hqc_rs_encode(p, word, m);
    for (size_t i = 0, at = first; i < count; i++, at += step) {
        at -= at >= p->n1 ? p->n1 : 0;
        word[at] ^= first % 4 == 3 ? 1 : (uint8_t)(1 + errors[i] % 255); /* some patterns have equal errors */
    }
    muckle_hqc_rs_decode(p, decoded, word);
    return memcmp(m, decoded, p->k) == 0;
}

static void reed_solomon_corrects_up_to_delta_symbols_anywhere(void **state)
{
    const struct muckle_hqc_params *p = *state;

    for (size_t count = 0; count <= p->delta; count++) {
        for (size_t first = 0; first < p->n1; first++) {
            assert_true(corrects(p, count, first, 1));
            assert_true(corrects(p, count, first, 11));
        }
    }
    assert_false(corrects(p, p->delta + 1, p->n1 - p->delta - 1, 1));
}

/* The specification's rule, with each W_a summed out in full. */
static uint8_t nearest_symbol(const struct muckle_hqc_params *p, const uint8_t *block)
{
    int peak = 0, symbol = 0;

    for (int a = 0; a < 128; a++) {
        int w = 0;

        for (unsigned t = 0; t < p->n2; t++)
            w += bit_at(block, t) == __builtin_parity(t & (unsigned)a) ? 1 : -1;
        if (abs(w) > peak) {
            peak = abs(w);
            symbol = w < 0 ? a + 128 : a;
        }
    }
    return (uint8_t)symbol;
}

/* Pure noise has many ties for the peak; the first two blocks have the highest peaks that there are. */
static void reed_muller_picks_the_first_highest_peak(void **state)
{
    const struct muckle_hqc_params *p = *state;
    uint8_t noisy[MUCKLE_HQC_POLY_BYTES], expected[MUCKLE_HQC_MAX_N1], symbols[MUCKLE_HQC_MAX_N1];

    fill(noisy, sizeof noisy, 5);
    memset(noisy, 0, p->n2 / 8);
    memset(noisy + p->n2 / 8, 0xFF, p->n2 / 8);
    for (size_t j = 0; j < p->n1; j++)
        expected[j] = nearest_symbol(p, noisy + j * p->n2 / 8);
    FOR_EACH_PATH (path) {
        MUCKLE_CPU_SELECT(path, muckle_hqc)->decode_reed_muller(p, symbols, noisy);
        assert_memory_equal(symbols, expected, p->n1);
    }
}

static void the_whole_code_survives_delta_lost_blocks_and_noise_in_the_rest(void **state)
{
    const struct muckle_hqc_params *p = *state;
    uint8_t m[MUCKLE_HQC_MAX_K], decoded[MUCKLE_HQC_MAX_K], word[MUCKLE_HQC_POLY_BYTES];

    fill(m, sizeof m, 6);
    muckle_hqc_encode(p, word, m);
    for (size_t i = 0; i < p->n1 * p->n2; i += 5)
        flip(word, i);
    fill(word + (p->n1 - p->delta) * p->n2 / 8, p->delta * p->n2 / 8, 7);
    FOR_EACH_PATH (path) {
        muckle_hqc_decode(path, p, decoded, word);
        assert_memory_equal(decoded, m, p->k);
    }
}

static int test_set(const char *name, const struct muckle_hqc_params *params)
{
    void *p = (void *)params;
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_prestate(every_remainder_is_right, p),
        cmocka_unit_test_prestate(the_encryption_sampler_reads_a_fixed_amount_and_mends_collisions, p),
        cmocka_unit_test_prestate(products_wrap_around_at_both_ends, p),
        cmocka_unit_test_prestate(the_square_of_all_ones_is_all_ones, p),
        cmocka_unit_test_prestate(reed_solomon_corrects_up_to_delta_symbols_anywhere, p),
        cmocka_unit_test_prestate(reed_muller_picks_the_first_highest_peak, p),
        cmocka_unit_test_prestate(the_whole_code_survives_delta_lost_blocks_and_noise_in_the_rest, p),
    };

    return cmocka_run_group_tests_name(name, tests, NULL, NULL);
}

int main(void)
{
    int failed = 0;

    FOR_EACH_SET (set)
        if (set->hqc != NULL)
            failed += test_set(set->name, set->hqc);
    return failed;
}
