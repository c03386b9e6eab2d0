/* Many peers of one interface get their keys from few runs of wg, which is a stand-in here. */
#include "support/support.h"

#include <limits.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/base64.h"
#include "keeper/outputs/output.h"

#define PEERS 150

/* It takes no call that names the peer in `refused`. Each key leaves a line in `given`, and each call one in `calls`.
 */
static const char stand_in[] =
    "#!/bin/sh\n"
    "cd \"${0%/*}\" && [ \"$1\" = show ] && exec cat peers\n"
    "echo $# >> calls\n"
    "case \"$*\" in *\"$(cat refused)\"*) exit 1 ;; esac\n"
    "[ -e hang ] && rm hang && exec sleep 600\n"
    "shift 2\n"
    "while [ $# -gt 0 ]; do read -r key < \"$4\"; echo \"$2 $key\" >> given; shift 4; done\n";

extern const struct muckle_output_kind muckle_wireguard_output;

struct text {
    char text[MUCKLE_BASE64_SIZE(MUCKLE_OUTPUT_KEY_LEN)];
};

static struct step {
    struct muckle_output *output;
    bool ended;
} steps[PEERS], *hurries; /* once wg hangs */
static char folder[] = "/tmp/muckle-wg-XXXXXX";
static size_t open_steps, failures;
static uv_loop_t loop;

static struct text key_of(size_t peer, uint8_t kind)
{
    const uint8_t bytes[MUCKLE_OUTPUT_KEY_LEN] = { kind, (uint8_t)peer };
    struct text key;

    muckle_base64_encode(key.text, MUCKLE_ARRAY(bytes));
    return key;
}

static const char *path_of(const char *name)
{
    static char path[PATH_MAX];

    snprintf(path, sizeof path, "%s/%s", folder, name);
    return path;
}

static void put_file(const char *name, struct muckle_bytes content)
{
    FILE *file = fopen(path_of(name), "we");

    assert_true(file != NULL && fwrite(content.data, 1, content.len, file) == content.len && fclose(file) == 0);
    assert_int_equal(chmod(path_of(name), 0700), 0);
}

static size_t count_in(const char *name, const char *part)
{
    MUCKLE_BUFFER content = load_file(path_of(name));
    size_t count = 0;

    muckle_put_int(&content, 0, 1);
    for (const char *at = (char *)content.data; (at = strstr(at, part)) != NULL; at++)
        count++;
    return count;
}

static void run(void *owner)
{
    struct step *step = owner;

    if (step == hurries && !step->output->hurried) {
        step->output->hurried = access(path_of("hang"), F_OK) != 0;
        muckle_alarm_by(step->output->alarm, muckle_now(&loop) + 10);
    }
    if (step->ended || !(step->ended = step->output->kind->install(step->output)))
        return;
    failures += step->output->err.code != MUCKLE_OK;
    if (--open_steps == 0)
        uv_stop(&loop);
}

static struct muckle_settings *configure(const char *node_lines, size_t count)
{
    MUCKLE_BUFFER conf = { 0 }, peers = { 0 };
    struct muckle_settings *settings;
    char line[256];

    muckle_put(&conf, muckle_text("[kme]\nurl = https://kme\n[node]\nname = hub\n"));
    muckle_put(&conf, muckle_text(node_lines));
    for (size_t i = 0; i < count; i++) {
        snprintf(line, sizeof line, "\n[peer p%zu]\nwireguard_interface = wg0\nwireguard_peer_key = %s", i,
                 key_of(i, 'P').text);
        muckle_put(&conf, muckle_text(line));
        snprintf(line, sizeof line, "%s\t%s\n", key_of(i, 'P').text, key_of(i, 'O').text);
        muckle_put(&peers, muckle_text(line));
    }
    put_file("peers", muckle_buffer_bytes(&peers));
    put_file("calls", muckle_text(""));
    put_file("given", muckle_text(""));
    assert_ok(muckle_settings_parse(&settings, "muckle.conf", muckle_buffer_bytes(&conf), NULL));
    return settings;
}

/* Gives the number of peers that got their own key, and once. */
static size_t install_all(const char *node_lines, size_t count, const char *refused)
{
    MUCKLE_SETTINGS *settings = configure(node_lines, count);
    struct muckle_outputs outputs = { .loop = &loop };
    size_t keyed = 0;
    char line[128];

    put_file("refused", muckle_text(refused));
    assert_int_equal(uv_loop_init(&loop), 0);
    for (size_t i = 0; i < count; i++) {
        struct muckle_alarm *alarm = muckle_alarm_new(&loop, run, &steps[i]);
        steps[i] = (struct step){ .output = muckle_output_new(&muckle_wireguard_output, &outputs, settings->node,
                                                              &settings->peers[i], alarm) };
        muckle_output_prepare(steps[i].output, (uint8_t[MUCKLE_OUTPUT_KEY_LEN]){ 'K', (uint8_t)i },
                              (uint8_t[MUCKLE_STAGE_ID_LEN]){ 0 });
        muckle_alarm_ring(alarm);
    }
    open_steps = count;
    failures = 0;
    uv_run(&loop, UV_RUN_DEFAULT);
    for (size_t i = 0; i < count; i++) {
        struct muckle_alarm *alarm = steps[i].output->alarm;
        muckle_output_free(steps[i].output);
        muckle_alarm_free(alarm);
        snprintf(line, sizeof line, "%s %s\n", key_of(i, 'P').text, key_of(i, 'K').text);
        keyed += count_in("given", line) == 1;
    }
    uv_run(&loop, UV_RUN_DEFAULT);
    assert_int_equal(uv_loop_close(&loop), 0);
    assert_int_equal(keyed + failures, count);
    return keyed;
}

static void each_peer_of_a_batch_gets_its_own_key(void **state)
{
    (void)state;
    assert_int_equal(install_all("", PEERS, "nobody"), PEERS);
    assert_int_equal(count_in("calls", "\n"), 3);
}

static void one_refused_peer_fails_no_other(void **state)
{
    (void)state;
    assert_int_equal(install_all("", PEERS, key_of(70, 'P').text), PEERS - 1);
    assert_int_equal(count_in("calls", "\n"), 3 + 64);
}

static void a_batch_that_hangs_is_not_run_again_for_each(void **state)
{
    (void)state;
    put_file("hang", muckle_text(""));
    assert_int_equal(install_all("command_timeout = 3s", 40, "nobody"), 0);
    assert_int_equal(count_in("calls", "\n"), 1);
}

static void a_batch_that_one_peer_cuts_short_fails_no_other(void **state)
{
    (void)state;
    put_file("hang", muckle_text(""));
    hurries = &steps[7];
    assert_int_equal(install_all("command_timeout = 10m", 40, "nobody"), 39);
    hurries = NULL;
}

static void few_peers_or_another_command_get_one_call_each(void **state)
{
    char own_command[PATH_MAX + 20];

    (void)state;
    assert_int_equal(install_all("", 32, "nobody"), 32);
    assert_int_equal(count_in("calls", "6\n"), 32);
    snprintf(own_command, sizeof own_command, "wg_command = %s", path_of("wg"));
    assert_int_equal(install_all(own_command, 40, "nobody"), 40);
    assert_int_equal(count_in("calls", "6\n"), 40);
}

static int set_up(void **state)
{
    char search[PATH_MAX];

    (void)state;
    assert_non_null(mkdtemp(folder));
    put_file("wg", muckle_text(stand_in));
    snprintf(search, sizeof search, "%s:/usr/bin:/bin", folder);
    return setenv("PATH", search, 1);
}

static int tear_down(void **state)
{
    static const char *const names[] = { "wg", "peers", "calls", "given", "refused", "hang" };

    (void)state;
    for (size_t i = 0; i < MUCKLE_COUNT(names); i++)
        unlink(path_of(names[i]));
    return rmdir(folder);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_peer_of_a_batch_gets_its_own_key),
        cmocka_unit_test(one_refused_peer_fails_no_other),
        cmocka_unit_test(a_batch_that_hangs_is_not_run_again_for_each),
        cmocka_unit_test(a_batch_that_one_peer_cuts_short_fails_no_other),
        cmocka_unit_test(few_peers_or_another_command_get_one_call_each),
    };

    return cmocka_run_group_tests(tests, set_up, tear_down);
}
