/* One client across several requests, against a KME in a child process that always gives the same key. */
#include "base/base64.h"
#include "support/support.h"

#include <fcntl.h>
#include <netinet/in.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

#include <muckle/qkd.h>

enum {
    MASK = 0x80
}; /* keeps what we search for out of our own memory */

static void fill_key(uint8_t key[MUCKLE_QKD_KEY_LEN])
{
    for (size_t i = 0; i < MUCKLE_QKD_KEY_LEN; i++)
        key[i] = (uint8_t)(i * 59 + 7);
}

/* Answers GETs on one connection. The padding puts the key past what malloc writes into a freed block. */
static void serve(int listener)
{
    char line[512], body[256], text[MUCKLE_BASE64_SIZE(MUCKLE_QKD_KEY_LEN)];
    uint8_t key[MUCKLE_QKD_KEY_LEN];
    int fd = accept(listener, NULL, NULL);
    FILE *requests = fd >= 0 ? fdopen(fd, "r") : NULL;

    fill_key(key);
    muckle_base64_encode(text, MUCKLE_ARRAY(key));
    int len =
        snprintf(body, sizeof body,
                 "%64s{\"keys\":[{\"key_ID\":\"00000000-1111-2222-3333-444444444444\",\"key\":\"%s\"}]}", "", text);
    while (requests != NULL && fgets(line, sizeof line, requests) != NULL)
        if (strcmp(line, "\r\n") == 0)
            dprintf(fd, "HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s", len, body);
    _exit(0);
}

static in_port_t mock_port;

static int start_mock(void **state)
{
    struct sockaddr_in address = { .sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK) };
    int listener = socket(AF_INET, SOCK_STREAM, 0);
    muckle_qkd *qkd;
    char url[64];

    if (listener < 0 || bind(listener, (struct sockaddr *)&address, sizeof address) != 0 || listen(listener, 1) != 0 ||
        getsockname(listener, (struct sockaddr *)&address, &(socklen_t){ sizeof address }) != 0)
        return -1;
    if (fork() == 0) {
        alarm(120);
        serve(listener);
    }
    close(listener);
    mock_port = address.sin_port;
    snprintf(url, sizeof url, "http://127.0.0.1:%u", ntohs(address.sin_port));
    assert_ok(muckle_qkd_new(&qkd, url, NULL));
    assert_ok(muckle_qkd_set_option(qkd, MUCKLE_QKD_INSECURE_HTTP, 1, NULL));
    assert_ok(muckle_qkd_set_option(qkd, MUCKLE_QKD_USE_GET, 1, NULL));
    assert_ok(muckle_qkd_set_option(qkd, MUCKLE_QKD_TIMEOUT_MS, 60000, NULL));
    *state = qkd;
    return 0;
}

static int stop_mock(void **state)
{
    muckle_qkd_free(*state);
    return wait(NULL) > 0 ? 0 : -1;
}

static void a_repeated_id_or_key_is_refused(void **state)
{
    muckle_qkd_key key;
    muckle_error err;

    assert_ok(muckle_qkd_get_key(*state, "bob", &key, NULL));
    assert_int_equal(muckle_qkd_get_key(*state, "bob", &key, &err), MUCKLE_ERR_QKD_REUSED);
    assert_contains(err.text, "a second time");
    assert_memory_equal(&key, &(muckle_qkd_key){ 0 }, sizeof key);
    /* For another peer the ID is new, and the bytes are not. */
    assert_int_equal(muckle_qkd_get_key(*state, "carol", &key, &err), MUCKLE_ERR_QKD_REUSED);
    assert_contains(err.text, "under the new ID");
}

static void no_program_inherits_the_connection(void **state)
{
    muckle_qkd_key key;
    size_t connections = 0;

    assert_ok(muckle_qkd_get_key(*state, "bob", &key, NULL));
    for (int fd = STDERR_FILENO + 1; fd < 1024; fd++) {
        struct sockaddr_in peer = { 0 };
        if (getpeername(fd, (struct sockaddr *)&peer, &(socklen_t){ sizeof peer }) == 0 && peer.sin_port == mock_port) {
            assert_true(fcntl(fd, F_GETFD) & FD_CLOEXEC);
            connections++;
        }
    }
    assert_int_equal(connections, 1);
}

/* Freed blocks included. */
static size_t copies_on_heap(const uint8_t *heap, const uint8_t *masked, size_t len)
{
    size_t copies = 0;

    for (const uint8_t *at = heap, *end = sbrk(0); at + len <= end; at++) {
        size_t same = 0;
        while (same < len && (at[same] ^ MASK) == masked[same])
            same++;
        copies += same == len;
    }
    return copies;
}

static const uint8_t *heap_start;

static void no_copy_of_a_key_stays_on_the_heap(void **state)
{
    uint8_t bytes[MUCKLE_QKD_KEY_LEN], text[MUCKLE_BASE64_SIZE(sizeof bytes)];
    muckle_qkd_key *key = malloc(sizeof *key);

    fill_key(bytes);
    muckle_base64_encode((char *)text, MUCKLE_ARRAY(bytes));
    for (size_t i = 0; i < sizeof bytes; i++)
        bytes[i] ^= MASK;
    for (size_t i = 0; i < sizeof text; i++)
        text[i] ^= MASK;
    assert_ok(muckle_qkd_get_key(*state, "bob", key, NULL));
    bool searchable = (uintptr_t)key >= (uintptr_t)heap_start && (uintptr_t)key < (uintptr_t)sbrk(0);
    if (searchable) {
        assert_int_equal(copies_on_heap(heap_start, bytes + 16, 16), 1); /* ours */
        assert_int_equal(copies_on_heap(heap_start, text + 24, 16), 0);
    }
    free(key);
    if (!searchable)
        skip(); /* a sanitizer's allocator */
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(no_copy_of_a_key_stays_on_the_heap, start_mock, stop_mock),
        cmocka_unit_test_setup_teardown(a_repeated_id_or_key_is_refused, start_mock, stop_mock),
        cmocka_unit_test_setup_teardown(no_program_inherits_the_connection, start_mock, stop_mock),
    };

    heap_start = malloc(1024);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
