/* The six sets as the rest of the library meets them. */
#include "support/support.h"

#include <stdio.h>

#include "crypto/kem.h"
#include "sets.h"

static struct run run;

static const struct muckle_kem *named(const char *name)
{
    return muckle_kem_by_name(muckle_text(name));
}

/* These are on the wire and in certificates, so they never change. */
static void names_ids_and_oids_are_fixed(void **state)
{
    (void)state;
    static const struct {
        const char *names[4];
        uint16_t id;
        const char *oid;
    } rows[] = {
        { { "HQC-1", "hqc-1", "HQC-128", "hQc-128" }, 0x0201, MUCKLE_OID_ARC ".2.1" },
        { { "HQC-3", "hqc-3", "HQC-192", "hqc-192" }, 0x0202, MUCKLE_OID_ARC ".2.2" },
        { { "HQC-5", "Hqc-5", "HQC-256", "hqc-256" }, 0x0203, MUCKLE_OID_ARC ".2.3" },
        { { "FrodoKEM-640-SHAKE", "frodokem-640-shake", "FrodoKEM-640", "FRODOKEM-640" },
          0x0301,
          MUCKLE_OID_ARC ".3.1" },
        { { "FrodoKEM-976-SHAKE", "FRODOKEM-976-SHAKE", "FrodoKEM-976", "frodokem-976" }, 0x0302, "1.0.18033.2.2.7.1" },
        { { "FrodoKEM-1344-SHAKE", "frodoKEM-1344-Shake", "FrodoKEM-1344", "frodokem-1344" },
          0x0303,
          "1.0.18033.2.2.7.2" },
    };

    for (size_t i = 0; i < MUCKLE_COUNT(rows); i++) {
        const struct muckle_kem *kem = muckle_kem_by_id(rows[i].id);

        assert_non_null(kem);
        assert_string_equal(kem->name, rows[i].names[0]);
        assert_ptr_equal(muckle_kem_by_oid(rows[i].oid), kem);
        for (size_t j = 0; j < MUCKLE_COUNT(rows[i].names); j++)
            assert_ptr_equal(named(rows[i].names[j]), kem);
    }
}

static void other_variants_are_not_taken_for_ours(void **state)
{
    (void)state;
    assert_null(named("eFrodoKEM-640-SHAKE"));
    assert_null(named("FrodoKEM-640-AES"));
    assert_null(named("HQC-12"));
    assert_null(muckle_kem_by_oid("1.0.18033.2.2.7.3"));       /* eFrodoKEM */
    assert_null(muckle_kem_by_oid("1.3.6.1.4.1.22554.5.9.1")); /* Bouncy Castle's HQC */
}

static void the_table_gives_the_tested_keys_and_secrets(void **state)
{
    (void)state;
    FOR_EACH_SET (set) {
        MUCKLE_KEM_KEY *key = NULL;
        MUCKLE_BUFFER ct = { 0 };
        struct muckle_key ss = { 0 };

        run_init(&run, set, MUCKLE_CPU_PORTABLE, 1);
        run_keygen(&run);
        run_encaps(&run);
        assert_ok(muckle_kem_from_seed(&key, named(set->name), muckle_bytes_at(run.seed, set->seed_len), NULL));
        assert_int_equal(muckle_kem_public(key).len, set->pk_len);
        assert_memory_equal(key->pk, run.pk, set->pk_len);
        assert_ok(muckle_kem_decaps(key, muckle_bytes_at(run.ct, set->ct_len), &ss, NULL));
        assert_int_equal(ss.len, set->ss_len);
        assert_memory_equal(ss.bytes, run.sent, set->ss_len);

        for (size_t i = 0; i < 2; i++) { /* the salt is the last of the random bytes */
            ss.len = 0;
            assert_ok(muckle_kem_encaps(key, &ct, &ss, NULL));
        }
        assert_memory_not_equal(ct.data + set->ct_len - 8, ct.data + 2 * set->ct_len - 8, 8);
    }
}

static void assert_names_lengths(muckle_result result, const muckle_error *err, const struct set *set, size_t wrong,
                                 size_t right)
{
    char text[100];

    snprintf(text, sizeof text, "has %zu bytes, but one for %s has %zu", wrong, set->name, right);
    assert_int_equal(result, MUCKLE_ERR_MALFORMED);
    assert_contains(err->text, text);
}

static void wrong_lengths_are_named(void **state)
{
    (void)state;
    static const uint8_t zeros[MUCKLE_FRODO_MAX_CT_LEN + 1];

    FOR_EACH_SET (set) {
        const struct muckle_kem *kem = named(set->name);
        const size_t wrong[][3] = {
            { 0, 0, 0 },
            { set->seed_len - 1, set->pk_len - 1, set->ct_len - 1 },
            { set->seed_len + 1, set->pk_len + 1, set->ct_len + 1 },
        };
        MUCKLE_KEM_KEY *key = NULL;

        assert_ok(muckle_kem_generate(&key, kem));
        for (size_t i = 0; i < MUCKLE_COUNT(wrong); i++) {
            struct muckle_kem_key *none = NULL;
            struct muckle_key ss = { 0 };
            muckle_error err;

            assert_names_lengths(muckle_kem_from_seed(&none, kem, muckle_bytes_at(zeros, wrong[i][0]), &err), &err, set,
                                 wrong[i][0], set->seed_len);
            assert_names_lengths(muckle_kem_from_public(&none, kem, muckle_bytes_at(zeros, wrong[i][1]), &err), &err,
                                 set, wrong[i][1], set->pk_len);
            assert_names_lengths(muckle_kem_decaps(key, muckle_bytes_at(zeros, wrong[i][2]), &ss, &err), &err, set,
                                 wrong[i][2], set->ct_len);
            assert_true(none == NULL && ss.len == 0);
        }
    }
}

static void an_hqc_key_with_a_spare_bit_is_refused(void **state)
{
    (void)state;
    FOR_EACH_SET (set) {
        for (unsigned bit = 0; set->hqc != NULL && bit < 8; bit++) {
            MUCKLE_KEM_KEY *key = NULL;
            uint8_t pk[MUCKLE_HQC_MAX_PK_LEN] = { 0 };

            pk[set->pk_len - 1] = (uint8_t)(1U << bit);
            assert_int_equal(muckle_kem_from_public(&key, named(set->name), muckle_bytes_at(pk, set->pk_len), NULL),
                             bit < set->hqc->n % 8 ? MUCKLE_OK : MUCKLE_ERR_MALFORMED);
        }
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(names_ids_and_oids_are_fixed),
        cmocka_unit_test(other_variants_are_not_taken_for_ours),
        cmocka_unit_test(the_table_gives_the_tested_keys_and_secrets),
        cmocka_unit_test(wrong_lengths_are_named),
        cmocka_unit_test(an_hqc_key_with_a_spare_bit_is_refused),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
