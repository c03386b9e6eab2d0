/*
 * What local clients say on the control socket of a real daemon, whose halves run on two threads, with one peer that
 * never calls.
 *
 * Input: steps, each a byte that picks one of four clients and what it does. To send, it is followed by a piece behind
 * a byte with its length. A client that waits must get the answer to its first line, however that was split.
 */
#include "support/support.h"

#include <fts.h>
#include <netinet/in.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <strings.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "config/psk_file.h"
#include "engine/daemon.h"
#include "keeper/process.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

#define CLIENTS 4
#define STEPS_MAX 12 /* so that two inputs together stay under the number of clients that the daemon keeps */
#define SETTINGS "[node]\nname = bob\nlisten = 127.0.0.1:%u\n[peer alice]\nmode = psk\npsk_file = psk\nqkd = off\n"

enum action {
    SEND,
    SEND_TOO,
    WAIT,
    HANG_UP,
    ACTIONS
};

struct client {
    bool connected;
    int fd;
    struct muckle_buffer sent;
};

static char folder[] = "/tmp/muckle-fuzz-XXXXXX", config[64];
static struct sockaddr_un control = { .sun_family = AF_UNIX };
static pthread_t daemon_thread, keeper_thread;
static struct muckle_boot boot;
static struct muckle_ends keeper_ends;
static bool removed; /* a client may have had the peer removed, which lasts until a reload */

static unsigned free_port(void)
{
    struct sockaddr_in address = { .sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK) };
    socklen_t len = sizeof address;
    int fd = socket(AF_INET, SOCK_STREAM, 0);

    assert_int_equal(bind(fd, (struct sockaddr *)&address, len), 0);
    assert_int_equal(getsockname(fd, (struct sockaddr *)&address, &len), 0);
    close(fd);
    return ntohs(address.sin_port);
}

static void write_files(void)
{
    MUCKLE_BUFFER psk = { 0 };
    char path[64];

    umask(077);
    assert_non_null(mkdtemp(folder));
    snprintf(config, sizeof config, "%s/muckle.conf", folder);
    snprintf(path, sizeof path, "%s/psk", folder);
    snprintf(control.sun_path, sizeof control.sun_path, "%s/state/control.sock", folder);
    assert_ok(muckle_psk_generate(&psk, NULL));
    FILE *file = fopen(path, "w");
    assert_true(file != NULL && fwrite(psk.data, psk.len, 1, file) == 1 && fclose(file) == 0);
    file = fopen(config, "w");
    assert_true(file != NULL && fprintf(file, SETTINGS, free_port()) > 0 && fclose(file) == 0);
}

static void *run_daemon(void *unused)
{
    muckle_error err = { 0 };

    if (muckle_daemon_run(&boot, &err) != MUCKLE_OK)
        fail_msg("%s", err.text);
    muckle_boot_close(&boot);
    return unused;
}

static void *run_keeper(void *settings)
{
    muckle_error err = { 0 };

    if (muckle_keeper_run(settings, keeper_ends, &err) != MUCKLE_OK)
        fail_msg("%s", err.text);
    return NULL;
}

static void stop(void)
{
    kill(getpid(), SIGTERM);
    pthread_join(daemon_thread, NULL);
    pthread_join(keeper_thread, NULL);
    FTS *tree = fts_open((char *[]){ folder, NULL }, FTS_PHYSICAL | FTS_NOCHDIR, NULL);
    assert_non_null(tree);
    for (const FTSENT *entry; (entry = fts_read(tree)) != NULL;)
        if (entry->fts_info != FTS_D)
            remove(entry->fts_path);
    fts_close(tree);
}

static bool try_to_connect(struct client *client)
{
    client->fd = socket(AF_UNIX, SOCK_STREAM, 0);
    client->connected = connect(client->fd, (struct sockaddr *)&control, sizeof control) == 0;
    if (!client->connected)
        close(client->fd);
    return client->connected;
}

static void hang_up(struct client *client)
{
    if (client->connected)
        close(client->fd);
    client->connected = false;
    muckle_buffer_free(&client->sent);
}

static void check_answer(const char *line, const json_t *answer)
{
    bool resets = strncmp(line, "reset ", 6) == 0;
    const char *error = json_string_value(json_object_get(answer, "error"));

    assert_true(json_is_object(answer));
    if (strcmp(line, "status") == 0) {
        assert_in_range(json_array_size(json_object_get(answer, "peers")), !removed, 1);
    } else if (strcmp(line, "show-card") == 0) {
        assert_true(json_is_array(json_object_get(answer, "peers")));
    } else if (strncmp(line, "remove ", 7) == 0) {
        assert_null(error);
    } else if (strncmp(line, "purge ", 6) == 0) {
        assert_non_null(error); /* the node has no SAE */
    } else if (strcmp(line, "reload") == 0 || (resets && strcasecmp(line + 6, "alice") == 0 && !(removed && error))) {
        assert_int_equal(json_object_size(answer), 0);
    } else {
        assert_non_null(error);
        assert_contains(error, resets ? "no such peer" : "does not know this request");
    }
}

static void wait_for_answer(struct client *client)
{
    MUCKLE_BUFFER got = { 0 };
    uint8_t piece[4096];

    shutdown(client->fd, SHUT_WR);
    for (ssize_t len; (len = read(client->fd, piece, sizeof piece)) > 0;)
        muckle_put(&got, muckle_bytes_at(piece, (size_t)len));
    muckle_put_int(&client->sent, 0, 1);
    char *line = (char *)client->sent.data;
    line[strcspn(line, "\r\n")] = '\0';
    json_t *answer = json_loadb((const char *)got.data, got.len, 0, NULL);
    check_answer(line, answer);
    json_decref(answer);
    hang_up(client);
}

static void start(void)
{
    struct client first = { 0 };
    struct muckle_settings *settings;

    write_files();
    assert_ok(muckle_boot_open(&boot, config, NULL));
    assert_true(muckle_ends_new(&boot.keeper, &keeper_ends));
    assert_ok(muckle_settings_read(&settings, config, NULL));
    assert_int_equal(pthread_create(&keeper_thread, NULL, run_keeper, settings), 0);
    assert_int_equal(pthread_create(&daemon_thread, NULL, run_daemon, NULL), 0);
    while (!try_to_connect(&first))
        usleep(1000);
    wait_for_answer(&first);
    atexit(stop);
}

static void send_piece(struct client *client, struct muckle_reader *script)
{
    size_t len = muckle_read_int(script, 1);
    struct muckle_bytes piece = muckle_read(script, muckle_min(len, script->left));

    /* It fails once the daemon has answered, and then the line is whole. */
    if (piece.len > 0 && send(client->fd, piece.data, piece.len, MSG_NOSIGNAL) > 0)
        muckle_put(&client->sent, piece);
    removed |= client->sent.len >= 12 && strncasecmp((const char *)client->sent.data, "remove alice", 12) == 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct muckle_reader script = muckle_reader_of(muckle_bytes_at(data, size));
    struct client clients[CLIENTS] = { 0 };

    if (config[0] == '\0')
        start();
    for (size_t steps = 0; script.left > 0 && steps < STEPS_MAX; steps++) {
        size_t step = muckle_read_int(&script, 1);
        struct client *client = &clients[step % CLIENTS];
        enum action action = (enum action)(step / CLIENTS % ACTIONS);

        assert_true(client->connected || try_to_connect(client));
        if (action == WAIT)
            wait_for_answer(client);
        else if (action == HANG_UP)
            hang_up(client);
        else
            send_piece(client, &script);
    }
    for (size_t i = 0; i < CLIENTS; i++)
        if (clients[i].connected)
            wait_for_answer(&clients[i]);
    return 0;
}
