/* Judging a KME's reply. No I/O happens here. */
#ifndef MUCKLE_QKD_REPLY_H
#define MUCKLE_QKD_REPLY_H

#include <muckle/qkd.h>

#include "base/bytes.h"

enum muckle_qkd_call {
    MUCKLE_QKD_STATUS,
    MUCKLE_QKD_ENC_KEYS,
    MUCKLE_QKD_DEC_KEYS
};
enum muckle_qkd_verdict {
    MUCKLE_QKD_ACCEPT,
    MUCKLE_QKD_RETRY,
    MUCKLE_QKD_REJECT
};

typedef char muckle_qkd_id[MUCKLE_QKD_ID_LEN + 1];

/* A status with room for its text. */
struct muckle_qkd_report {
    muckle_qkd_status status;
    char ids[4][MUCKLE_SAE_ID_MAX + 1];
};

/* What was asked, and where the answer goes. */
struct muckle_qkd_query {
    enum muckle_qkd_call call;
    const char *peer;
    size_t number, key_len;
    muckle_qkd_id *ids; /* `number` of them: given for dec_keys, filled in for enc_keys */
    uint8_t *keys;      /* `number` times `key_len` bytes, in the order of `ids`; wiped unless accepted */
    struct muckle_qkd_report *report;
};

/* Unless it accepts, `err` says what the KME did, in words that follow "key manager URL". */
enum muckle_qkd_verdict muckle_qkd_judge(const struct muckle_qkd_query *query, long http_status,
                                         struct muckle_bytes body, muckle_error *err);

#endif
