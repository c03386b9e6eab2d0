/* FrodoKEM's parts at the edges that whole runs seldom reach. */
#include "support/support.h"

#include "crypto/frodo/encoding.h"
#include "crypto/frodo/kernels.h"
#include "sets.h"

static const struct muckle_frodo_params *const all[] = { &muckle_frodo_640, &muckle_frodo_976, &muckle_frodo_1344 };

static void check_noise(const struct muckle_frodo_params *p, enum muckle_cpu_path path)
{
    static uint16_t words[1 << 16];
    size_t magnitude = 0;

    for (size_t r = 0; r < MUCKLE_COUNT(words); r++)
        words[r] = (uint16_t)r;
    MUCKLE_CPU_SELECT(path, muckle_frodo)->sample(p, words, MUCKLE_COUNT(words));
    for (size_t r = 0; r < MUCKLE_COUNT(words); r++) {
        if (magnitude < p->cdf_len && p->cdf[magnitude] < r / 2)
            magnitude++;
        assert_int_equal(words[r], (uint16_t)(r % 2 == 1 ? 0 - magnitude : magnitude));
    }
    assert_int_equal(magnitude, p->cdf_len);
}

static void every_word_gives_its_noise(void **state)
{
    (void)state;
    for (size_t i = 0; i < MUCKLE_COUNT(all); i++)
        FOR_EACH_PATH (path)
            check_noise(all[i], path);
}

static bool decodes_with_error(const struct muckle_frodo_params *p, int error)
{
    uint8_t mu[MUCKLE_FRODO_MAX_LEN], decoded[MUCKLE_FRODO_MAX_LEN];
    uint16_t square[MUCKLE_FRODO_SQUARE];

    fill(mu, sizeof mu, 3);
    for (size_t t = 0; t < MUCKLE_COUNT(square); t++)
        square[t] = (uint16_t)error;
    muckle_frodo_add_encoded(p, square, mu);
    muckle_frodo_decode(p, decoded, square);
    return memcmp(mu, decoded, p->len) == 0;
}

static void decoding_rounds_at_exactly_half_a_step(void **state)
{
    (void)state;
    for (size_t i = 0; i < MUCKLE_COUNT(all); i++) {
        const int half = 1 << (all[i]->d - all[i]->b - 1);

        assert_true(decodes_with_error(all[i], -half) && decodes_with_error(all[i], half - 1));
        assert_false(decodes_with_error(all[i], -half - 1) || decodes_with_error(all[i], half));
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_word_gives_its_noise),
        cmocka_unit_test(decoding_rounds_at_exactly_half_a_step),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
