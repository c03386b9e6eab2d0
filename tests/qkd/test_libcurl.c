/* What differs between releases and builds of libcurl. The resolver and libcurl's own description are ours here. */
#include "support/support.h"

#include <dlfcn.h>
#include <netdb.h>
#include <stdatomic.h>
#include <unistd.h>

#include <curl/curl.h>

#include <muckle/qkd.h>

#define VISIBLE __attribute__((visibility("default")))

enum {
    PATIENCE_MS = 20000
};

static const char pin[] = "sha256//AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=";
static atomic_int begun, ended;
static atomic_bool released;
static curl_version_info_data *pretended;

/* Hangs until the test is over, so a client that waits for it finds `ended` counted. */
VISIBLE int getaddrinfo(const char *name, const char *service, const struct addrinfo *req, struct addrinfo **pai)
{
    (void)name, (void)service, (void)req, (void)pai;
    begun++;
    for (int ms = 0; !released && ms < PATIENCE_MS; ms += 5)
        usleep(5000);
    ended++;
    return EAI_AGAIN;
}

VISIBLE curl_version_info_data *curl_version_info(CURLversion age)
{
    curl_version_info_data *(*real)(CURLversion);

    *(void **)&real = dlsym(RTLD_NEXT, "curl_version_info");
    return pretended != NULL ? pretended : real(age);
}

static muckle_qkd *client(const char *url)
{
    muckle_qkd *qkd;

    assert_ok(muckle_qkd_new(&qkd, url, NULL));
    assert_ok(muckle_qkd_add_server_pin(qkd, pin, strlen(pin), NULL));
    return qkd;
}

static int release(void **state)
{
    (void)state;
    released = true;
    do
        usleep(20000);
    while (ended < begun);
    released = false;
    begun = ended = 0;
    return 0;
}

static bool watch(void *loop, int fd, unsigned events, void **slot)
{
    (void)loop, (void)fd, (void)events, (void)slot;
    return true;
}

static void set_timer(void *loop, int64_t ms)
{
    (void)loop, (void)ms;
}

static void never(void *user, const muckle_qkd_key *key, const muckle_error *err)
{
    (void)user, (void)key;
    fail_msg("%s", err->text);
}

static void neither_cancel_nor_free_waits_for_a_look_up(void **state)
{
    for (int cancel = 0; cancel < 2; cancel++) {
        muckle_qkd *qkd = client("https://slow.test");
        muckle_qkd_request *request;

        assert_ok(muckle_qkd_set_option(qkd, MUCKLE_QKD_TIMEOUT_MS, PATIENCE_MS, NULL));
        assert_ok(muckle_qkd_set_loop(qkd, watch, set_timer, NULL, NULL));
        assert_ok(muckle_qkd_request_key(qkd, "bob", NULL, never, NULL, &request, NULL));
        for (; begun == 0; usleep(1000))
            muckle_qkd_timer_fired(qkd);
        if (cancel)
            muckle_qkd_cancel(request);
        muckle_qkd_free(qkd);
        assert_int_equal(ended, 0);
        release(state);
    }
}

/* With two URLs, libcurl ends the first try by itself, and we end the second. */
static void no_deadline_waits_for_a_look_up(void **state)
{
    muckle_qkd *qkd = client("https://slow.test");
    muckle_qkd_key key;

    (void)state;
    assert_ok(muckle_qkd_add_url(qkd, "https://slower.test", NULL));
    assert_ok(muckle_qkd_set_option(qkd, MUCKLE_QKD_TIMEOUT_MS, 300, NULL));
    while (begun < 2)
        assert_int_equal(muckle_qkd_get_key(qkd, "bob", &key, NULL), MUCKLE_ERR_TIMEOUT);
    muckle_qkd_free(qkd);
    assert_int_equal(ended, 0);
}

static void an_unfit_libcurl_is_refused_by_name(void **state)
{
    static const struct {
        unsigned version;
        int features;
        const char *tls, *refusal;
    } builds[] = {
        { 0x075700, CURL_VERSION_ASYNCHDNS, "OpenSSL/3.0.15", NULL },
        { 0x081500, CURL_VERSION_ASYNCHDNS, "(GnuTLS/3.8.9) OpenSSL/4.0.0", NULL },
        { 0x075600, CURL_VERSION_ASYNCHDNS, "OpenSSL/3.0.15", "install 7.87 or later" },
        { 0x081500, CURL_VERSION_ASYNCHDNS, "GnuTLS/3.8.9", "uses GnuTLS/3.8.9" },
        { 0x081500, CURL_VERSION_ASYNCHDNS, "GnuTLS/3.8.9 (OpenSSL/3.5.1)", "uses GnuTLS/3.8.9" },
        { 0x081500, CURL_VERSION_ASYNCHDNS, NULL, "no TLS library" },
        { 0x081500, 0, "OpenSSL/3.5.1", "AsynchDNS" },
    };
    muckle_qkd *qkd = client("https://127.0.0.1");
    muckle_error err;

    (void)state;
    for (size_t i = 0; i < MUCKLE_COUNT(builds); i++) {
        pretended = &(curl_version_info_data){ .version = "x",
                                               .version_num = builds[i].version,
                                               .features = builds[i].features,
                                               .ssl_version = builds[i].tls };
        muckle_result result = muckle_qkd_check(qkd, &err);
        pretended = NULL;
        assert_int_equal(result, builds[i].refusal != NULL ? MUCKLE_ERR_CONFIG : MUCKLE_OK);
        if (builds[i].refusal != NULL)
            assert_contains(err.text, builds[i].refusal);
    }
    muckle_qkd_free(qkd);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_teardown(neither_cancel_nor_free_waits_for_a_look_up, release),
        cmocka_unit_test_teardown(no_deadline_waits_for_a_look_up, release),
        cmocka_unit_test(an_unfit_libcurl_is_refused_by_name),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
