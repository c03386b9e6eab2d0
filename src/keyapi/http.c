/* Reads a request. llhttp checks its syntax and framing; the limits and the rest of RFC 9112 are checked here. */
#include "keyapi/http.h"

#include <ctype.h>
#include <strings.h>

#define REQUEST_MAX (MUCKLE_HTTP_HEAD_MAX + 8 * MUCKLE_REQUEST_BODY_MAX) /* with the framing of small chunks */

#define FAULT(name, status, text) static const struct muckle_http_fault name = { MUCKLE_HTTP_##status, text }
FAULT(long_url, URL_TOO_LONG, "a URL has at most 2048 bytes");
FAULT(too_long, BAD_REQUEST, "a request's head has at most 16384 bytes, and its body 32768");
FAULT(malformed, BAD_REQUEST, "the request is not well-formed HTTP/1.1");
FAULT(bad_host, BAD_REQUEST, "a request needs exactly one Host header, with the server's name or address");
FAULT(bad_coding, NOT_IMPLEMENTED, "the only Transfer-Encoding here is chunked; send the body uncompressed");
FAULT(bad_version, BAD_VERSION, "this server speaks HTTP/1.1 and HTTP/1.0");
FAULT(no_memory, UNAVAILABLE, "out of memory");

static int refuse(struct muckle_http *http, const struct muckle_http_fault *fault)
{
    http->fault = fault;
    return -1;
}

static int append(struct muckle_http *http, struct muckle_buffer *to, const char *piece, size_t len)
{
    muckle_put(to, muckle_bytes_at(piece, len));
    return to->failed ? refuse(http, &no_memory) : 0;
}

static int on_begin(llhttp_t *parser)
{
    ((struct muckle_http *)parser->data)->phase = MUCKLE_HTTP_IN_HEAD;
    return 0;
}

static int on_url(llhttp_t *parser, const char *piece, size_t len)
{
    struct muckle_http *http = parser->data;

    if (len > MUCKLE_REQUEST_TARGET_MAX - http->target_len)
        return refuse(http, &long_url);
    memcpy(http->target + http->target_len, piece, len);
    http->target[http->target_len += len] = '\0';
    return 0;
}

static int on_header_name(llhttp_t *parser, const char *piece, size_t len)
{
    struct muckle_http *http = parser->data;

    return append(http, &http->name, piece, len);
}

static int on_header_value(llhttp_t *parser, const char *piece, size_t len)
{
    struct muckle_http *http = parser->data;

    return append(http, &http->value, piece, len);
}

static bool is_word(const struct muckle_buffer *text, const char *word)
{
    return text->len == strlen(word) && strncasecmp((const char *)text->data, word, text->len) == 0;
}

/* The characters of a host and a port, from RFC 3986. */
static bool is_host(const struct muckle_buffer *text)
{
    for (size_t i = 0; i < text->len; i++)
        if (!isalnum(text->data[i]) && strchr("-._~%!$&'()*+,;=:[]", text->data[i]) == NULL)
            return false;
    return true;
}

static int on_header(llhttp_t *parser)
{
    struct muckle_http *http = parser->data;
    struct muckle_buffer *name = &http->name, *value = &http->value;

    while (value->len > 0 && isblank(value->data[value->len - 1]))
        value->len--;
    if (is_word(name, "host") && (++http->hosts > 1 || !is_host(value)))
        return refuse(http, &bad_host);
    http->expects |= is_word(name, "expect") && is_word(value, "100-continue");
    http->other_coding |= is_word(name, "transfer-encoding") && !is_word(value, "chunked");
    name->len = value->len = 0;
    return 0;
}

static int on_head(llhttp_t *parser)
{
    struct muckle_http *http = parser->data;
    bool old = parser->http_minor == 0;

    if (parser->http_major != 1)
        return refuse(http, &bad_version);
    if (http->hosts == 0 && !old)
        return refuse(http, &bad_host);
    /* Nobody can tell where such a body ends. */
    if (((parser->flags & F_TRANSFER_ENCODING) || http->other_coding) && (old || !(parser->flags & F_CHUNKED)))
        return refuse(http, &malformed);
    if (http->other_coding)
        return refuse(http, &bad_coding);
    if ((parser->flags & F_CONTENT_LENGTH) && parser->content_length > MUCKLE_REQUEST_BODY_MAX)
        return refuse(http, &too_long);
    http->phase = MUCKLE_HTTP_IN_BODY;
    http->expects_continue = http->expects && !old;
    return 0;
}

static int on_body(llhttp_t *parser, const char *piece, size_t len)
{
    struct muckle_http *http = parser->data;

    return len > MUCKLE_REQUEST_BODY_MAX - http->body.len ? refuse(http, &too_long)
                                                          : append(http, &http->body, piece, len);
}

static int on_end(llhttp_t *parser)
{
    struct muckle_http *http = parser->data;

    http->phase = MUCKLE_HTTP_COMPLETE;
    http->last = !llhttp_should_keep_alive(parser) || parser->upgrade;
    return HPE_PAUSED;
}

void muckle_http_reset(struct muckle_http *http)
{
    static const llhttp_settings_t callbacks = {
        .on_message_begin = on_begin,
        .on_url = on_url,
        .on_header_field = on_header_name,
        .on_header_value = on_header_value,
        .on_header_value_complete = on_header,
        .on_headers_complete = on_head,
        .on_body = on_body,
        .on_message_complete = on_end,
    };

    muckle_buffer_free(&http->name);
    muckle_buffer_free(&http->value);
    muckle_buffer_free(&http->body);
    *http = (struct muckle_http){ 0 };
    llhttp_init(&http->parser, HTTP_REQUEST, &callbacks);
    http->parser.data = http;
}

/* Gives how much it took. */
static size_t parse(struct muckle_http *http, const char *piece, size_t len)
{
    llhttp_errno_t result = llhttp_execute(&http->parser, piece, len);

    if (result == HPE_PAUSED)
        return (size_t)(llhttp_get_error_pos(&http->parser) - piece);
    if (result != HPE_OK && http->fault == NULL)
        http->fault = &malformed;
    return len;
}

/*
 * People type requests into openssl s_client, which ends a line with LF alone. RFC 9112 allows that in the head. llhttp
 * would take it only with switches that loosen more, so it gets the CR from us. Takes a line, or its LF.
 */
static size_t parse_head(struct muckle_http *http, const char *piece, size_t len)
{
    const char *lf = memchr(piece, '\n', len);

    if (lf == piece && !http->after_cr)
        parse(http, "\r", 1);
    len = parse(http, piece, lf == piece ? 1 : lf != NULL ? (size_t)(lf - piece) : len);
    http->after_cr = len > 0 && piece[len - 1] == '\r';
    return len;
}

size_t muckle_http_read(struct muckle_http *http, struct muckle_bytes input)
{
    size_t before = http->taken;

    for (size_t at; http->phase != MUCKLE_HTTP_COMPLETE && (at = http->taken - before) < input.len;) {
        bool in_body = http->phase == MUCKLE_HTTP_IN_BODY;
        size_t room = (in_body ? REQUEST_MAX : MUCKLE_HTTP_HEAD_MAX) - http->taken;
        if (room == 0)
            http->fault = &too_long;
        else
            http->taken +=
                (in_body ? parse : parse_head)(http, (const char *)input.data + at, muckle_min(input.len - at, room));
        if (http->fault != NULL) {
            http->phase = MUCKLE_HTTP_COMPLETE;
            http->last = true;
        }
    }
    return http->taken - before;
}
