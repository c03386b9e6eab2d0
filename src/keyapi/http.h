/* HTTP/1.1 for one request and its reply: bytes in, bytes out. */
#ifndef MUCKLE_KEYAPI_HTTP_H
#define MUCKLE_KEYAPI_HTTP_H

#include <llhttp.h>

#include "keyapi/page.h"
#include "keyapi/request.h"

#define MUCKLE_HTTP_HEAD_MAX 16384

/* Why a request is refused before anyone sees it. */
struct muckle_http_fault {
    enum muckle_http_status status;
    const char *text;
};

enum muckle_http_phase {
    MUCKLE_HTTP_IDLE, /* nothing has come but empty lines */
    MUCKLE_HTTP_IN_HEAD,
    MUCKLE_HTTP_IN_BODY,
    MUCKLE_HTTP_COMPLETE, /* the request is whole, or can never be */
};

struct muckle_http {
    enum muckle_http_phase phase;
    bool last;             /* the connection ends with the reply */
    bool expects_continue; /* the client waits for MUCKLE_HTTP_CONTINUE; whoever sends it clears this */

    llhttp_t parser;
    size_t taken; /* bytes */
    const struct muckle_http_fault *fault;
    struct muckle_buffer name, value; /* of the header that is being read */
    unsigned hosts;
    bool after_cr, expects, other_coding;
    size_t target_len;
    char target[MUCKLE_REQUEST_TARGET_MAX + 1];
    struct muckle_buffer body;
};
#define MUCKLE_HTTP_CONTINUE "HTTP/1.1 100 Continue\r\n\r\n"

/* For each request; the first time on { 0 }. It also frees what the last one held. */
void muckle_http_reset(struct muckle_http *http);
/* Gives how many bytes belong to this request. */
size_t muckle_http_read(struct muckle_http *http, struct muckle_bytes input);

/* http_reply.c. Hands a complete request to its source. */
void muckle_http_start(const struct muckle_http *http, struct muckle_key_request *request);
/* Appends the reply of a request that has ended. */
void muckle_http_reply(const struct muckle_http *http, const struct muckle_key_request *request,
                       struct muckle_buffer *out);
/* Appends the reply to a complete request for one of the pages. */
void muckle_http_reply_page(const struct muckle_http *http, const struct muckle_page *pages, void *user,
                            struct muckle_buffer *out);

#endif
