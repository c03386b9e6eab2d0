/* What is asked of a KME, and the table of functions that put it into one protocol. No I/O happens here. */
#ifndef MUCKLE_QKD_PROTOCOL_H
#define MUCKLE_QKD_PROTOCOL_H

#include <stdio.h>

#include <muckle/qkd.h>

#include "qkd/json.h"

enum {
    MUCKLE_QKD_REPLY_MAX = 65536 /* bytes of a body, and of its headers */
};

enum muckle_qkd_call {
    MUCKLE_QKD_STATUS,
    MUCKLE_QKD_ENC_KEYS,
    MUCKLE_QKD_DEC_KEYS
};

typedef char muckle_qkd_id[MUCKLE_QKD_ID_MAX + 1];

/* A status with room for its text. */
struct muckle_qkd_report {
    muckle_qkd_status status;
    char ids[4][MUCKLE_SAE_ID_MAX + 1];
    char obstacle[200]; /* why it has no key for the peer, where it tells; or empty */
    enum muckle_qkd_maker {
        MUCKLE_QKD_OTHER_MAKER,
        MUCKLE_QKD_OURS_WITH_QKD, /* a key service of ours */
        MUCKLE_QKD_OURS_DERIVED,  /* it makes many keys from one QKD key */
        MUCKLE_QKD_OURS_WITHOUT_QKD,
        MUCKLE_QKD_OURS_UNDECIDED, /* its link has no stage yet */
    } maker;
};

/* What was asked, and where the answer goes. */
struct muckle_qkd_query {
    enum muckle_qkd_call call;
    const char *peer;
    size_t number, key_len;
    muckle_qkd_id *ids; /* `number` of them: given for a fetch, filled in for a draw */
    uint8_t *keys;      /* `number` times `key_len` bytes, in the order of `ids`; wiped unless accepted */
    struct muckle_qkd_report *report;
    /*
     * Takes what the KME can give: fewer keys, or for a draw keys of 256 bits, for which `keys` must have room.
     * `number` and `key_len` then say what came.
     */
    bool lenient;
    bool once; /* a refusal is final, where it would else be tried again until the deadline */

    /* Results. */
    long http_status; /* of the last reply, or 0 */
    bool met_empty;   /* a draw was refused at least once, as by a KME that has no key */
    bool crowded_out; /* it timed out in our queue and was never sent, while the KME answered others */
};

struct muckle_qkd_protocol {
    const char *title;                                      /* for people */
    const char *peer_is;                                    /* what it calls the other end */
    const char *id_form;                                    /* for people */
    bool (*is_id)(struct muckle_bytes id);                  /* which then has at most MUCKLE_QKD_ID_MAX characters */
    size_t (*most_keys)(enum muckle_qkd_call, bool by_get); /* in one request */
    /* Writes what follows the KME's URL, and the body of a POST or nothing. `peer` is URL-encoded. */
    void (*spell)(FILE *target, FILE *body, const struct muckle_qkd_query *query, const char *peer, bool by_get);
    /* Each reads a reply with status 200. */
    muckle_result (*read_status)(struct muckle_qkd_query *query, const json_t *reply, muckle_error *err);
    muckle_result (*read_keys)(struct muckle_qkd_query *query, const json_t *reply, muckle_error *err);
};

extern const struct muckle_qkd_protocol muckle_etsi014;

#endif
