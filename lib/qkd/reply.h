/* Judging a KME's reply. No I/O happens here. */
#ifndef MUCKLE_QKD_REPLY_H
#define MUCKLE_QKD_REPLY_H

#include "qkd/protocol.h"

enum muckle_qkd_verdict {
    MUCKLE_QKD_ACCEPT,
    MUCKLE_QKD_RETRY,
    MUCKLE_QKD_REJECT
};

/* Unless it accepts, `err` says what the KME did, in words that follow "key manager URL". */
enum muckle_qkd_verdict muckle_qkd_judge(const struct muckle_qkd_protocol *protocol, struct muckle_qkd_query *query,
                                         long http_status, struct muckle_bytes body, muckle_error *err);

/* An empty store has no HTTP status of its own. */
static inline bool muckle_qkd_may_lack_keys(long http_status)
{
    return http_status == 400 || http_status == 404 || http_status == 503;
}

/* For the protocols. Some KMEs ignore the size that was asked for. */
static inline bool muckle_qkd_takes_plain_keys(const struct muckle_qkd_query *query)
{
    return query->lenient && query->call == MUCKLE_QKD_ENC_KEYS;
}
muckle_result muckle_qkd_faulty(const struct muckle_qkd_protocol *protocol, const char *fault, muckle_error *err);
muckle_result muckle_qkd_wrong_size(size_t len, size_t wanted, muckle_error *err);

#endif
