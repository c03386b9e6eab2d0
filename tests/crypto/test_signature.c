#include "support/support.h"

#include "crypto/signature.h"
#include "odd_points.h"

/* RFC 6979, A.2.5 and A.2.6: the message "sample". They fix the hash of each curve, and the form r || s. */
static const struct {
    const struct muckle_sig *sig;
    const char *point, *signature;
} answers[] = {
    { &muckle_ecdsa_p256,
      "0460fed4ba255a9d31c961eb74c6356d68c049b8923b61fa6ce669622e60f29fb6"
      "7903fe1008b8bc99a41ae9e95628bc64f2f1b20c2d7e9f5177a3c294d4462299",
      "efd48b2aacb6a8fd1140dd9cd45e81d69d2c877b56aaf991c34d0ea84eaf3716"
      "f7cb1c942d657c41d436c7a1b6e29f65f3e900dbb9aff4064dc4ab2f843acda8" },
    { &muckle_ecdsa_p384,
      "04ec3a4e415b4e19a4568618029f427fa5da9a8bc4ae92e02e06aae5286b300c64def8f0ea9055866064a254515480bc13"
      "8015d9b72d7d57244ea8ef9ac0c621896708a59367f9dfb9f54ca84b3f1c9db1288b231c3ae0d4fe7344fd2533264720",
      "94edbb92a5ecb8aad4736e56c691916b3f88140666ce9fa73d64c4ea95ad133c81a648152e44acf96e36dd1e80fabe46"
      "99ef4aeb15f178cea1fe40db2603138f130e740a19624526203b6351d0a3a94fa329c145786e679e7b82c71a38628ac8" },
};

static void ecdsa_takes_the_known_answer_and_nothing_near_it(void **state)
{
    (void)state;
    for (size_t i = 0; i < MUCKLE_COUNT(answers); i++) {
        MUCKLE_BUFFER point = from_hex(answers[i].point), signature = from_hex(answers[i].signature);
        struct muckle_bytes bytes = muckle_buffer_bytes(&signature);
        struct muckle_sig_key *key = NULL;

        assert_ok(muckle_sig_from_public(&key, answers[i].sig, muckle_buffer_bytes(&point)));
        assert_ok(muckle_verify(key->sig, muckle_sig_public(key), muckle_text("sample"), bytes));
        assert_int_equal(muckle_verify(key->sig, muckle_sig_public(key), muckle_text("simple"), bytes),
                         MUCKLE_ERR_AUTH);
        for (int fill = 0; fill <= 0xff; fill += 0xff) {
            memset(signature.data, fill, signature.len);
            assert_int_equal(muckle_verify(key->sig, muckle_sig_public(key), muckle_text("sample"), bytes),
                             MUCKLE_ERR_AUTH);
        }
        muckle_sig_key_free(&key);
        point.data[point.len - 1] ^= 1;
        assert_int_equal(muckle_sig_from_public(&key, answers[i].sig, muckle_buffer_bytes(&point)),
                         MUCKLE_ERR_MALFORMED);
    }
}

/* Under a key of low order, 1 || 0 is a right signature of at least one message in eight. */
static void an_ed25519_key_must_be_canonical(void **state)
{
    MUCKLE_BUFFER signature = from_hex("01" ZEROS "0000" ZEROS "00");

    (void)state;
    for (size_t i = 0; i < MUCKLE_COUNT(ed25519_points); i++) {
        MUCKLE_BUFFER pk = from_hex(ed25519_points[i]);
        bool accepted = false;

        for (uint8_t message[1] = { 0 }; message[0] < 64; message[0]++)
            accepted |= muckle_verify(&muckle_ed25519, muckle_buffer_bytes(&pk), MUCKLE_ARRAY(message),
                                      muckle_buffer_bytes(&signature)) == MUCKLE_OK;
        assert_int_equal(accepted, i < CANONICAL_ED25519_POINTS);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = { cmocka_unit_test(an_ed25519_key_must_be_canonical),
                                        cmocka_unit_test(ecdsa_takes_the_known_answer_and_nothing_near_it) };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
