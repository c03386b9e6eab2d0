#include "support/support.h"

#include <stdio.h>

#include "qkd/json.h"
#include "qkd/reply.h"

static const char *text_of(const json_t *object, const char *name)
{
    const char *text = json_string_value(json_object_get(object, name));

    assert_non_null(text);
    return text;
}

static size_t number_of(const json_t *object, const char *name)
{
    return (size_t)json_integer_value(json_object_get(object, name));
}

static void check_case(const json_t *sample)
{
    static const char *const verdicts[] = {
        [MUCKLE_QKD_ACCEPT] = "ok", [MUCKLE_QKD_RETRY] = "retry", [MUCKLE_QKD_REJECT] = "error"
    };
    const json_t *request = json_object_get(sample, "request"), *asked = json_object_get(request, "key_IDs");
    const json_t *expected = json_object_get(sample, "expect_keys");
    const char *call = text_of(sample, "call");
    muckle_qkd_id ids[8] = { "" };
    uint8_t keys[4096];
    struct muckle_qkd_report report;
    struct muckle_qkd_query query = { .call = strcmp(call, "status") == 0     ? MUCKLE_QKD_STATUS
                                              : strcmp(call, "enc_keys") == 0 ? MUCKLE_QKD_ENC_KEYS
                                                                              : MUCKLE_QKD_DEC_KEYS,
                                      .peer = "bob",
                                      .number = asked != NULL ? json_array_size(asked) : number_of(request, "number"),
                                      .key_len = number_of(request, "size") / 8,
                                      .ids = ids,
                                      .keys = keys,
                                      .report = &report };

    print_message("%s\n", text_of(sample, "name"));
    assert_true(query.number <= MUCKLE_COUNT(ids) && query.number * query.key_len <= sizeof keys);
    for (size_t i = 0; i < json_array_size(asked); i++)
        snprintf(ids[i], sizeof ids[i], "%s", json_string_value(json_array_get(asked, i)));
    enum muckle_qkd_verdict verdict = muckle_qkd_judge(&muckle_etsi014, &query, (long)number_of(sample, "http_status"),
                                                       muckle_qkd_json_text(json_object_get(sample, "body")), NULL);
    assert_string_equal(verdicts[verdict], text_of(sample, "expect"));
    assert_int_equal(json_array_size(expected), verdict == MUCKLE_QKD_ACCEPT ? query.number : 0);
    for (size_t i = 0; i < json_array_size(expected); i++) {
        MUCKLE_BUFFER key = hex_member(json_array_get(expected, i), "key_hex");
        assert_string_equal(ids[i], text_of(json_array_get(expected, i), "key_ID"));
        assert_int_equal(key.len, query.key_len);
        assert_memory_equal(keys + i * key.len, key.data, key.len);
    }
}

static void every_reply_gets_its_verdict(void **state)
{
    json_t *samples = load_json(vectors_path("etsi014/replies.json"));

    (void)state;
    assert_true(json_array_size(samples) > 0);
    for (size_t i = 0; i < json_array_size(samples); i++)
        check_case(json_array_get(samples, i));
    json_decref(samples);
}

int main(void)
{
    const struct CMUnitTest tests[] = { cmocka_unit_test(every_reply_gets_its_verdict) };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
