/* The public client, blocking and on libuv, against the simulator in this process. */
#include "support/support.h"

#include <stdio.h>
#include <unistd.h>

#include <muckle/qkd.h>
#include <uv.h>

#include "kme/kme.h"
#include "lab/kme_credentials.h"
#include "qkd/client.h"
#include "util/path.h"

enum {
    SPOKES = 1000,
    PATIENCE_MS = 120000
};

static char folder[] = "/tmp/muckle-qkd-XXXXXX";
static struct muckle_kme *kme;
static muckle_error err;

struct path {
    char text[128];
};

static struct path in_folder(const char *name, const char *suffix)
{
    struct path path;

    snprintf(path.text, sizeof path.text, "%s/%s%s", folder, name, suffix);
    return path;
}

static int start_network(void **state)
{
    static const char *const saes[] = { "alice", "bob" };
    struct muckle_kme_lab *lab;

    (void)state;
    assert_non_null(mkdtemp(folder));
    assert_ok(muckle_kme_lab_new(&lab, folder, NULL));
    for (size_t i = 0; i < MUCKLE_COUNT(saes); i++)
        assert_ok(muckle_kme_lab_add_sae(lab, saes[i], in_folder(saes[i], ".pem").text, in_folder(saes[i], ".key").text,
                                         NULL));
    muckle_kme_lab_free(lab);
    FILE *file = fopen(in_folder("kme", ".conf").text, "w");
    assert_non_null(file);
    fputs("[tls]\ncertificate=server.pem\nkey=server.key\nclient_ca=client-ca.pem\n[link fibre]\nfrom=alice\nto=bob\n"
          "delay=50ms\n[node alice]\nlisten=0\nsae=alice\n[node bob]\nlisten=0\nsae=bob\n",
          file);
    for (int i = 0; i < SPOKES; i++)
        fprintf(file, "sae=spoke%d\n", i);
    fclose(file);
    assert_ok(muckle_kme_start(&kme, in_folder("kme", ".conf").text, NULL, NULL));
    return 0;
}

static int stop_network(void **state)
{
    (void)state;
    muckle_kme_stop(kme);
    muckle_remove_tree(folder);
    return 0;
}

static muckle_qkd *client_of(const char *sae)
{
    MUCKLE_BUFFER ca = load_file(in_folder(MUCKLE_KME_SERVER_CA, "").text);
    MUCKLE_BUFFER cert = load_file(in_folder(sae, ".pem").text);
    MUCKLE_BUFFER key = load_file(in_folder(sae, ".key").text);
    muckle_qkd *qkd;
    char url[64];

    snprintf(url, sizeof url, "https://127.0.0.1:%u", muckle_kme_port(kme, sae));
    assert_ok(muckle_qkd_new(&qkd, url, NULL));
    assert_ok(muckle_qkd_add_server_ca(qkd, ca.data, ca.len, NULL));
    assert_ok(muckle_qkd_set_identity(qkd, cert.data, cert.len, key.data, key.len, NULL, NULL));
    assert_ok(muckle_qkd_set_option(qkd, MUCKLE_QKD_TIMEOUT_MS, PATIENCE_MS, NULL));
    return qkd;
}

static void both_ends_get_one_key(void **state)
{
    muckle_qkd *alice = client_of("alice"), *bob = client_of("bob");
    const muckle_qkd_status *status;
    muckle_qkd_key drawn, fetched;

    (void)state;
    assert_ok(muckle_qkd_get_key(alice, "bob", &drawn, NULL));
    assert_ok(muckle_qkd_get_key_by_id(bob, "alice", drawn.id, &fetched, NULL));
    assert_memory_equal(&drawn, &fetched, sizeof drawn);
    assert_ok(muckle_qkd_get_status(alice, "bob", &status, NULL));
    assert_string_equal(status->slave_sae_id, "bob");
    assert_int_equal(muckle_qkd_get_key(alice, "nobody", &drawn, &err), MUCKLE_ERR_QKD);
    assert_memory_equal(&drawn, &(muckle_qkd_key){ 0 }, sizeof drawn);
    assert_int_equal(muckle_qkd_get_key_by_id(bob, "alice", NULL, &drawn, NULL), MUCKLE_ERR_USAGE);
    assert_int_equal(muckle_qkd_get_key(alice, "..", &drawn, NULL), MUCKLE_ERR_USAGE);
    assert_int_equal(muckle_qkd_set_option(alice, MUCKLE_QKD_USE_GET, 1, NULL), MUCKLE_ERR_USAGE);
    muckle_qkd_free(alice);
    muckle_qkd_free(bob);
}

static void the_dates_of_both_chains_are_known(void **state)
{
    MUCKLE_BUFFER ours = load_file(in_folder("alice", ".pem").text), its = load_file(in_folder("server", ".pem").text);
    muckle_qkd *alice = client_of("alice");
    const muckle_qkd_status *status;

    (void)state;
    struct muckle_qkd_expiry expiry = muckle_qkd_expiry(alice);
    assert_true(expiry.identity > time(NULL) && expiry.ca > time(NULL) && expiry.server == 0);
    assert_int_equal(expiry.identity, muckle_qkd_read_expiry(muckle_bytes_at(ours.data, ours.len)));
    for (int i = 0; i < 2; i++) { /* the second keeps the connection */
        assert_ok(muckle_qkd_get_status(alice, "bob", &status, NULL));
        assert_int_equal(muckle_qkd_expiry(alice).server, muckle_qkd_read_expiry(muckle_bytes_at(its.data, its.len)));
    }
    assert_true(muckle_qkd_expiry(alice).server > time(NULL));
    muckle_qkd_free(alice);
}

static void settings_are_checked_before_any_request(void **state)
{
    static const char *const wrong_urls[] = {
        "", "kme:443", "ftp://kme", "https://", "https://u:p@kme", "https://k?a"
    };
    static const char *const off_loopback[] = { "http://192.0.2.1", "http://127.0.0.1.example", "http://[2001:db8::1]",
                                                "http://localhost.example", "http://0.0.0.0" };
    static const char pin[] = "sha256//AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=";
    muckle_qkd *qkd;

    (void)state;
    for (size_t i = 0; i < MUCKLE_COUNT(wrong_urls); i++)
        assert_int_equal(muckle_qkd_new(&qkd, wrong_urls[i], NULL), MUCKLE_ERR_CONFIG);
    for (size_t i = 0; i < MUCKLE_COUNT(off_loopback); i++) {
        assert_ok(muckle_qkd_new(&qkd, off_loopback[i], NULL));
        assert_ok(muckle_qkd_set_option(qkd, MUCKLE_QKD_INSECURE_HTTP, 1, NULL));
        assert_int_equal(muckle_qkd_check(qkd, &err), MUCKLE_ERR_CONFIG);
        assert_contains(err.text, "loopback alone");
        muckle_qkd_free(qkd);
    }
    assert_ok(muckle_qkd_new(&qkd, "https://kme.example", NULL));
    assert_int_equal(muckle_qkd_check(qkd, NULL), MUCKLE_ERR_CONFIG);
    assert_int_equal(muckle_qkd_set_option(qkd, MUCKLE_QKD_CONNECTIONS, 65, NULL), MUCKLE_ERR_CONFIG);
    assert_int_equal(muckle_qkd_set_server_name(qkd, "a/b", NULL), MUCKLE_ERR_CONFIG);
    assert_int_equal(muckle_qkd_add_server_pin(qkd, pin, strlen(pin) - 1, NULL), MUCKLE_ERR_CERTIFICATE);
    for (int i = 0; i < 8; i++)
        assert_ok(muckle_qkd_add_server_pin(qkd, pin, strlen(pin), NULL));
    assert_int_equal(muckle_qkd_add_server_pin(qkd, pin, strlen(pin), NULL), MUCKLE_ERR_LIMIT);
    assert_ok(muckle_qkd_check(qkd, NULL));
    muckle_qkd_free(qkd);
}

static struct driver {
    uv_loop_t loop;
    uv_timer_t timer;
    muckle_qkd *qkd;
    int watched, open, succeeded, timed_out;
    bool ports[UINT16_MAX + 1]; /* ours, of every connection seen */
    muckle_qkd_request *doomed;
} driver;

static void on_poll(uv_poll_t *poll, int status, int events)
{
    int fd;

    assert_int_equal(uv_fileno((uv_handle_t *)poll, &fd), 0);
    muckle_qkd_socket_ready(driver.qkd, fd,
                            (status < 0 || events & UV_READABLE ? MUCKLE_QKD_READABLE : 0U) |
                                (status < 0 || events & UV_WRITABLE ? MUCKLE_QKD_WRITABLE : 0U));
}

static void free_handle(uv_handle_t *handle)
{
    free(handle);
}

static bool watch(void *loop, int fd, unsigned events, void **slot)
{
    struct sockaddr_in own = { 0 };

    if (events == 0) {
        uv_close(*slot, free_handle);
        driver.watched--;
        return true;
    }
    if (*slot == NULL) {
        *slot = malloc(sizeof(uv_poll_t));
        assert_int_equal(uv_poll_init(loop, *slot, fd), 0);
        driver.watched++;
    }
    if (getsockname(fd, (struct sockaddr *)&own, &(socklen_t){ sizeof own }) == 0 && own.sin_family == AF_INET)
        driver.ports[own.sin_port] = true;
    return uv_poll_start(*slot,
                         (events & MUCKLE_QKD_READABLE ? UV_READABLE : 0) |
                             (events & MUCKLE_QKD_WRITABLE ? UV_WRITABLE : 0),
                         on_poll) == 0;
}

static void on_timer(uv_timer_t *timer)
{
    (void)timer;
    muckle_qkd_timer_fired(driver.qkd);
}

static void set_timer(void *loop, int64_t ms)
{
    (void)loop;
    if (ms < 0)
        uv_timer_stop(&driver.timer);
    else
        uv_timer_start(&driver.timer, on_timer, (uint64_t)ms, 0);
}

static void drive(muckle_qkd *qkd)
{
    memset(&driver, 0, sizeof driver);
    driver.qkd = qkd;
    uv_loop_init(&driver.loop);
    uv_timer_init(&driver.loop, &driver.timer);
    assert_ok(muckle_qkd_set_loop(qkd, watch, set_timer, &driver.loop, NULL));
}

static void run_and_close(void)
{
    while (driver.open > 0)
        assert_true(uv_run(&driver.loop, UV_RUN_ONCE) != 0 || driver.open == 0);
    muckle_qkd_free(driver.qkd);
    assert_int_equal(driver.watched, 0);
    assert_false(uv_is_active((uv_handle_t *)&driver.timer));
    uv_close((uv_handle_t *)&driver.timer, NULL);
    uv_run(&driver.loop, UV_RUN_DEFAULT);
    assert_int_equal(uv_loop_close(&driver.loop), 0);
}

static void count_key(void *user, const muckle_qkd_key *key, const muckle_error *failure)
{
    (void)user;
    assert_true((key == NULL) != (failure == NULL));
    driver.succeeded += key != NULL;
    driver.timed_out += failure != NULL && failure->code == MUCKLE_ERR_TIMEOUT;
    driver.open--;
}

static void never(void *user, const muckle_qkd_key *key, const muckle_error *failure)
{
    (void)user, (void)key, (void)failure;
    fail_msg("a cancelled request ended");
}

static void request(const char *peer)
{
    assert_ok(muckle_qkd_request_key(driver.qkd, peer, NULL, count_key, NULL, NULL, NULL));
    driver.open++;
}

static void a_thousand_requests_share_four_connections(void **state)
{
    muckle_qkd_key key;
    int connections = 0;
    char peer[32];

    (void)state;
    drive(client_of("alice"));
    assert_int_equal(muckle_qkd_get_key(driver.qkd, "bob", &key, NULL), MUCKLE_ERR_USAGE);
    for (int i = 0; i < SPOKES; i++) {
        snprintf(peer, sizeof peer, "spoke%d", i);
        request(peer);
    }
    run_and_close();
    assert_int_equal(driver.succeeded, SPOKES);
    for (size_t port = 1; port < MUCKLE_COUNT(driver.ports); port++)
        connections += driver.ports[port];
    assert_in_range(connections, 1, 4);
}

static void cancel_and_ask_again(void *user, const muckle_qkd_status *status, const muckle_error *failure)
{
    (void)user;
    assert_null(failure);
    assert_int_equal(status->key_size, 256);
    muckle_qkd_cancel(driver.doomed);
    request("bob");
    driver.open--;
}

static void callbacks_may_start_and_cancel(void **state)
{
    static const char unknown[] = "00000000-0000-0000-0000-000000000000";

    (void)state;
    drive(client_of("alice"));
    assert_ok(muckle_qkd_request_key(driver.qkd, "bob", unknown, never, NULL, &driver.doomed, NULL));
    assert_ok(muckle_qkd_request_key(driver.qkd, "bob", unknown, never, NULL, NULL, NULL)); /* open until the end */
    assert_ok(muckle_qkd_request_status(driver.qkd, "bob", cancel_and_ask_again, NULL, NULL, NULL));
    driver.open++;
    run_and_close();
    assert_int_equal(driver.succeeded, 1);
}

static void the_queue_is_bounded_in_length_and_time(void **state)
{
    struct sockaddr_in address = { .sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK) };
    int silent = socket(AF_INET, SOCK_STREAM, 0);
    muckle_qkd *qkd;
    char url[64];

    (void)state;
    assert_true(silent >= 0 && bind(silent, (struct sockaddr *)&address, sizeof address) == 0 &&
                listen(silent, 64) == 0 &&
                getsockname(silent, (struct sockaddr *)&address, &(socklen_t){ sizeof address }) == 0);
    snprintf(url, sizeof url, "http://127.0.0.1:%u", ntohs(address.sin_port));
    assert_ok(muckle_qkd_new(&qkd, url, NULL));
    assert_ok(muckle_qkd_set_option(qkd, MUCKLE_QKD_INSECURE_HTTP, 1, NULL));
    assert_ok(muckle_qkd_set_option(qkd, MUCKLE_QKD_TIMEOUT_MS, 200, NULL));
    drive(qkd);
    for (int i = 0; i < MUCKLE_QKD_REQUESTS_MAX; i++)
        request("bob");
    assert_int_equal(muckle_qkd_request_key(qkd, "bob", NULL, never, NULL, NULL, NULL), MUCKLE_ERR_BUSY);
    run_and_close();
    assert_int_equal(driver.timed_out, MUCKLE_QKD_REQUESTS_MAX);
    close(silent);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(both_ends_get_one_key),
        cmocka_unit_test(the_dates_of_both_chains_are_known),
        cmocka_unit_test(settings_are_checked_before_any_request),
        cmocka_unit_test(a_thousand_requests_share_four_connections),
        cmocka_unit_test(callbacks_may_start_and_cancel),
        cmocka_unit_test(the_queue_is_bounded_in_length_and_time),
    };

    return cmocka_run_group_tests(tests, start_network, stop_network);
}
