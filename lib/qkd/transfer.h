/* One HTTP exchange with a KME at a time, on a libcurl handle that is used again and again. */
#ifndef MUCKLE_QKD_TRANSFER_H
#define MUCKLE_QKD_TRANSFER_H

#include <curl/curl.h>

#include "qkd/reply.h"
#include "qkd/settings.h"

struct muckle_qkd_transfer {
    const struct muckle_qkd_settings *settings;
    const struct muckle_qkd_url *url;
    muckle_qkd_request *request; /* NULL while idle */
    CURL *easy;                  /* its CURLINFO_PRIVATE is this transfer */
    struct curl_slist *headers, *connect_to;
    unsigned sent, send_limit; /* libcurl sends again by itself when a kept-alive connection dies */
    int socket_error;          /* the errno with which we failed to make or mark a socket */
    bool too_long;
    size_t header_len, body_len;
    char detail[CURL_ERROR_SIZE];
    uint8_t body[MUCKLE_QKD_REPLY_MAX];
};

/* NULL on failure. */
struct muckle_qkd_transfer *muckle_qkd_transfer_new(const struct muckle_qkd_settings *settings, muckle_error *err);
void muckle_qkd_transfer_free(struct muckle_qkd_transfer *transfer);
/*
 * Readies the handle to ask `url` for keys or a status, and to send that at most `send_limit` times. Connecting may
 * take `connect_ms`, or any time if that is 0.
 */
muckle_result muckle_qkd_transfer_prepare(struct muckle_qkd_transfer *transfer, const struct muckle_qkd_url *url,
                                          const struct muckle_qkd_query *query, unsigned send_limit, int64_t connect_ms,
                                          muckle_error *err);
/* Judges a transfer that libcurl ended with `code`, as muckle_qkd_judge() does. */
enum muckle_qkd_verdict muckle_qkd_transfer_judge(const struct muckle_qkd_transfer *transfer,
                                                  struct muckle_qkd_query *query, CURLcode code, muckle_error *err);
/* The HTTP status of the reply, or 0. */
long muckle_qkd_transfer_status(const struct muckle_qkd_transfer *transfer);
/* When the KME's chain expires, if this transfer made a connection and verified it by a CA; or 0. */
int64_t muckle_qkd_transfer_expiry(const struct muckle_qkd_transfer *transfer);
/* Whether the KME may have spent a key on a transfer that brought us none. */
bool muckle_qkd_transfer_may_have_drawn(const struct muckle_qkd_transfer *transfer);

#endif
