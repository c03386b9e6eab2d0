/* Hands a complete request to whoever answers it, and writes the reply. */
#include "keyapi/http.h"

#include <stdlib.h>

#define PLAIN_TEXT "text/plain; charset=utf-8"

struct reply {
    unsigned status;
    const char *type;
    const char *allowed; /* the methods, for a 405 */
    struct muckle_bytes body;
};

static const char *phrase_of(unsigned status)
{
    static const struct {
        unsigned status;
        const char *text;
    } phrases[] = {
        { MUCKLE_HTTP_OK, "OK" },
        { MUCKLE_HTTP_BAD_REQUEST, "Bad Request" },
        { MUCKLE_HTTP_UNAUTHORIZED, "Unauthorized" },
        { MUCKLE_HTTP_NOT_FOUND, "Not Found" },
        { MUCKLE_HTTP_BAD_METHOD, "Method Not Allowed" },
        { MUCKLE_HTTP_URL_TOO_LONG, "URI Too Long" },
        { MUCKLE_HTTP_NOT_IMPLEMENTED, "Not Implemented" },
        { MUCKLE_HTTP_UNAVAILABLE, "Service Unavailable" },
        { MUCKLE_HTTP_BAD_VERSION, "HTTP Version Not Supported" },
    };

    for (size_t i = 0; i < MUCKLE_COUNT(phrases); i++)
        if (phrases[i].status == status)
            return phrases[i].text;
    return "";
}

static void put_header(struct muckle_buffer *out, const char *name, const char *value)
{
    muckle_put(out, muckle_text(name));
    muckle_put(out, muckle_text(": "));
    muckle_put(out, muckle_text(value));
    muckle_put(out, muckle_text("\r\n"));
}

static void put_reply(const struct muckle_http *http, struct reply reply, struct muckle_buffer *out)
{
    char line[64];

    snprintf(line, sizeof line, "HTTP/1.1 %u %s\r\n", reply.status, phrase_of(reply.status));
    muckle_put(out, muckle_text(line));
    put_header(out, "Content-Type", reply.type);
    put_header(out, "Cache-Control", "no-store");
    if (reply.status == MUCKLE_HTTP_BAD_METHOD && reply.allowed != NULL)
        put_header(out, "Allow", reply.allowed);
    if (http->last || http->parser.http_minor == 0)
        put_header(out, "Connection", http->last ? "close" : "keep-alive");
    snprintf(line, sizeof line, "Content-Length: %zu\r\n\r\n", reply.body.len);
    muckle_put(out, muckle_text(line));
    if (http->parser.method != HTTP_HEAD)
        muckle_put(out, reply.body);
}

/* The path and the query, also if the request has a whole URL. */
static const char *target_of(const struct muckle_http *http)
{
    const char *host = http->target[0] != '/' ? strstr(http->target, "://") : NULL;

    return host != NULL ? strchrnul(host + strlen("://"), '/') : http->target;
}

void muckle_http_start(const struct muckle_http *http, struct muckle_key_request *request)
{
    if (http->fault != NULL) {
        muckle_request_refuse(request, http->fault->status, "%s", http->fault->text);
        return;
    }
    struct muckle_http_message message = { .method = llhttp_method_name((llhttp_method_t)http->parser.method),
                                           .target = target_of(http),
                                           .body = muckle_buffer_bytes(&http->body) };
    muckle_request_start(request, &message);
}

void muckle_http_reply(const struct muckle_http *http, const struct muckle_key_request *request,
                       struct muckle_buffer *out)
{
    struct reply reply = { .status = request->status,
                           .type = "application/json",
                           .allowed = request->takes_post ? "GET, POST" : "GET",
                           .body = muckle_buffer_bytes(&request->body) };

    put_reply(http, reply, out);
}

static const struct muckle_page *find_page(const struct muckle_page *page, const char *target)
{
    size_t len = strcspn(target, "?");

    for (; page->path != NULL; page++)
        if (strlen(page->path) == len && memcmp(page->path, target, len) == 0)
            return page;
    return NULL;
}

/* Gives the reply without its body. */
static struct reply print_page(FILE *out, const struct muckle_http *http, const struct muckle_page *pages, void *user)
{
    const struct muckle_page *page = find_page(pages, target_of(http));

    if (http->fault != NULL) {
        fprintf(out, "%s\n", http->fault->text);
        return (struct reply){ .status = http->fault->status, .type = PLAIN_TEXT };
    }
    if (page != NULL && (http->parser.method == HTTP_GET || http->parser.method == HTTP_HEAD))
        return (struct reply){ .status = page->print(out, user), .type = page->type };
    for (; pages->path != NULL; pages++)
        fprintf(out, "GET %s\n", pages->path);
    return (struct reply){ .status = page != NULL ? MUCKLE_HTTP_BAD_METHOD : MUCKLE_HTTP_NOT_FOUND,
                           .type = PLAIN_TEXT,
                           .allowed = "GET, HEAD" };
}

void muckle_http_reply_page(const struct muckle_http *http, const struct muckle_page *pages, void *user,
                            struct muckle_buffer *out)
{
    char *text = NULL;
    size_t len = 0;
    FILE *stream = open_memstream(&text, &len);

    if (stream == NULL) {
        out->failed = true;
        return;
    }
    struct reply reply = print_page(stream, http, pages, user);
    out->failed |= ferror(stream) != 0;
    out->failed |= fclose(stream) != 0;
    reply.body = muckle_bytes_at(text, len);
    put_reply(http, reply, out);
    free(text);
}
