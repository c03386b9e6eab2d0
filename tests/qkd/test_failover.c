/* One KME behind several URLs, of which some are closed, silent or faulty. */
#include "support/support.h"

#include <netinet/in.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

#include <muckle/qkd.h>

#include "qkd/failover.h"

#define KEY_ID "00000000-1111-2222-3333-444444444444"

enum {
    PATIENCE_MS = 60000,
    /* What a server does, where it is no HTTP status. */
    CLOSED = 1, /* refuses connections */
    DROPS,      /* drops packets */
    HANGS_UP,   /* reads a request, and closes */
    MUTE,       /* reads a request, and waits */
};

static struct server {
    atomic_int first, later, requests, connections; /* what it does with the first request, and with later ones */
    int listener, filler;
    bool serving;
    pthread_t thread;
    char url[64];
} servers[3];
static size_t server_count;
static muckle_qkd *qkd;
static muckle_qkd_key key;
static muckle_error err;

static void answer(struct server *server, int fd)
{
    FILE *stream = fdopen(fd, "r");
    char line[512], id[] = KEY_ID, body[256];

    while (fgets(line, sizeof line, stream) != NULL) {
        if (strstr(line, "enc_keys") != NULL) {
            id[0] = (char)('0' + (server - servers));
            id[1] = (char)('0' + server->requests % 10);
        }
        if (strcmp(line, "\r\n") != 0)
            continue;
        int step = server->requests++ == 0 ? server->first : server->later;
        int len = snprintf(body, sizeof body, "{\"keys\":[{\"key_ID\":\"%s\",\"key\":\"%.2s%041d=\"}]}", id, id, 0);
        if (step == HANGS_UP)
            break;
        if (step != MUTE)
            dprintf(fd, "HTTP/1.1 %d -\r\nContent-Length: %d\r\n\r\n%s", step, len, body);
    }
    fclose(stream);
}

static void *serve(void *user)
{
    struct server *server = user;

    for (int fd; (fd = accept(server->listener, NULL, NULL)) >= 0;) {
        server->connections++;
        answer(server, fd);
    }
    return NULL;
}

static struct server *add(int first, int later)
{
    struct server *server = &servers[server_count++];
    struct sockaddr_in address = { .sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK) };

    *server = (struct server){ first, later, .listener = socket(AF_INET, SOCK_STREAM, 0),
                               .filler = socket(AF_INET, SOCK_STREAM, 0), .serving = first > DROPS };
    assert_int_equal(bind(server->listener, (struct sockaddr *)&address, sizeof address), 0);
    assert_int_equal(getsockname(server->listener, (struct sockaddr *)&address, &(socklen_t){ sizeof address }), 0);
    if (first != CLOSED)
        assert_int_equal(listen(server->listener, first == DROPS ? 0 : 8), 0);
    if (first == DROPS) /* Linux drops a SYN when the queue is full */
        assert_int_equal(connect(server->filler, (struct sockaddr *)&address, sizeof address), 0);
    if (server->serving)
        assert_int_equal(pthread_create(&server->thread, NULL, serve, server), 0);
    snprintf(server->url, sizeof server->url, "http://127.0.0.1:%u", ntohs(address.sin_port));
    assert_ok(qkd == NULL ? muckle_qkd_new(&qkd, server->url, NULL) : muckle_qkd_add_url(qkd, server->url, NULL));
    assert_ok(muckle_qkd_set_option(qkd, MUCKLE_QKD_INSECURE_HTTP, 1, NULL));
    assert_ok(muckle_qkd_set_option(qkd, MUCKLE_QKD_USE_GET, 1, NULL));
    assert_ok(muckle_qkd_set_option(qkd, MUCKLE_QKD_TIMEOUT_MS, PATIENCE_MS, NULL));
    return server;
}

static int clear(void **state)
{
    (void)state;
    muckle_qkd_free(qkd);
    qkd = NULL;
    while (server_count > 0) {
        struct server *server = &servers[--server_count];
        shutdown(server->listener, SHUT_RDWR);
        if (server->serving)
            pthread_join(server->thread, NULL);
        close(server->listener);
        close(server->filler);
    }
    return 0;
}

static muckle_result draw(void)
{
    return muckle_qkd_get_key(qkd, "bob", &key, &err);
}

static muckle_result fetch(void)
{
    return muckle_qkd_get_key_by_id(qkd, "bob", KEY_ID, &key, &err);
}

static void a_draw_passes_closed_and_silent_urls(void **state)
{
    (void)state;
    add(DROPS, DROPS);
    add(CLOSED, CLOSED);
    struct server *good = add(200, 200);
    assert_ok(muckle_qkd_set_option(qkd, MUCKLE_QKD_TIMEOUT_MS, 4500, NULL));
    assert_ok(draw());
    assert_int_equal(good->requests, 1);
}

static void a_draw_that_went_out_stays_and_the_next_starts_elsewhere(void **state)
{
    static const struct {
        int step, requests;
        muckle_result result;
    } cases[] = { { HANGS_UP, 1, MUCKLE_ERR_TRUNCATED },
                  { 502, 3, MUCKLE_ERR_TRUNCATED },
                  { 401, 1, MUCKLE_ERR_REFUSED },
                  { MUTE, 1, MUCKLE_ERR_TIMEOUT } };

    for (size_t i = 0; i < MUCKLE_COUNT(cases); i++) {
        struct server *bad = add(cases[i].step, cases[i].step), *good = add(200, 200);
        if (cases[i].step == MUTE)
            assert_ok(muckle_qkd_set_option(qkd, MUCKLE_QKD_TIMEOUT_MS, 2000, NULL));
        assert_int_equal(draw(), cases[i].result);
        assert_contains(err.text, bad->url);
        assert_int_equal(good->connections, 0);
        assert_ok(draw());
        assert_ok(draw());
        assert_int_equal(bad->requests, cases[i].requests);
        assert_int_equal(good->requests, 2);
        clear(state);
    }
}

static void a_fetch_moves_on_and_the_url_that_worked_goes_first(void **state)
{
    static const int steps[] = { HANGS_UP, 502, 503 };

    for (size_t i = 0; i < MUCKLE_COUNT(steps); i++) {
        struct server *bad = add(steps[i], 200), *good = add(200, 200);
        assert_ok(fetch());
        assert_ok(draw());
        assert_int_equal(bad->requests, 1);
        assert_int_equal(good->requests, 2);
        clear(state);
    }
}

static void a_dead_spare_takes_no_retry_away(void **state)
{
    static const int steps[] = { 400, 500, 503 };

    for (size_t i = 0; i < MUCKLE_COUNT(steps); i++) {
        struct server *late = add(steps[i], 200);
        add(CLOSED, CLOSED);
        assert_ok(fetch());
        assert_int_equal(late->requests, 2);
        clear(state);
    }
}

static void on_key(void *user, const muckle_qkd_key *got, const muckle_error *failure)
{
    (void)got;
    *(int *)user = failure != NULL ? (int)failure->code : MUCKLE_OK;
}

static bool watch(void *loop, int fd, unsigned events, void **slot)
{
    (void)slot;
    if (events != 0)
        *(int *)loop = fd;
    return true;
}

static void set_timer(void *loop, int64_t ms)
{
    (void)loop, (void)ms;
}

static void an_impatient_caller_gets_past_a_silent_url(void **state)
{
    muckle_qkd_request *request;
    int fd = -1, result = -1;

    (void)state;
    add(DROPS, DROPS);
    struct server *good = add(200, 200);
    assert_ok(muckle_qkd_set_loop(qkd, watch, set_timer, &fd, NULL));
    assert_ok(muckle_qkd_request_key(qkd, "bob", NULL, on_key, &result, &request, NULL));
    muckle_qkd_timer_fired(qkd);
    usleep(1050000);
    muckle_qkd_cancel(request);
    assert_ok(muckle_qkd_request_key(qkd, "bob", NULL, on_key, &result, NULL, NULL));
    for (int ms = 0; result == -1 && ms < PATIENCE_MS / 6; ms++, usleep(1000)) {
        muckle_qkd_timer_fired(qkd);
        if (fd >= 0)
            muckle_qkd_socket_ready(qkd, fd, MUCKLE_QKD_READABLE | MUCKLE_QKD_WRITABLE);
    }
    assert_int_equal(result, MUCKLE_OK);
    assert_int_equal(good->requests, 1);
}

static void an_idle_connection_is_not_trusted_with_a_draw(void **state)
{
    (void)state;
    struct server *first = add(200, 200);
    add(CLOSED, CLOSED);
    assert_ok(draw());
    nanosleep(&(struct timespec){ .tv_sec = 2, .tv_nsec = 100000000 }, NULL);
    assert_ok(draw());
    assert_int_equal(first->connections, 2);
}

static void every_url_that_failed_is_named(void **state)
{
    (void)state;
    add(CLOSED, CLOSED);
    add(CLOSED, CLOSED);
    assert_int_equal(draw(), MUCKLE_ERR_IO);
    assert_contains(err.text, servers[0].url);
    assert_contains(err.text, servers[1].url);
}

static void the_time_is_shared_and_a_slow_url_gets_the_rest(void **state)
{
    struct muckle_qkd_failover failover = { .count = 3, .at = 2 };

    (void)state;
    assert_in_range(muckle_qkd_failover_share(&failover, 3000), 1000, 1001);
    assert_true(muckle_qkd_failover_next(&failover, MUCKLE_ERR_IO, true));
    assert_int_equal(failover.at, 0);
    assert_in_range(muckle_qkd_failover_share(&failover, 2000), 1000, 1001);
    assert_true(muckle_qkd_failover_next(&failover, MUCKLE_ERR_IO, false));
    assert_int_equal(muckle_qkd_failover_share(&failover, 2000), 0);
    assert_false(muckle_qkd_failover_next(&failover, MUCKLE_ERR_QKD, true)); /* a busy one beats a silent one */
    assert_true(muckle_qkd_failover_next(&failover, MUCKLE_ERR_IO, false));
    assert_int_equal(failover.at, 2);
    assert_int_equal(muckle_qkd_failover_share(&failover, 2000), 0);
    assert_false(muckle_qkd_failover_next(&failover, MUCKLE_ERR_IO, false));
}

static void each_url_is_checked(void **state)
{
    char url[64];

    (void)state;
    add(CLOSED, CLOSED);
    assert_int_equal(muckle_qkd_add_url(qkd, servers[0].url, NULL), MUCKLE_ERR_CONFIG);
    assert_int_equal(muckle_qkd_add_url(qkd, "kme", NULL), MUCKLE_ERR_CONFIG);
    assert_ok(muckle_qkd_check(qkd, NULL));
    for (int i = 1; i < MUCKLE_QKD_URLS_MAX; i++) {
        snprintf(url, sizeof url, "https://127.0.0.1:%d", i);
        assert_ok(muckle_qkd_add_url(qkd, url, NULL));
    }
    assert_int_equal(muckle_qkd_add_url(qkd, "https://127.0.0.1:99", NULL), MUCKLE_ERR_LIMIT);
    assert_int_equal(muckle_qkd_check(qkd, &err), MUCKLE_ERR_CONFIG);
    assert_contains(err.text, "cannot be verified");
}

static void a_connection_is_marked_or_not_made(void **state)
{
    int probe = socket(AF_INET, SOCK_STREAM, 0), marked = 0;
    bool allowed = setsockopt(probe, SOL_SOCKET, SO_MARK, &(int){ 1 }, sizeof(int)) == 0;

    (void)state;
    close(probe);
    struct server *server = add(200, 200);
    assert_int_equal(muckle_qkd_set_option(qkd, MUCKLE_QKD_SOCKET_MARK, 1ULL << 32, NULL), MUCKLE_ERR_CONFIG);
    assert_ok(muckle_qkd_set_option(qkd, MUCKLE_QKD_SOCKET_MARK, 0xf000ca6c, NULL));
    assert_int_equal(draw(), allowed ? MUCKLE_OK : MUCKLE_ERR_IO);
    if (!allowed)
        assert_contains(err.text, "CAP_NET_ADMIN");
    for (int fd = 0; fd < 1024; fd++) {
        uint32_t mark = 0;
        marked += getsockopt(fd, SOL_SOCKET, SO_MARK, &mark, &(socklen_t){ sizeof mark }) == 0 && mark == 0xf000ca6c;
    }
    assert_int_equal(marked, allowed);
    assert_int_equal(server->connections, allowed);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_teardown(a_draw_passes_closed_and_silent_urls, clear),
        cmocka_unit_test_teardown(a_draw_that_went_out_stays_and_the_next_starts_elsewhere, clear),
        cmocka_unit_test_teardown(a_fetch_moves_on_and_the_url_that_worked_goes_first, clear),
        cmocka_unit_test_teardown(a_dead_spare_takes_no_retry_away, clear),
        cmocka_unit_test_teardown(an_impatient_caller_gets_past_a_silent_url, clear),
        cmocka_unit_test_teardown(an_idle_connection_is_not_trusted_with_a_draw, clear),
        cmocka_unit_test_teardown(every_url_that_failed_is_named, clear),
        cmocka_unit_test(the_time_is_shared_and_a_slow_url_gets_the_rest),
        cmocka_unit_test_teardown(each_url_is_checked, clear),
        cmocka_unit_test_teardown(a_connection_is_marked_or_not_made, clear),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
