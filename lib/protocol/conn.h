/* A connection: a first stage in the clear, then records, which carry data and the later stages. */
#ifndef MUCKLE_PROTOCOL_CONN_H
#define MUCKLE_PROTOCOL_CONN_H

#include "protocol/handshake.h"
#include "protocol/record.h"

#define MUCKLE_STAGE_NUMBER_LEN 4

/* What a responder keeps of a stage until the initiator's receipt has come and is stored. */
struct muckle_receipt {
    struct muckle_key SecState, seed; /* the first is empty if no receipt is due */
    muckle_need need;                 /* the state and then a save, once it has come */
};

struct muckle_conn {
    enum muckle_role role;
    muckle_config *config;
    const muckle_peer *peer; /* NULL until a responder has m1 */
    char peer_name[MUCKLE_NAME_MAX + 1], purpose[MUCKLE_PURPOSE_MAX + 1];
    bool early_data, proven, leaves_no_ticket;
    uint8_t spent_qkd_keys; /* as the latest stage left it, by network */
    muckle_resume resume;

    struct muckle_handshake *handshake; /* the stage under way, or NULL */
    uint32_t attempt;                   /* numbers the later stages, failed ones too */

    /* The latest accepted stage. */
    muckle_stage stage;
    muckle_stage_key *stage_keys; /* that it points to */
    muckle_message messages[MUCKLE_STEPS_MAX];
    struct muckle_standing standing;
    struct muckle_chain own_chain; /* that we showed in the latest stage; empty if that was resumed, or by PSK */
    struct muckle_key EMS;
    struct muckle_receipt receipt;

    struct muckle_direction sending, receiving, next_receiving; /* the last waits for the peer's switch */
    struct muckle_buffer output, partial, data;
    unsigned held_kind; /* a record that must wait for the application, or 0 */
    struct muckle_buffer held;
    bool records_due; /* we have sent our last message of the first stage */
    bool closed, close_acked, peer_closed;

    muckle_error cause;          /* where a step describes its failure. It no longer changes once that is final */
    bool aborted;                /* the cause came from an abort */
    muckle_result failure;       /* the final one */
    muckle_result stage_failure; /* of a later stage, until it is taken */
    muckle_error *stage_error;   /* its cause, if there was memory: a hub has thousands of connections */
};

static inline bool muckle_conn_established(const muckle_conn *conn)
{
    return conn->stage.number > 0;
}

static inline bool muckle_conn_failed(const muckle_conn *conn)
{
    return conn->failure != MUCKLE_OK;
}

/* After its close and its acknowledgement a side sends nothing, so that no byte is left unread at the end. */
static inline bool muckle_conn_silent(const muckle_conn *conn)
{
    return conn->closed && conn->peer_closed;
}

/* The QKD network that the stage under way has failed for, or "". */
static inline const char *muckle_conn_blamed_network(const muckle_conn *conn)
{
    return conn->handshake != NULL ? conn->handshake->qkd.blamed : "";
}

/* conn.c. Makes any failure final, and alerts the peer. */
muckle_result muckle_conn_settle(muckle_conn *conn, muckle_result result);
/* Gives conn->cause a text, if the step that failed had none. */
void muckle_conn_explain(muckle_conn *conn, muckle_result result);
/* Makes the application's own reason the cause. */
muckle_result muckle_conn_blame(muckle_conn *conn, muckle_result code, const char *why);
/* The name is copied, since the application may keep it past a change of configuration. */
void muckle_conn_meet(muckle_conn *conn, const muckle_peer *peer, struct muckle_bytes purpose);

/* conn_stream.c */
MUCKLE_MUST_USE muckle_result muckle_conn_put_record(muckle_conn *conn, enum muckle_record_kind kind,
                                                     struct muckle_bytes payload);
/* Acts on the held record, unless it must still wait. */
MUCKLE_MUST_USE muckle_result muckle_conn_release_held(muckle_conn *conn);

/* conn_receipt.c. The first sends or expects one, if the stage that is being accepted calls for that. */
MUCKLE_MUST_USE muckle_result muckle_receipt_begin(muckle_conn *conn);
/* False if none is due. */
bool muckle_receipt_arrive(muckle_conn *conn);
MUCKLE_MUST_USE muckle_result muckle_receipt_set_state(muckle_conn *conn, muckle_state *state);
/* Whether what the peer sent behind its receipt has to wait. */
bool muckle_receipt_holds_up(const muckle_conn *conn);
void muckle_receipt_end(muckle_conn *conn);

/* conn_stages.c */
MUCKLE_MUST_USE muckle_result muckle_conn_start_stage(muckle_conn *conn);
MUCKLE_MUST_USE muckle_result muckle_conn_feed_stage(muckle_conn *conn, struct muckle_reader *input);
MUCKLE_MUST_USE muckle_result muckle_conn_on_stage_record(muckle_conn *conn, struct muckle_bytes payload);

#endif
