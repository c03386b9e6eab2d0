#include "support/support.h"

#include "qkd/used.h"

static muckle_error err;

static muckle_result add(struct muckle_qkd_used *used, const struct muckle_qkd_used *other, const char *peer,
                         unsigned id, unsigned key, size_t len)
{
    muckle_qkd_id text;
    uint8_t bytes[64] = { 0 };
    struct muckle_qkd_query query = {
        .call = MUCKLE_QKD_ENC_KEYS, .peer = peer, .number = 1, .key_len = len, .ids = &text, .keys = bytes
    };

    snprintf(text, sizeof text, "%x", id);
    muckle_store_int(bytes, key, 4);
    return muckle_qkd_used_add(used, &query, &other, other != NULL, &err);
}

static void neither_an_id_nor_a_key_serves_twice(void **state)
{
    MUCKLE_DEFER(muckle_qkd_used_free) struct muckle_qkd_used east = { 0 }, west = { 0 };

    (void)state;
    assert_ok(add(&east, NULL, "bob", 1, 1, 32));
    assert_int_equal(add(&east, NULL, "bob", 1, 2, 32), MUCKLE_ERR_QKD_REUSED);
    assert_int_equal(add(&east, NULL, "carol", 2, 1, 32), MUCKLE_ERR_QKD_REUSED);
    assert_int_equal(add(&east, NULL, "bob", 3, 1, 64), MUCKLE_ERR_QKD_REUSED);
    assert_int_equal(add(&east, NULL, "bob", 4, 1, 16), MUCKLE_ERR_QKD_REUSED);
    assert_ok(add(&east, NULL, "carol", 1, 3, 32));

    assert_ok(add(&west, &east, "bob", 1, 4, 32));
    assert_int_equal(add(&west, &east, "bob", 5, 1, 32), MUCKLE_ERR_QKD_REUSED);
    assert_contains(err.text, "another");
}

static void the_latest_are_remembered_and_old_ones_forgotten(void **state)
{
    MUCKLE_DEFER(muckle_qkd_used_free) struct muckle_qkd_used used = { 0 };
    const unsigned span = 65536, count = span + span / 3;

    (void)state;
    for (unsigned i = 1; i <= count; i++) {
        assert_ok(add(&used, NULL, "bob", i, i, 32));
        if (i >= span)
            assert_int_equal(add(&used, NULL, "bob", 0, i - span + 1, 32), MUCKLE_ERR_QKD_REUSED);
    }
    assert_int_equal(add(&used, NULL, "bob", count - span + 1, 0, 32), MUCKLE_ERR_QKD_REUSED);
    assert_ok(add(&used, NULL, "bob", 1, 1, 32));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(neither_an_id_nor_a_key_serves_twice),
        cmocka_unit_test(the_latest_are_remembered_and_old_ones_forgotten),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
