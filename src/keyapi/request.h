/* One request for keys, in ETSI GS QKD 014 or SKIP, and the source of keys that answers it. No I/O happens here. */
#ifndef MUCKLE_KEYAPI_REQUEST_H
#define MUCKLE_KEYAPI_REQUEST_H

#include <jansson.h>

#include "base/text.h"
#include "crypto/buffer.h"

enum {
    MUCKLE_REQUEST_KEYS_MAX = 128,
    MUCKLE_REQUEST_BITS_MIN = 64,
    MUCKLE_REQUEST_BITS_DEFAULT = 256,
    MUCKLE_REQUEST_BITS_MAX = 4096,
    MUCKLE_REQUEST_TARGET_MAX = 2048,
    MUCKLE_REQUEST_BODY_MAX = 32768
};

enum muckle_http_status {
    MUCKLE_HTTP_OK = 200,
    MUCKLE_HTTP_BAD_REQUEST = 400,
    MUCKLE_HTTP_UNAUTHORIZED = 401,
    MUCKLE_HTTP_NOT_FOUND = 404,
    MUCKLE_HTTP_BAD_METHOD = 405,
    MUCKLE_HTTP_URL_TOO_LONG = 414,
    MUCKLE_HTTP_NOT_IMPLEMENTED = 501,
    MUCKLE_HTTP_UNAVAILABLE = 503,
    MUCKLE_HTTP_BAD_VERSION = 505
};

enum muckle_request_kind {
    MUCKLE_REQUEST_OTHER,
    MUCKLE_REQUEST_DRAW,
    MUCKLE_REQUEST_FETCH
};

struct muckle_key_request;
typedef void muckle_request_fn(void *user, struct muckle_key_request *request);

struct muckle_keyapi_source {
    /* Refuses a caller that is not served here, or else leaves the request open. */
    muckle_request_fn *admit;
    /* Each ends the request, at once or later. */
    muckle_request_fn *status, *capabilities, *draw, *fetch;
    /* The caller has gone: forget a request that is still open. */
    muckle_request_fn *abandon;
    /* The reply has left, so the time that this takes does not delay it. */
    muckle_request_fn *replied;
    /*
     * Once for each request that was given keys, when `lost` is decided. It follows `replied`, unless the connection
     * ended first. May be NULL.
     */
    muckle_request_fn *settled;
    /* A connection failed before it could make a request. */
    void (*turned_away)(void *user, const char *address, const muckle_error *why);
};

struct muckle_http_message {
    const char *method;
    const char *target; /* path and query, still URL-encoded */
    struct muckle_bytes body;
};

struct muckle_key_request {
    /* The server sets these, and zeroes the rest. */
    const struct muckle_keyapi_source *source;
    void *user;
    const char *caller;               /* the ID of an authenticated SAE */
    const struct muckle_proof *proof; /* that it showed; NULL without TLS */
    struct muckle_alarm *alarm;       /* rung when the request ends; may be NULL */

    /* For the source. */
    enum muckle_request_kind kind;
    bool skip; /* so `other` is a system ID, and not an SAE's */
    char other[MUCKLE_SAE_ID_MAX + 1];
    size_t count, len; /* of keys, and the bytes of each: for a fetch, the least that will do */
    uint8_t ids[MUCKLE_REQUEST_KEYS_MAX][MUCKLE_UUID_LEN];
    void *work; /* the source's own */

    /* The reply. */
    struct muckle_buffer body; /* JSON; the server frees it */
    muckle_error reason;       /* unless the status is 200 */
    unsigned status;           /* 0 while the request is open */
    bool takes_post;           /* for a 405 */

    bool unsettled;                    /* it was given keys, and nobody knows yet whether they have arrived */
    bool lost;                         /* it is known that they have not */
    struct muckle_waiting *taken_from; /* for a fetch */
};

struct muckle_key_status {
    const char *source_kme, *target_kme;
    uint64_t stored, capacity; /* keys */
    json_t *extension;         /* taken over */
};

/* Hands the request to the source, or refuses it. */
void muckle_request_start(struct muckle_key_request *request, const struct muckle_http_message *message);

/* The ways to end a request. A refusal wipes the keys that were added. */
void muckle_request_refuse(struct muckle_key_request *request, enum muckle_http_status status, const char *format, ...)
    MUCKLE_PRINTF(3);
void muckle_request_give_status(struct muckle_key_request *request, const struct muckle_key_status *status);
/* Takes over `remote_ids`, an array. */
void muckle_request_give_capabilities(struct muckle_key_request *request, const char *algorithm, const char *local_id,
                                      json_t *remote_ids);
/* Add the key of each of `ids` in turn, then give them. False if that ended in a refusal, for want of memory. */
void muckle_request_add_key(struct muckle_key_request *request, size_t index, struct muckle_bytes key);
bool muckle_request_give_keys(struct muckle_key_request *request);
/* For the server, if the request is unsettled. Fetched keys are wiped, or wait again if the reply was lost. */
void muckle_request_settle(struct muckle_key_request *request, bool lost);

/* Sets the six fixed bits of a version 4 UUID. */
void muckle_key_id_mark(uint8_t id[MUCKLE_UUID_LEN]);
/* As the request's interface writes it. Use it within one expression. */
struct muckle_key_id_text {
    char text[MUCKLE_QKD_ID_LEN + 1];
};
struct muckle_key_id_text muckle_key_id_as(const uint8_t id[MUCKLE_UUID_LEN], bool skip);
static inline struct muckle_key_id_text muckle_key_id_text(const struct muckle_key_request *request, size_t index)
{
    return muckle_key_id_as(request->ids[index], request->skip);
}

#endif
