/* A connection's bytes, on the wire side and on the application side. */
#include "protocol/alert.h"
#include "protocol/conn.h"

/* Data is taken, from the caller and from the wire, only while less than this waits. */
#define OUTPUT_PAUSE (4 * MUCKLE_RECORD_MAX)
#define DATA_PAUSE (2 * MUCKLE_RECORD_MAX)
/* Other records never pause. Only a peer that keeps starting stages and never reads gets this far. */
#define OUTPUT_MAX (16 * MUCKLE_RECORD_MAX)

muckle_result muckle_conn_put_record(muckle_conn *conn, enum muckle_record_kind kind, struct muckle_bytes payload)
{
    if (muckle_conn_silent(conn))
        return MUCKLE_OK;
    if (conn->output.len > OUTPUT_MAX)
        return muckle_fail(&conn->cause, MUCKLE_ERR_LIMIT, "the peer has left more than %d bytes unread", OUTPUT_MAX);
    return muckle_record_write(&conn->sending, kind, payload, &conn->output);
}

static muckle_result unexpected(muckle_conn *conn, unsigned kind)
{
    return muckle_fail(&conn->cause, MUCKLE_ERR_MALFORMED, "the peer sent a record of kind %u out of turn", kind);
}

static muckle_result on_close(muckle_conn *conn)
{
    MUCKLE_TRY(muckle_conn_put_record(conn, MUCKLE_RECORD_CLOSE_ACK, MUCKLE_NO_BYTES));
    conn->peer_closed = true;
    return MUCKLE_OK;
}

static void on_switch(muckle_conn *conn)
{
    muckle_direction_free(&conn->receiving);
    conn->receiving = conn->next_receiving;
    muckle_wipe(&conn->next_receiving, sizeof conn->next_receiving);
}

static muckle_result on_control(muckle_conn *conn, unsigned kind, struct muckle_bytes payload)
{
    if (kind == MUCKLE_RECORD_ALERT)
        return muckle_alert_read(payload, true, &conn->cause);
    if (kind == MUCKLE_RECORD_STAGE)
        return muckle_conn_on_stage_record(conn, payload);
    if (payload.len > 0)
        return unexpected(conn, kind);

    if (kind == MUCKLE_RECORD_CLOSE && !conn->peer_closed)
        return on_close(conn);
    if (kind == MUCKLE_RECORD_ASK && conn->role == MUCKLE_INITIATOR)
        return muckle_conn_rekey(conn);
    if (kind == MUCKLE_RECORD_RECEIPT && muckle_receipt_arrive(conn))
        return MUCKLE_OK;
    if (kind == MUCKLE_RECORD_CLOSE_ACK && conn->closed && !conn->close_acked)
        conn->close_acked = true;
    else if (kind == MUCKLE_RECORD_SWITCH && muckle_direction_ready(&conn->next_receiving))
        on_switch(conn);
    else
        return unexpected(conn, kind);
    return MUCKLE_OK;
}

static bool must_wait(const muckle_conn *conn, unsigned kind)
{
    if (kind == MUCKLE_RECORD_CLOSE)
        return conn->data.len > 0;
    /* So a need never vanishes under a caller who is still answering it. */
    return (kind == MUCKLE_RECORD_STAGE || kind == MUCKLE_RECORD_SWITCH) &&
           muckle_conn_need(conn) != MUCKLE_NEED_NOTHING;
}

muckle_result muckle_conn_release_held(muckle_conn *conn)
{
    unsigned kind = conn->held_kind;

    if (kind == 0 || must_wait(conn, kind))
        return MUCKLE_OK;
    MUCKLE_BUFFER payload = conn->held;
    conn->held = (struct muckle_buffer){ 0 };
    conn->held_kind = 0;
    return on_control(conn, kind, muckle_buffer_bytes(&payload));
}

static muckle_result receive_record(muckle_conn *conn, struct muckle_reader *input)
{
    size_t before = conn->data.len;
    unsigned kind = 0;

    MUCKLE_TRY(muckle_record_read(&conn->receiving, input, &conn->partial, &kind, &conn->data, &conn->cause));
    if (kind == 0)
        return MUCKLE_OK;
    /* The responder switches right behind its MAC, so the old keys buy nothing once the initiator has accepted. */
    bool switch_due = conn->role == MUCKLE_INITIATOR && muckle_direction_ready(&conn->next_receiving);
    bool in_turn = !switch_due || kind == MUCKLE_RECORD_SWITCH;
    if (kind == MUCKLE_RECORD_DATA && in_turn && !conn->peer_closed)
        return MUCKLE_OK;

    struct muckle_bytes payload = muckle_bytes_at(conn->data.data + before, conn->data.len - before);
    conn->data.len = before;
    if (!in_turn)
        return unexpected(conn, kind);
    muckle_put(&conn->held, payload);
    MUCKLE_TRY(muckle_buffer_result(&conn->held));
    conn->held_kind = kind;
    return muckle_conn_release_held(conn);
}

static muckle_result receive(muckle_conn *conn, struct muckle_reader *input)
{
    if (!muckle_conn_established(conn))
        return muckle_conn_feed_stage(conn, input);
    while (input->left > 0 && conn->held_kind == 0 && conn->data.len < DATA_PAUSE && !muckle_receipt_holds_up(conn)) {
        if (muckle_conn_status(conn) & MUCKLE_FINISHED)
            muckle_read(input, input->left);
        else
            MUCKLE_TRY(receive_record(conn, input));
    }
    return MUCKLE_OK;
}

muckle_result muckle_conn_receive(muckle_conn *conn, const void *bytes, size_t len, size_t *used)
{
    struct muckle_reader input = muckle_reader_of(muckle_bytes_at(bytes, len));
    muckle_result result = muckle_conn_failed(conn) ? conn->failure : receive(conn, &input);

    *used = len - input.left;
    return muckle_conn_settle(conn, result);
}

muckle_result muckle_conn_receive_end(muckle_conn *conn)
{
    if (muckle_conn_status(conn) & (MUCKLE_FINISHED | MUCKLE_FAILED))
        return conn->failure;
    if (!muckle_conn_established(conn))
        muckle_error_set(&conn->cause, MUCKLE_ERR_TRUNCATED, "the connection was cut during the handshake, before m%zu",
                         conn->handshake->at + conn->handshake->gathered + 1);
    else if (conn->peer_closed)
        muckle_error_set(&conn->cause, MUCKLE_ERR_TRUNCATED,
                         "the stream was cut before the peer confirmed that it has all our data");
    else
        muckle_error_set(&conn->cause, MUCKLE_ERR_TRUNCATED,
                         "the stream was cut before the peer closed it, so the data may be incomplete");
    return muckle_conn_settle(conn, MUCKLE_ERR_TRUNCATED);
}

const uint8_t *muckle_conn_output(const muckle_conn *conn, size_t *len)
{
    *len = conn->output.len;
    return conn->output.data;
}

void muckle_conn_output_taken(muckle_conn *conn, size_t len)
{
    muckle_buffer_drop(&conn->output, len);
}

static muckle_result check_can_send(const muckle_conn *conn)
{
    if (muckle_conn_failed(conn))
        return conn->failure;
    return muckle_conn_status(conn) & MUCKLE_CAN_SEND ? MUCKLE_OK : MUCKLE_ERR_USAGE;
}

muckle_result muckle_conn_send(muckle_conn *conn, const void *data, size_t len, size_t *used)
{
    struct muckle_reader rest = muckle_reader_of(muckle_bytes_at(data, len));

    *used = 0;
    MUCKLE_TRY(check_can_send(conn));
    while (rest.left > 0 && conn->output.len < OUTPUT_PAUSE) {
        struct muckle_bytes piece = muckle_read(&rest, muckle_min(rest.left, MUCKLE_RECORD_MAX));
        MUCKLE_TRY(muckle_conn_settle(conn, muckle_conn_put_record(conn, MUCKLE_RECORD_DATA, piece)));
        *used += piece.len;
    }
    return MUCKLE_OK;
}

muckle_result muckle_conn_close(muckle_conn *conn)
{
    if (conn->closed)
        return conn->failure;
    MUCKLE_TRY(check_can_send(conn));
    MUCKLE_TRY(muckle_conn_settle(conn, muckle_conn_put_record(conn, MUCKLE_RECORD_CLOSE, MUCKLE_NO_BYTES)));
    conn->closed = true;
    return MUCKLE_OK;
}

const uint8_t *muckle_conn_data(const muckle_conn *conn, size_t *len)
{
    *len = conn->data.len;
    return conn->data.data;
}

void muckle_conn_data_taken(muckle_conn *conn, size_t len)
{
    muckle_buffer_drop(&conn->data, len);
    muckle_conn_settle(conn, muckle_conn_release_held(conn));
}

muckle_result muckle_conn_allow_early_data(muckle_conn *conn)
{
    if (conn->role != MUCKLE_INITIATOR)
        return MUCKLE_ERR_USAGE;
    conn->early_data = true;
    return conn->failure;
}

void muckle_conn_trim(muckle_conn *conn)
{
    struct muckle_buffer *buffers[] = { &conn->output, &conn->partial, &conn->data };

    for (size_t i = 0; i < MUCKLE_COUNT(buffers); i++)
        if (buffers[i]->len == 0)
            muckle_buffer_free(buffers[i]);
}
