/* OpenSSL and AWS-LC must accept the same inputs and give the same bytes. MUCKLE_SEED chooses other inputs. */
#include "support/support.h"

#include <stdio.h>

#ifdef MUCKLE_AWS_LC

#include "crypto/library.h"
#include "crypto/standard.h"
#include "odd_points.h"
#include "support/dice.h"

#define ROUNDS 400

static size_t below(size_t limit)
{
    uint32_t number;

    dice_draw((uint8_t *)&number, sizeof number);
    return number % limit;
}

/* Leaves the bytes as they are one time in six. The end is where ML-DSA has its hints. */
static void spoil(uint8_t *bytes, size_t len)
{
    size_t at = below(len), run = muckle_min(len - at, 1 + below(40));

    switch (below(6)) {
    case 0:
        bytes[at] ^= (uint8_t)(1 << below(8));
        break;
    case 1:
        bytes[len - 1 - below(muckle_min(len, 90))] += (uint8_t)(1 + below(3));
        break;
    case 2:
        memset(bytes + at, below(2) ? 0xff : 0, run);
        break;
    case 3:
        memset(bytes, below(2) ? 0xff : 0, len);
        break;
    case 4:
        dice_draw(bytes + at, run);
        break;
    default:
        break;
    }
}

struct inputs {
    uint8_t seed[64], pk[1568], ct[1568];
    uint64_t dice;
};

/* All that one library says to the inputs. */
struct answers {
    muckle_result import, encaps, decaps;
    uint8_t pk[1568], ct[1568];
    struct muckle_key sent, received;
};

static void ask(struct answers *out, struct muckle_kem kem, const struct muckle_kem_ops *ops, const struct inputs *in)
{
    MUCKLE_KEM_KEY *own = NULL;
    MUCKLE_KEM_KEY *other = NULL;
    MUCKLE_BUFFER ct = { 0 };

    kem.ops = ops;
    memset(out, 0, sizeof *out);
    dice_fix(in->dice);
    assert_ok(muckle_kem_from_seed(&own, &kem, muckle_bytes_at(in->seed, kem.seed_len), NULL));
    muckle_copy(out->pk, muckle_kem_public(own));
    out->decaps = muckle_kem_decaps(own, muckle_bytes_at(in->ct, kem.ct_len), &out->received, NULL);
    out->import = muckle_kem_from_public(&other, &kem, muckle_bytes_at(in->pk, kem.pk_len), NULL);
    if (out->import == MUCKLE_OK && (out->encaps = muckle_kem_encaps(other, &ct, &out->sent, NULL)) == MUCKLE_OK)
        muckle_copy(out->ct, muckle_buffer_bytes(&ct));
}

static void put_x25519_oddity(uint8_t *point)
{
    static const char *const low_order[] = {
        "00" ZEROS "00",
        "01" ZEROS "00",
        "ec" ONES "7f",
        "ed" ONES "7f",
        "ee" ONES "7f",
        "e0eb7a7c3b41b8ae1656e3faf19fc46ada098deb9c32b1fd866205165f49b800",
        "5f9c95bca3508c24b1d0b1559c83ef5b04445cc4581c8e86d8224eddd09f1157",
    };
    MUCKLE_BUFFER bytes = from_hex(low_order[below(MUCKLE_COUNT(low_order))]);

    muckle_copy(point, muckle_buffer_bytes(&bytes));
    point[31] |= below(2) ? 0x80 : 0;
}

static void make_inputs(struct inputs *in, const struct muckle_kem *kem)
{
    MUCKLE_KEM_KEY *own = NULL;
    MUCKLE_KEM_KEY *other = NULL;
    MUCKLE_BUFFER ct = { 0 };
    struct muckle_key ss = { 0 };

    dice_draw((uint8_t *)in, sizeof *in);
    spoil(in->seed, kem->seed_len);
    assert_ok(muckle_kem_from_seed(&own, kem, muckle_bytes_at(in->seed, kem->seed_len), NULL));
    assert_ok(muckle_kem_from_public(&other, kem, muckle_kem_public(own), NULL));
    assert_ok(muckle_kem_encaps(other, &ct, &ss, NULL));
    muckle_copy(in->pk, muckle_kem_public(own));
    muckle_copy(in->ct, muckle_buffer_bytes(&ct));
    spoil(in->pk, kem->pk_len);
    spoil(in->ct, kem->ct_len);
    if (kem->classical && below(4) == 0)
        put_x25519_oddity(below(2) ? in->pk : in->ct);
}

static void compare_kem(const struct muckle_kem *kem, const struct muckle_kem_ops *openssl,
                        const struct muckle_kem_ops *aws_lc)
{
    size_t refused = 0;

    for (size_t round = 0; round < ROUNDS; round++) {
        struct inputs in;
        struct answers first, second;

        make_inputs(&in, kem);
        ask(&first, *kem, openssl, &in);
        ask(&second, *kem, aws_lc, &in);
        assert_memory_equal(&first, &second, sizeof first);
        /* Only a key that is invalid may fail, and with ML-KEM that shows at the import. */
        assert_int_not_equal(first.encaps, MUCKLE_ERR_INTERNAL);
        refused += first.import != MUCKLE_OK || first.encaps != MUCKLE_OK;
    }
    assert_in_range(refused, ROUNDS / 20, ROUNDS - ROUNDS / 20);
}

static void kems_agree(void **state)
{
    (void)state;
    compare_kem(&muckle_x25519, &muckle_x25519_by_openssl, &muckle_x25519_by_aws_lc);
    compare_kem(&muckle_ml_kem_512, &muckle_ml_kem_by_openssl, &muckle_ml_kem_by_aws_lc);
    compare_kem(&muckle_ml_kem_768, &muckle_ml_kem_by_openssl, &muckle_ml_kem_by_aws_lc);
    compare_kem(&muckle_ml_kem_1024, &muckle_ml_kem_by_openssl, &muckle_ml_kem_by_aws_lc);
}

static bool both_accept(const struct muckle_sig *sig, struct muckle_bytes pk, struct muckle_bytes message,
                        struct muckle_bytes signature)
{
    muckle_result result = muckle_verify_by_openssl(sig, pk, message, signature);

    assert_true(result == MUCKLE_OK || result == MUCKLE_ERR_AUTH);
    assert_int_equal(muckle_verify_by_aws_lc(sig, pk, message, signature), result);
    assert_int_equal(muckle_verify(sig, pk, message, signature), result);
    return result == MUCKLE_OK;
}

/* S + L is the same number to the group. */
static void add_order(uint8_t *S)
{
    MUCKLE_BUFFER L = from_hex("edd3f55c1a631258d69cf7a2def9de1400000000000000000000000000000010");
    unsigned carry = 0;

    for (size_t i = 0; i < L.len; i++, carry >>= 8)
        S[i] = (uint8_t)(carry += S[i] + L.data[i]);
}

static void compare_scheme(const struct muckle_sig *sig)
{
    size_t accepted = 0;

    for (size_t round = 0; round < ROUNDS; round++) {
        MUCKLE_DEFER(muckle_sig_key_free) struct muckle_sig_key *key = NULL;
        MUCKLE_BUFFER signature = { 0 };
        uint8_t seed[MUCKLE_SIG_SEED_LEN], text[300];
        struct muckle_bytes message = below(8) ? muckle_bytes_at(text, below(sizeof text)) : MUCKLE_NO_BYTES;

        dice_draw(seed, sizeof seed);
        dice_draw(text, sizeof text);
        assert_ok(muckle_sig_from_seed(&key, sig, MUCKLE_ARRAY(seed)));
        assert_ok(muckle_sign(key, message, &signature));
        if (below(4) == 0)
            spoil(key->pk, sig->pk_len);
        else if (sig->classical && below(4) == 0)
            add_order(signature.data + 32);
        else
            spoil(signature.data, signature.len);
        accepted += both_accept(sig, muckle_sig_public(key), message, muckle_buffer_bytes(&signature));
    }
    assert_in_range(accepted, ROUNDS / 20, ROUNDS / 2);
}

static void signatures_agree(void **state)
{
    (void)state;
    compare_scheme(&muckle_ed25519);
    compare_scheme(&muckle_ml_dsa_44);
    compare_scheme(&muckle_ml_dsa_65);
    compare_scheme(&muckle_ml_dsa_87);
}

/* Under a key of low order, R || 0 is right for some messages. Keys that are not canonical reach neither library. */
static void ed25519_agrees_on_points_of_low_order(void **state)
{
    size_t accepted = 0, tried = 0;

    (void)state;
    for (size_t a = 0; a < CANONICAL_ED25519_POINTS; a++) {
        for (size_t r = 0; r < 8 * MUCKLE_COUNT(ed25519_points); r++, tried++) {
            MUCKLE_BUFFER pk = from_hex(ed25519_points[a]), signature = from_hex(ed25519_points[r / 8]);
            uint8_t message[8];

            dice_draw(message, sizeof message);
            memset(muckle_buffer_grow(&signature, 32), 0, 32);
            accepted += both_accept(&muckle_ed25519, muckle_buffer_bytes(&pk), MUCKLE_ARRAY(message),
                                    muckle_buffer_bytes(&signature));
        }
    }
    assert_in_range(accepted, tried / 40, tried / 4);
}

int main(void)
{
    const struct CMUnitTest tests[] = { cmocka_unit_test(kems_agree), cmocka_unit_test(signatures_agree),
                                        cmocka_unit_test(ed25519_agrees_on_points_of_low_order) };
    const char *seed = getenv("MUCKLE_SEED");

    dice_fix(seed != NULL ? strtoull(seed, NULL, 10) : 1);
    return cmocka_run_group_tests(tests, NULL, NULL);
}

#else

int main(void)
{
    puts("SKIPPED: this needs both libraries; run: make test CRYPTO=aws-lc");
    return 77;
}

#endif
