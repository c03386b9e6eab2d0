#include "support/support.h"

#include "crypto/standard.h"

static void check_every_kem(void)
{
    for (size_t i = 0; muckle_kem_at(i) != NULL; i++) {
        const struct muckle_kem *kem = muckle_kem_at(i);
        MUCKLE_KEM_KEY *own = NULL;
        MUCKLE_KEM_KEY *other = NULL;
        MUCKLE_BUFFER ct = { 0 };
        struct muckle_key sent = { 0 }, received = { 0 };

        assert_ok(muckle_kem_generate(&own, kem));
        assert_ok(muckle_kem_from_public(&other, kem, muckle_kem_public(own), NULL));
        assert_ok(muckle_kem_encaps(other, &ct, &sent, NULL));
        assert_ok(muckle_kem_decaps(own, muckle_buffer_bytes(&ct), &received, NULL));
        assert_int_equal(received.len, kem->ss_len);
        assert_memory_equal(sent.bytes, received.bytes, kem->ss_len);
        assert_ptr_equal(muckle_kem_by_id(kem->id), kem);
    }
}

/* FIPS 203, 7.2: every coefficient of a public key is below 3329. */
static void check_modulus(const struct muckle_kem *kem)
{
    static const uint8_t pairs[][3] = { { 0x00, 0x0d, 0xd0 }, { 0x01, 0x0d, 0x00 }, { 0x00, 0x10, 0xd0 } };

    for (size_t i = 0; i < 2 * MUCKLE_COUNT(pairs); i++) {
        MUCKLE_KEM_KEY *key = NULL;
        uint8_t pk[1568] = { 0 };

        memset(pk + kem->pk_len - 32, 0xff, 32);
        memcpy(pk + (i % 2 ? kem->pk_len - 35 : 0), pairs[i / 2], 3);
        assert_int_equal(muckle_kem_from_public(&key, kem, muckle_bytes_at(pk, kem->pk_len), NULL),
                         i < 2 ? MUCKLE_OK : MUCKLE_ERR_MALFORMED);
    }
}

static void every_kem_agrees_with_itself_and_checks_keys(void **state)
{
    MUCKLE_KEM_KEY *key = NULL;
    const uint8_t off_the_curve[97] = { 4 };

    (void)state;
    check_every_kem();
    check_modulus(&muckle_ml_kem_512);
    check_modulus(&muckle_ml_kem_768);
    check_modulus(&muckle_ml_kem_1024);
    assert_int_equal(muckle_kem_from_public(&key, &muckle_p384, MUCKLE_ARRAY(off_the_curve), NULL),
                     MUCKLE_ERR_MALFORMED);
}

static void so_do_keys_that_stay_bytes_in_a_crowd(void **state)
{
    struct muckle_kem kem = muckle_ml_kem_512;
    struct muckle_kem_key *crowd[MUCKLE_IMPORTED_MAX + 1];
    const uint8_t pk[800] = { 0 };

    kem.ops = &muckle_ml_kem_by_openssl;
    for (int again = 0; again < 2; again++) {
        for (size_t i = 0; i < MUCKLE_COUNT(crowd); i++) {
            assert_ok(muckle_kem_from_public(&crowd[i], &kem, MUCKLE_ARRAY(pk), NULL));
            assert_int_equal(crowd[i]->inner != NULL, i < MUCKLE_IMPORTED_MAX);
        }
        every_kem_agrees_with_itself_and_checks_keys(state);
        for (size_t i = 0; i < MUCKLE_COUNT(crowd); i++)
            muckle_kem_key_free(&crowd[i]);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = { cmocka_unit_test(every_kem_agrees_with_itself_and_checks_keys),
                                        cmocka_unit_test(so_do_keys_that_stay_bytes_in_a_crowd) };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
