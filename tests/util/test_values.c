#include "support/support.h"

#include "base/base64.h"
#include "util/address.h"
#include "util/nearest.h"
#include "util/path.h"
#include "util/unicode.h"
#include "util/value.h"

static void quantities_have_their_values(void **state)
{
    static const struct {
        enum muckle_quantity kind;
        const char *text;
        uint64_t value;
    } cases[] = {
        { MUCKLE_DURATION, "90", 90000 },
        { MUCKLE_DURATION, "90s", 90000 },
        { MUCKLE_DURATION, "2m", 120000 },
        { MUCKLE_DURATION, "2 Minutes", 120000 },
        { MUCKLE_DURATION, "0.5", 500 },
        { MUCKLE_DURATION, "250ms", 250 },
        { MUCKLE_DURATION, "1h 30m", 5400000 },
        { MUCKLE_DURATION, "1.5h", 5400000 },
        { MUCKLE_DURATION, "0", 0 },
        { MUCKLE_DURATION, "1w", 604800000 },
        { MUCKLE_SIZE, "4096", 4096 },
        { MUCKLE_SIZE, "64k", 65536 },
        { MUCKLE_SIZE, "1 GiB", 1073741824 },
        { MUCKLE_SIZE, "5MB", 5000000 },
        { MUCKLE_RATE, "2 kbit/s", 2000 },
        { MUCKLE_RATE, "1.5M", 1500000 },
        { MUCKLE_NUMBER, "010", 10 },
        { MUCKLE_NUMBER, "18446744073709551615", UINT64_MAX },
    };
    uint64_t value;

    (void)state;
    for (size_t i = 0; i < MUCKLE_COUNT(cases); i++) {
        enum muckle_quantity kind = cases[i].kind;
        assert_ok(muckle_parse_quantity(&value, kind, cases[i].text, 0, 0, NULL));
        assert_int_equal(value, cases[i].value);
        assert_ok(muckle_parse_quantity(&value, kind, muckle_quantity_text(kind, value).text, 0, 0, NULL));
        assert_int_equal(value, cases[i].value);
    }
}

static void unclear_quantities_are_refused(void **state)
{
    static const char *const durations[] = { "",     "-1",  "s",       "1h30", "1 30s", "2 months",
                                             "1,5s", "1e3", "0.0001s", "1..5", "0x10",  "99999999999999999d" };
    static const char *const numbers[] = { "1.000", "1,000", "1 000", "5k", "18446744073709551616" };
    muckle_error err;
    uint64_t value;

    (void)state;
    for (size_t i = 0; i < MUCKLE_COUNT(durations); i++)
        assert_int_equal(muckle_parse_quantity(&value, MUCKLE_DURATION, durations[i], 0, 0, NULL), MUCKLE_ERR_CONFIG);
    for (size_t i = 0; i < MUCKLE_COUNT(numbers); i++)
        assert_int_equal(muckle_parse_quantity(&value, MUCKLE_NUMBER, numbers[i], 0, 0, NULL), MUCKLE_ERR_CONFIG);
    assert_ok(muckle_parse_quantity(&value, MUCKLE_DURATION, "1m", 60000, 60000, NULL));
    assert_int_equal(muckle_parse_quantity(&value, MUCKLE_DURATION, "61", 0, 60000, &err), MUCKLE_ERR_CONFIG);
    assert_contains(err.text, "the most is 1m");
    assert_int_equal(muckle_parse_quantity(&value, MUCKLE_SIZE, "1", 1024, 0, &err), MUCKLE_ERR_CONFIG);
    assert_contains(err.text, "the least is 1 KiB");
}

static void addresses(void **state)
{
    static const char *const good[] = { "192.0.2.1:1", "[2001:db8::1]:65535", "[fe80::1%eth0]:7", "node-1.example:80" };
    static const char *const bad[] = { "7000",       ":7000",        "host",  "host:",    "host:0",
                                       "host:65536", "::1:7000",     "[::1]", "[host]:1", "[]:1",
                                       "010.1:80",   "256.0.0.1:80", "a b:1", "-x:1",     "tcp://a:1" };
    struct muckle_address address;

    (void)state;
    for (size_t i = 0; i < MUCKLE_COUNT(good); i++) {
        assert_ok(muckle_parse_address(&address, good[i], NULL, NULL));
        assert_string_equal(muckle_address_text(&address).text, good[i]);
    }
    for (size_t i = 0; i < MUCKLE_COUNT(bad); i++)
        assert_int_equal(muckle_parse_address(&address, bad[i], NULL, NULL), MUCKLE_ERR_CONFIG);
    assert_ok(muckle_parse_address(&address, "7000", "::1", NULL));
    assert_string_equal(address.host, "::1");
    assert_int_equal(address.port, 7000);
}

static void base64(void **state)
{
    static const char *const texts[] = { "", "Zg==", "Zm8=", "Zm9v", "Zm9vYg==", "Zm9vYmE=", "Zm9vYmFy" };
    static const char *const bad[] = {
        "Z", "Zg=", "Zm9v=", "Zg==Zg==", "Zm-v", "Zm9-", "Z*", "Zm\xe4", "Zm9vYmFyYg=="
    };
    char text[MUCKLE_BASE64_SIZE(6)];
    uint8_t bytes[6];
    size_t len;

    (void)state;
    for (size_t i = 0; i < MUCKLE_COUNT(texts); i++) {
        muckle_base64_encode(text, muckle_bytes_at("foobar", i));
        assert_string_equal(text, texts[i]);
        assert_true(muckle_base64_decode(bytes, sizeof bytes, &len, muckle_text(text)));
        assert_int_equal(len, i);
        assert_memory_equal(bytes, "foobar", i);
    }
    assert_true(muckle_base64_decode(bytes, sizeof bytes, &len, muckle_text(" Zm9v\r\nYg")));
    assert_int_equal(len, 4);
    for (size_t i = 0; i < MUCKLE_COUNT(bad); i++)
        assert_false(muckle_base64_decode(bytes, sizeof bytes, &len, muckle_text(bad[i])));
}

static void encodings(void **state)
{
    static const char *const good[] = { "efbbbf61c3a4e282acf09f9491", "fffe6100e400ac203dd811dd",
                                        "feff006100e420acd83ddd11", "0000feff00000061000000e4000020ac0001f511",
                                        "fffe000061000000e4000000ac20000011f50100" };
    static const char *const bad[] = { "fffe610062", "fffe3dd8", "fffe11dd6100", "61620063", "6100e400" };

    (void)state;
    for (size_t i = 0; i < MUCKLE_COUNT(good); i++) {
        MUCKLE_BUFFER text = from_hex(good[i]);
        assert_ok(muckle_to_utf8(&text, NULL));
        assert_int_equal(text.len, 10);
        assert_memory_equal(text.data, "a\u00e4\u20ac\U0001f511", 10);
    }
    for (size_t i = 0; i < MUCKLE_COUNT(bad); i++) {
        MUCKLE_BUFFER text = from_hex(bad[i]);
        assert_int_equal(muckle_to_utf8(&text, NULL), MUCKLE_ERR_MALFORMED);
    }
}

/* Each of these characters grows from two bytes to three, so the text needs nearly all of its room. */
static void a_long_text_in_utf16(void **state)
{
    MUCKLE_BUFFER text = from_hex("feff"), expected = { 0 };

    (void)state;
    for (int i = 0; i < 5000; i++) {
        bool pair = i % 1024 == 1023;
        muckle_put_int(&text, pair ? 0xd83ddd11 : 0x20ac, pair ? 4 : 2);
        muckle_put(&expected, muckle_text(pair ? "\U0001f511" : "\u20ac"));
    }
    assert_ok(muckle_to_utf8(&text, NULL));
    assert_int_equal(text.len, expected.len);
    assert_memory_equal(text.data, expected.data, text.len);
}

static void nearest_names(void **state)
{
    static const char *const names[] = { "crl", "certificate", "key", "kem", "rekey", "key_file" };
    static const char *const cases[][2] = { { "cert", "certificate" },
                                            { "REKYE", "rekey" },
                                            { "keyfiles", "key_file" } };

    (void)state;
    for (size_t i = 0; i < MUCKLE_COUNT(cases); i++) {
        struct muckle_nearest nearest = { .typed = cases[i][0] };
        for (size_t k = 0; k < MUCKLE_COUNT(names); k++)
            muckle_nearest_offer(&nearest, names[k]);
        assert_string_equal(nearest.best, cases[i][1]);
    }
}

static void shell_words(void **state)
{
    (void)state;
    assert_string_equal(muckle_shell_word("lab/a.conf").text, "lab/a.conf");
    assert_string_equal(muckle_shell_word("it's $HOME").text, "'it'\\''s $HOME'");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(quantities_have_their_values),
        cmocka_unit_test(unclear_quantities_are_refused),
        cmocka_unit_test(addresses),
        cmocka_unit_test(base64),
        cmocka_unit_test(encodings),
        cmocka_unit_test(a_long_text_in_utf16),
        cmocka_unit_test(nearest_names),
        cmocka_unit_test(shell_words),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
