/* Requests as RFC 9112 judges them, in whatever pieces they come. */
#include "support/support.h"

#include "keyapi/http.h"
#include "keyapi/routes.h"

#define GET "GET /page HTTP/1.1\r\n"
#define HOST "Host: kme.example:443\r\n"
#define CHUNKS "\r\n2\r\n{}\r\n0\r\n\r\n"

static enum muckle_http_status print_page(FILE *out, void *user)
{
    fputs(user, out);
    return MUCKLE_HTTP_OK;
}

static const struct muckle_page pages[] = { { "/page", "text/plain", print_page }, { 0 } };

/* Gives the status of each reply, and then "idle" or "waits" if the connection stays open. */
static const char *answer(const char *input, size_t piece)
{
    static char said[100];
    struct muckle_http http = { 0 };
    size_t len = 0;

    muckle_http_reset(&http);
    while (*input != '\0' && !http.last) {
        input += muckle_http_read(&http, muckle_bytes_at(input, strnlen(input, piece)));
        if (http.phase != MUCKLE_HTTP_COMPLETE)
            continue;
        MUCKLE_BUFFER reply = { 0 };
        muckle_http_reply_page(&http, pages, (char[]){ "text" }, &reply);
        len += (size_t)snprintf(said + len, sizeof said - len, "%.3s ", (char *)reply.data + strlen("HTTP/1.1 "));
        if (!http.last)
            muckle_http_reset(&http);
    }
    snprintf(said + len, sizeof said - len, "%s",
             http.last                        ? "closed"
             : http.phase == MUCKLE_HTTP_IDLE ? "idle"
                                              : "waits");
    muckle_http_reset(&http);
    return said;
}

static void each_request_gets_its_status(void **state)
{
    static const struct {
        const char *request, *answer;
    } cases[] = {
        { GET HOST "\r\n", "200 idle" },
        { GET HOST "\r\n" GET HOST "\r\n" GET, "200 200 waits" },
        { GET HOST "Connection: close\r\n\r\n" GET HOST "\r\n", "200 closed" },
        { GET HOST "Connection: Upgrade\r\nUpgrade: h2c\r\n\r\n", "200 closed" },
        { "GET http://kme/page?a=b HTTP/1.1\r\n" HOST "\r\n", "200 idle" },
        { "GET /pages HTTP/1.1\r\n" HOST "\r\n", "404 idle" },
        { "PUT /page HTTP/1.1\r\n" HOST "\r\n", "405 idle" },
        { "GET /page HTTP/1.0\r\n\r\n", "200 closed" },
        { "GET /page HTTP/1.0\n\n", "200 closed" },
        { "GET /page HTTP/1.1\nHost: kme\nEmpty:\nContent-Length: 2\n\n{}", "200 idle" },
        { "GET /page HTTP/2.0\r\n" HOST "\r\n", "505 closed" },

        { GET "\r\n", "400 closed" },
        { GET HOST HOST "\r\n", "400 closed" },
        { "GET /page HTTP/1.0\r\n" HOST HOST "\r\n", "400 closed" },
        { GET "Host: a b\r\n\r\n", "400 closed" },
        { GET "Hosts: kme\r\n\r\n", "400 closed" },
        { GET "Empty:\r\nhOST:  [fe80::1%eth0]:443 \r\n\r\n", "200 idle" },
        { GET "Host:\r\nAccept: a/b\r\n\r\n", "200 idle" },

        { GET HOST "Content-Length: 2\r\n\r\n{}\r\n", "200 idle" },
        { GET HOST "Content-Length: 2\r\n\r\n{}\r\n" GET HOST "\r\n", "200 200 idle" },
        { GET HOST "Content-Length : 2\r\n\r\n{}", "400 closed" },
        { GET HOST "Connection : close\r\n\r\n", "400 closed" },
        { GET HOST "Accept : a/b\r\n\r\n", "400 closed" },
        { GET HOST "Accept: a/b\r\n c/d\r\n\r\n", "400 closed" },
        { GET HOST "Content-Length: 2\r\nContent-Length: 3\r\n\r\n{}", "400 closed" },
        { GET HOST "Content-Length: 32769\r\n\r\n", "400 closed" },

        { GET HOST "Transfer-Encoding: Chunked \r\n" CHUNKS, "200 idle" },
        { GET HOST "Transfer-Encoding: gzip, chunked\r\n" CHUNKS, "501 closed" },
        { GET HOST "Transfer-Encoding: gzip\r\nTransfer-Encoding: chunked\r\n" CHUNKS, "501 closed" },
        { GET HOST "Transfer-Encoding: chunked, gzip\r\n" CHUNKS, "400 closed" },
        { GET HOST "Transfer-Encoding: gzip\r\n" CHUNKS, "400 closed" },
        { GET HOST "Transfer-Encoding:\r\n" CHUNKS, "400 closed" },
        { GET HOST "Transfer-Encoding : chunked\r\n" CHUNKS, "400 closed" },
        { GET HOST "Transfer-Encoding: chunked\r\nContent-Length: 2\r\n" CHUNKS, "400 closed" },
        { GET HOST "Transfer-Encoding: chunked\r\n\r\n2\n{}\r\n0\r\n\r\n", "400 closed" },
        { "GET /page HTTP/1.0\r\nTransfer-Encoding: chunked\r\n" CHUNKS, "400 closed" },
    };
    unsigned wrong = 0;

    (void)state;
    for (size_t i = 0; i < MUCKLE_COUNT(cases); i++)
        for (size_t piece = 1; piece <= strlen(cases[i].request); piece++)
            if (strcmp(answer(cases[i].request, piece), cases[i].answer) != 0) {
                print_error("in pieces of %zu, %s:\n%s\n", piece, answer(cases[i].request, piece), cases[i].request);
                wrong++;
                break;
            }
    assert_int_equal(wrong, 0);
}

static void a_plus_in_a_query_is_a_space(void **state)
{
    char query[] = "remoteSystemID=site+2%2B3", path[] = "a+b%20c";
    struct muckle_route_input in = { .query = query, .arguments = json_object() };

    (void)state;
    assert_true(muckle_read_query(&(struct muckle_key_request){ 0 }, &in));
    assert_string_equal(json_string_value(muckle_argument(&in, "remoteSystemID")), "site 2+3");
    json_decref(in.arguments);
    assert_true(muckle_url_decode(path));
    assert_string_equal(path, "a+b c");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_request_gets_its_status),
        cmocka_unit_test(a_plus_in_a_query_is_a_space),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
