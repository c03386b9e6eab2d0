/* HTTP/1.1 for one request and its reply: bytes in, bytes out. */
#ifndef MUCKLE_KEYAPI_HTTP_H
#define MUCKLE_KEYAPI_HTTP_H

#include <http_parser.h>

#include "keyapi/call.h"

#define MUCKLE_HTTP_HEAD_MAX 16384

struct muckle_http {
    bool complete;         /* the request is whole, or can never be */
    const char *fault;     /* in that case, why */
    bool last;             /* the connection ends with the reply */
    bool expects_continue; /* the client waits for MUCKLE_HTTP_CONTINUE; whoever sends it clears this */
    size_t taken;          /* bytes */

    http_parser parser;
    bool has_head, expects;
    char header[sizeof "expect"];
    size_t header_len, target_len;
    char target[MUCKLE_CALL_TARGET_MAX + 1];
    struct muckle_buffer body;
};
#define MUCKLE_HTTP_CONTINUE "HTTP/1.1 100 Continue\r\n\r\n"

/* For each request; the first time on { 0 }. It also frees what the last one held. */
void muckle_http_reset(struct muckle_http *http);
/* Gives how many bytes belong to this request. */
size_t muckle_http_read(struct muckle_http *http, struct muckle_bytes input);
/* Starts the call that a complete request makes. */
void muckle_http_call(const struct muckle_http *http, struct muckle_key_call *call);
/* Appends the reply of a call that has ended. */
void muckle_http_reply(const struct muckle_http *http, const struct muckle_key_call *call, struct muckle_buffer *out);

#endif
