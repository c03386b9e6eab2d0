#include "support/support.h"

#include <openssl/evp.h>

#include "base/base64.h"
#include "qkd/reply.h"

#define ID_A "00000000-1111-2222-3333-44444444abcd"
#define ID_A_UPPER "00000000-1111-2222-3333-44444444ABCD"
#define ID_B "ffffffff-ffff-ffff-ffff-ffffffffffff"
#define KEY(id, text) "{\"key_ID\":\"" id "\",\"key\":\"" text "\"}"
#define KEYS(list) "{\"keys\":[" list "]}"
#define GOOD KEYS(KEY(ID_A, "YWJjZA=="))

static muckle_qkd_id ids[2];
static uint8_t keys[8];
static struct muckle_qkd_report report;
static muckle_error err;

static enum muckle_qkd_verdict judge(enum muckle_qkd_call call, size_t number, long status, const char *body)
{
    struct muckle_qkd_query query = {
        .call = call, .peer = "bob", .number = number, .key_len = 4, .ids = ids, .keys = keys, .report = &report
    };

    snprintf(ids[0], sizeof ids[0], "%s", call == MUCKLE_QKD_DEC_KEYS ? ID_A : ID_B);
    snprintf(ids[1], sizeof ids[1], ID_B);
    memset(keys, 0, sizeof keys);
    return muckle_qkd_judge(&muckle_etsi014, &query, status, muckle_text(body), &err);
}

static void good_replies_give_their_keys(void **state)
{
    (void)state;
    assert_int_equal(judge(MUCKLE_QKD_ENC_KEYS, 1, 200,
                           " {\"x\":{\"keys\":[]},\"keys\":[{\"key\":\"\\u0059W\\/jZA==\",\"key_extension\":null,"
                           "\"note\":\"\\u0000\",\"key_ID\":\"" ID_A_UPPER "\"}]}\r\n"),
                     MUCKLE_QKD_ACCEPT);
    assert_string_equal(ids[0], ID_A_UPPER);
    assert_memory_equal(keys, "ao\xe3\x64", 4);

    assert_int_equal(judge(MUCKLE_QKD_DEC_KEYS, 2, 200, KEYS(KEY(ID_B, "ZWZnaA==") "," KEY(ID_A_UPPER, "YWJjZA=="))),
                     MUCKLE_QKD_ACCEPT);
    assert_string_equal(ids[0], ID_A);
    assert_memory_equal(keys, "abcdefgh", 8);
}

static void faulty_replies_give_no_key(void **state)
{
    static const struct {
        size_t number;
        const char *body, *fault;
    } cases[] = {
        { 1, "", "not one JSON object" },
        { 1, GOOD "x", "not one JSON object" },
        { 1, "[" GOOD "]", "not one JSON object" },
        { 1, "{\"keys\":[],\"keys\":[" KEY(ID_A, "YWJjZA==") "]}", "not one JSON object" },
        { 1, "{\"Keys\":[" KEY(ID_A, "YWJjZA==") "]}", "no array named keys" },
        { 1, KEYS(""), "holds 0 keys" },
        { 1, KEYS(KEY(ID_A, "YWJjZA==") "," KEY(ID_B, "YWJjZA==")), "holds 2 keys" },
        { 1, KEYS("7"), "not a UUID" },
        { 1, KEYS(KEY(ID_A "\\u0000", "YWJjZA==")), "not a UUID" },
        { 1, KEYS(KEY(ID_B, "YWJjZA==")), "another key" },
        { 1, KEYS(KEY(ID_A, "YWJjZA")), "not 32 bits" },
        { 1, KEYS(KEY(ID_A, "YWJjZGU=")), "not 32 bits" },
        { 1, KEYS(KEY(ID_A, "YW_jZA==")), "not 32 bits" },
        { 2, KEYS(KEY(ID_A, "YWJjZA==") "," KEY(ID_A_UPPER, "YWJjZA==")), "same ID" },
        { 2, KEYS(KEY(ID_A, "YWJjZA==") "," KEY(ID_B, "YWJj====")), "not 32 bits" },
    };

    (void)state;
    for (size_t i = 0; i < MUCKLE_COUNT(cases); i++) {
        assert_int_equal(judge(MUCKLE_QKD_DEC_KEYS, cases[i].number, 200, cases[i].body), MUCKLE_QKD_REJECT);
        assert_contains(err.text, cases[i].fault);
        assert_memory_equal(keys, (uint8_t[sizeof keys]){ 0 }, sizeof keys);
    }
}

static void route_and_status_decide_and_no_key_is_quoted(void **state)
{
    (void)state;
    for (long status = 201; status < 600; status++) {
        for (int call = MUCKLE_QKD_STATUS; call <= MUCKLE_QKD_DEC_KEYS; call++) {
            bool retry = status >= 500 || status == 408 || status == 429 ||
                         (call == MUCKLE_QKD_DEC_KEYS && (status == 400 || status == 404));
            assert_int_equal(judge(call, 1, status, GOOD), retry ? MUCKLE_QKD_RETRY : MUCKLE_QKD_REJECT);
            assert_null(strstr(err.text, "YWJj"));
        }
    }
}

static void a_complaint_is_shown_as_text(void **state)
{
    (void)state;
    judge(MUCKLE_QKD_ENC_KEYS, 1, 400, "{\"message\":\"dry\\n\\u001b[2J%s\"}");
    assert_contains(err.text, "(HTTP 400: dry\\x0a\\x1b[2J%s)");
    judge(MUCKLE_QKD_ENC_KEYS, 1, 401, "go away\r\n");
    assert_contains(err.text, "(HTTP 401: go away)");
    assert_contains(err.text, "may need registering");
}

static void a_status_needs_two_integers(void **state)
{
    (void)state;
    assert_int_equal(
        judge(MUCKLE_QKD_STATUS, 0, 200,
              "{\"key_size\":0,\"stored_key_count\":8589934592,\"source_KME_ID\":7,\"slave_SAE_ID\":\"a\\nb\"}"),
        MUCKLE_QKD_ACCEPT);
    assert_int_equal(report.status.stored_key_count, INT64_C(1) << 33);
    assert_int_equal(report.status.max_key_count, -1);
    assert_string_equal(report.status.source_kme_id, "7");
    assert_string_equal(report.status.target_kme_id, "");
    assert_string_equal(report.status.slave_sae_id, "a\\x0ab");
    assert_int_equal(judge(MUCKLE_QKD_STATUS, 0, 200, "{\"key_size\":256,\"stored_key_count\":\"3\"}"),
                     MUCKLE_QKD_REJECT);
}

static void base64_agrees_with_openssl(void **state)
{
    uint8_t bytes[256], back[sizeof bytes], theirs[400];
    char ours[sizeof theirs];
    size_t digits = 0;

    (void)state;
    for (size_t len = 1; len <= sizeof bytes; len++) {
        bytes[len - 1] = (uint8_t)(len * 37);
        muckle_base64_encode(ours, muckle_bytes_at(bytes, len));
        EVP_EncodeBlock(theirs, bytes, (int)len);
        assert_string_equal(ours, (char *)theirs);
        assert_true(muckle_base64_decode_exact(back, len, muckle_text(ours)));
        assert_memory_equal(back, bytes, len);
    }
    for (unsigned c = 0; c < 256; c++)
        digits += muckle_base64_decode_exact(back, 3, muckle_bytes_at((uint8_t[]){ 'A', 'A', 'A', (uint8_t)c }, 4));
    assert_int_equal(digits, 64);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(good_replies_give_their_keys),
        cmocka_unit_test(faulty_replies_give_no_key),
        cmocka_unit_test(route_and_status_decide_and_no_key_is_quoted),
        cmocka_unit_test(a_complaint_is_shown_as_text),
        cmocka_unit_test(a_status_needs_two_integers),
        cmocka_unit_test(base64_agrees_with_openssl),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
