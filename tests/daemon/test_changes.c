/* What a reload logs of the settings that it changes. */
#include "support/support.h"

#include "config/changes.h"
#include "config/settings.h"

#define NODE "[node]\nname = alice\nlisten = 7400\n[kme]\nurl = https://kme.example\nca = ca.pem\n"
#define EVERY "[peer *]\nmode = psk\n"
#define BOB "[peer bob]\npsk_file = bob.psk\n"

/* With a newline behind each. */
static const char *changes(const char *before, const char *after)
{
    static char text[16384];
    MUCKLE_SETTINGS *a = NULL, *b = NULL;
    MUCKLE_BUFFER lines = { 0 };
    muckle_error err;

    if (muckle_settings_parse(&a, "/etc/muckle.conf", muckle_text(before), &err) != MUCKLE_OK ||
        muckle_settings_parse(&b, "/etc/muckle.conf", muckle_text(after), &err) != MUCKLE_OK) {
        fail_msg("%s", err.text);
        return "";
    }
    muckle_list_changes(&lines, &a->ini, &b->ini);
    assert_true(!lines.failed && lines.len < sizeof text);
    for (size_t i = 0; i < lines.len; i++)
        text[i] = (char)(lines.data[i] != '\0' ? lines.data[i] : '\n');
    text[lines.len] = '\0';
    return text;
}

static void each_change_has_its_old_and_new_value(void **state)
{
    static const char *const cases[][3] = {
        { "", "# a comment\nqkd = required\nrekey = 120s\n", "" },
        { "", "qkd = preferred\n", "[peer bob]: qkd: required -> preferred\n" },
        { "resumption_age = 60s\n", "resumption_age = 90s\n", "[peer bob]: resumption_age: 1m -> 90s\n" },
        { "keys_per_stage = 4\n", "keys_per_stage = unlimited\n", "[peer bob]: keys_per_stage: 4 -> unlimited\n" },
        { "keys_per_stage = 4\n", "", "[peer bob]: keys_per_stage: 4 -> (not set)\n" },
        { "address = a:1\n", "address = a:1, [::1]:2\n", "[peer bob]: address: a:1 -> a:1, [::1]:2\n" },
        { "key_command = put --password old\n", "key_command = put --password new\n",
          "[peer bob]: key_command: put, (not shown) -> put, (not shown)\n" },
        { "[peer carol]\npsk_file = c\n", "[peer dave]\npsk_file = d\n",
          "[peer carol]: removed\n[peer dave]: added\n[peer dave]: psk_file: (new section) -> /etc/d\n" },
    };
    char before[512], after[512];

    (void)state;
    for (size_t i = 0; i < MUCKLE_COUNT(cases); i++) {
        snprintf(before, sizeof before, NODE EVERY BOB "%s", cases[i][0]);
        snprintf(after, sizeof after, NODE EVERY BOB "%s", cases[i][1]);
        assert_string_equal(changes(before, after), cases[i][2]);
    }
}

static void put_hub(struct muckle_buffer *out, const char *shared, unsigned port, const char *for_last)
{
    char section[100];

    muckle_put(out, muckle_text(NODE EVERY));
    muckle_put(out, muckle_text(shared));
    for (unsigned i = 0; i < 10000; i++) {
        snprintf(section, sizeof section, "[peer p%u]\npsk_file = %u.psk\naddress = h%u:%u\n", i, i, i, port);
        muckle_put(out, muckle_text(section));
    }
    muckle_put(out, muckle_bytes_at(for_last, strlen(for_last) + 1));
}

static void a_hub_s_many_changes_hide_no_other(void **state)
{
    MUCKLE_BUFFER before = { 0 }, after = { 0 };
    size_t lines = 0;

    (void)state;
    put_hub(&before, "", 1, "");
    put_hub(&after, "continuity = preferred\n", 2, "qkd = preferred\n");
    const char *text = changes((const char *)before.data, (const char *)after.data);
    assert_non_null(strstr(text, "[peer p0] and 9999 more: continuity: required -> preferred\n"));
    assert_non_null(strstr(text, "[peer p9999]: qkd: required -> preferred\n"));
    assert_non_null(strstr(text, "9990 more [peer] sections: address\n"));
    for (; *text != '\0'; text++)
        lines += *text == '\n';
    assert_int_equal(lines, MUCKLE_CHANGES_LISTED + 3);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_change_has_its_old_and_new_value),
        cmocka_unit_test(a_hub_s_many_changes_hide_no_other),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
