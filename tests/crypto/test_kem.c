#include "support/support.h"

#include "crypto/kem.h"

static void every_kem_agrees_with_itself(void **state)
{
    (void)state;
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

int main(void)
{
    const struct CMUnitTest tests[] = { cmocka_unit_test(every_kem_agrees_with_itself) };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
