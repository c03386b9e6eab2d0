#include "support/support.h"

#include "qkd/reply.h"
#include "sources/source.h"

#define ID "1726e9AE76234FB1dd1283d4dca1911e1f93864d70f3069e"
#define KEY(id, hex) "{\"keyId\":\"" id "\",\"key\":\"" hex "\"}"
#define CAPABILITIES(more) "{\"localSystemID\":\"alice\\n\"," more "}"

static muckle_qkd_id id;
static uint8_t key[4];
static struct muckle_qkd_report report;
static muckle_error err;

static enum muckle_qkd_verdict judge(enum muckle_qkd_call call, long status, const char *body)
{
    struct muckle_qkd_query query = {
        .call = call, .peer = "bob-2", .number = 1, .key_len = sizeof key, .ids = &id, .keys = key, .report = &report
    };

    snprintf(id, sizeof id, "%s", call == MUCKLE_QKD_DEC_KEYS ? ID : "");
    memset(key, 0, sizeof key);
    return muckle_qkd_judge(&muckle_skip, &query, status, muckle_text(body), &err);
}

static void a_key_comes_in_either_case_and_its_id_stays_as_it_is(void **state)
{
    (void)state;
    assert_int_equal(judge(MUCKLE_QKD_ENC_KEYS, 200, KEY(ID, "09afAF5c")), MUCKLE_QKD_ACCEPT);
    assert_string_equal(id, ID);
    assert_memory_equal(key, "\x09\xaf\xaf\x5c", 4);
    assert_int_equal(judge(MUCKLE_QKD_DEC_KEYS, 200, KEY(ID, "01020304")), MUCKLE_QKD_ACCEPT);
    assert_int_equal(judge(MUCKLE_QKD_DEC_KEYS, 400, ""), MUCKLE_QKD_RETRY);
}

static void faulty_replies_give_no_key(void **state)
{
    static const char *const cases[][2] = {
        { "[]", "not one JSON object" },
        { "{\"key\":\"01020304\"}", "no keyId" },
        { KEY("../entropy", "01020304"), "no keyId" },
        { KEY(ID "\\u0000", "01020304"), "no keyId" },
        { KEY(ID ID ID, "01020304"), "no keyId" },
        { KEY("17", "01020304"), "another key" },
        { KEY(ID, "010203"), "of 24 bits" },
        { KEY(ID, "0102030g"), "not in hex" },
        { KEY(ID, "0102030@"), "not in hex" },
        { KEY(ID, "0102030\\u0019"), "not in hex" },
        { KEY(ID, "AQIDBA=="), "not in hex" },
        { "{\"keyId\":\"" ID "\",\"key\":1020304}", "not in hex" },
    };

    (void)state;
    for (size_t i = 0; i < MUCKLE_COUNT(cases); i++) {
        assert_int_equal(judge(MUCKLE_QKD_DEC_KEYS, 200, cases[i][0]), MUCKLE_QKD_REJECT);
        assert_contains(err.text, cases[i][1]);
        assert_memory_equal(key, "\0\0\0", 4);
    }
}

static void capabilities_stand_for_the_status(void **state)
{
    (void)state;
    assert_int_equal(judge(MUCKLE_QKD_STATUS, 200, CAPABILITIES("\"remoteSystemID\":[7,\"bob-*\"]")),
                     MUCKLE_QKD_ACCEPT);
    assert_string_equal(report.status.source_kme_id, "alice\\x0a");
    assert_true(report.obstacle[0] == '\0' && report.status.stored_key_count == -1);
    assert_int_equal(
        judge(MUCKLE_QKD_STATUS, 200,
              CAPABILITIES("\"remoteSystemID\":[\"bob\"],\"algorithm\":\"" MUCKLE_SKIP_OURS_WITHOUT_QKD "\"")),
        MUCKLE_QKD_ACCEPT);
    assert_true(report.obstacle[0] != '\0' && report.maker == MUCKLE_QKD_OURS_WITHOUT_QKD);
    assert_int_equal(judge(MUCKLE_QKD_STATUS, 200, CAPABILITIES("\"remoteSystemID\":[],\"key\":false")),
                     MUCKLE_QKD_REJECT);
    assert_int_equal(judge(MUCKLE_QKD_STATUS, 200, "{}"), MUCKLE_QKD_REJECT);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_key_comes_in_either_case_and_its_id_stays_as_it_is),
        cmocka_unit_test(faulty_replies_give_no_key),
        cmocka_unit_test(capabilities_stand_for_the_status),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
