#include "keyapi/http.h"

#include <stdio.h>
#include <strings.h>

#define TOO_LONG "a URL has at most 2048 bytes, a request's head 16384, and its body 32768"
#define REQUEST_MAX (MUCKLE_HTTP_HEAD_MAX + 8 * MUCKLE_CALL_BODY_MAX) /* with the framing of small chunks */

static int refuse_length(struct muckle_http *http)
{
    http->fault = TOO_LONG;
    return -1;
}

static int on_url(http_parser *parser, const char *piece, size_t len)
{
    struct muckle_http *http = parser->data;

    if (len > MUCKLE_CALL_TARGET_MAX - http->target_len)
        return refuse_length(http);
    memcpy(http->target + http->target_len, piece, len);
    http->target[http->target_len += len] = '\0';
    return 0;
}

static int on_header_name(http_parser *parser, const char *piece, size_t len)
{
    struct muckle_http *http = parser->data;

    if (http->header_len + len < sizeof http->header)
        memcpy(http->header + http->header_len, piece, len);
    http->header_len += len;
    return 0;
}

static int on_header_value(http_parser *parser, const char *piece, size_t len)
{
    struct muckle_http *http = parser->data;

    (void)piece, (void)len;
    http->expects |= http->header_len == strlen("expect") && strcasecmp(http->header, "expect") == 0;
    http->header_len = 0;
    return 0;
}

static int on_head(http_parser *parser)
{
    struct muckle_http *http = parser->data;

    http->has_head = true;
    http->expects_continue = http->expects;
    return (parser->flags & F_CONTENTLENGTH) && parser->content_length > MUCKLE_CALL_BODY_MAX ? refuse_length(http) : 0;
}

static int on_body(http_parser *parser, const char *piece, size_t len)
{
    struct muckle_http *http = parser->data;

    if (len > MUCKLE_CALL_BODY_MAX - http->body.len)
        return refuse_length(http);
    muckle_put(&http->body, muckle_bytes_at(piece, len));
    return http->body.failed ? -1 : 0;
}

static int on_end(http_parser *parser)
{
    struct muckle_http *http = parser->data;

    http->complete = true;
    http->last = !http_should_keep_alive(parser) || parser->upgrade;
    http_parser_pause(parser, 1);
    return 0;
}

void muckle_http_reset(struct muckle_http *http)
{
    muckle_buffer_free(&http->body);
    *http = (struct muckle_http){ 0 };
    http_parser_init(&http->parser, HTTP_REQUEST);
    http->parser.data = http;
}

size_t muckle_http_read(struct muckle_http *http, struct muckle_bytes input)
{
    static const http_parser_settings calls = {
        .on_url = on_url,
        .on_header_field = on_header_name,
        .on_header_value = on_header_value,
        .on_headers_complete = on_head,
        .on_body = on_body,
        .on_message_complete = on_end,
    };
    size_t before = http->taken;

    while (!http->complete && http->taken - before < input.len) {
        size_t room = (http->has_head ? REQUEST_MAX : MUCKLE_HTTP_HEAD_MAX) - http->taken, at = http->taken - before;
        if (room == 0)
            http->fault = TOO_LONG;
        else
            http->taken += http_parser_execute(&http->parser, &calls, (const char *)input.data + at,
                                               muckle_min(input.len - at, room));
        if (!http->complete && http->fault == NULL && HTTP_PARSER_ERRNO(&http->parser) != HPE_OK)
            http->fault = "the request is not well-formed HTTP/1.1";
        if (http->fault != NULL)
            http->complete = http->last = true;
    }
    return http->taken - before;
}

void muckle_http_call(const struct muckle_http *http, struct muckle_key_call *call)
{
    const char *host = http->target[0] != '/' ? strstr(http->target, "://") : NULL;
    struct muckle_key_request request = { .method = http_method_str((enum http_method)http->parser.method),
                                          .target = host != NULL ? strchrnul(host + strlen("://"), '/') : http->target,
                                          .body = muckle_buffer_bytes(&http->body) };

    if (http->fault != NULL)
        muckle_call_refuse(call, MUCKLE_HTTP_BAD_REQUEST, "%s", http->fault);
    else
        muckle_call_start(call, &request);
}

void muckle_http_reply(const struct muckle_http *http, const struct muckle_key_call *call, struct muckle_buffer *out)
{
    const char *allow = call->takes_post ? "Allow: GET, POST\r\n" : "Allow: GET\r\n";
    const char *connection = http->last                     ? "Connection: close\r\n"
                             : http->parser.http_minor == 0 ? "Connection: keep-alive\r\n"
                                                            : "";
    char head[256];

    snprintf(head, sizeof head,
             "HTTP/1.1 %u %s\r\nContent-Type: application/json\r\nCache-Control: no-store\r\n%s%sContent-Length: "
             "%zu\r\n\r\n",
             call->status, http_status_str((enum http_status)call->status),
             call->status == MUCKLE_HTTP_BAD_METHOD ? allow : "", connection, call->body.len);
    muckle_put(out, muckle_text(head));
    if (http->parser.method != HTTP_HEAD)
        muckle_put(out, muckle_buffer_bytes(&call->body));
}
