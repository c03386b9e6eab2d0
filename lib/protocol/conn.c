/* A connection's life: making it, asking about it, failing it, and moving it to a new configuration. */
#include "protocol/conn.h"

#include "crypto/library.h"
#include "protocol/alert.h"

void muckle_conn_meet(muckle_conn *conn, const muckle_peer *peer, struct muckle_bytes purpose)
{
    conn->peer = peer;
    muckle_copy(conn->peer_name, muckle_text(peer->name));
    muckle_copy(conn->purpose, purpose);
}

static muckle_result conn_new(muckle_conn **conn, enum muckle_role role, muckle_config *config, const muckle_peer *peer,
                              struct muckle_bytes purpose, muckle_error *err)
{
    MUCKLE_TRY(muckle_config_use(config, err));
    muckle_conn *made = muckle_alloc(sizeof *made);
    if (made == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    made->role = role;
    made->config = muckle_config_hold(config);
    if (peer != NULL)
        muckle_conn_meet(made, peer, purpose);
    if (muckle_conn_start_stage(made) != MUCKLE_OK) {
        muckle_conn_free(made);
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    }
    *conn = made;
    return MUCKLE_OK;
}

muckle_result muckle_conn_initiate(muckle_conn **conn, muckle_config *config, const char *peer_name,
                                   const char *purpose, muckle_error *err)
{
    struct muckle_bytes purpose_text = purpose != NULL ? muckle_text(purpose) : MUCKLE_NO_BYTES;
    const muckle_peer *peer = NULL;

    *conn = NULL;
    if (purpose_text.len > 0 && !muckle_is_name(purpose_text, MUCKLE_PURPOSE_MAX))
        return muckle_fail(err, MUCKLE_ERR_USAGE, "a purpose has up to %d letters, digits, '.', '-' or '_'",
                           MUCKLE_PURPOSE_MAX);
    MUCKLE_TRY(muckle_name_check(peer_name, err));
    MUCKLE_TRY(muckle_config_find(config, muckle_text(peer_name), &peer, err));
    return conn_new(conn, MUCKLE_INITIATOR, config, peer, purpose_text, err);
}

muckle_result muckle_conn_respond(muckle_conn **conn, muckle_config *config, muckle_error *err)
{
    *conn = NULL;
    return conn_new(conn, MUCKLE_RESPONDER, config, NULL, MUCKLE_NO_BYTES, err);
}

/* Leaves the output, and the data that was authenticated. */
static void forget_keys(muckle_conn *conn)
{
    muckle_handshake_free(&conn->handshake);
    muckle_direction_free(&conn->sending);
    muckle_direction_free(&conn->receiving);
    muckle_direction_free(&conn->next_receiving);
    muckle_key_wipe(&conn->EMS);
    muckle_receipt_end(conn);
    muckle_buffer_free(&conn->partial);
    muckle_buffer_free(&conn->held);
    conn->held_kind = 0;
}

void muckle_conn_free(muckle_conn *conn)
{
    if (conn == NULL)
        return;
    forget_keys(conn);
    muckle_buffer_free(&conn->output);
    muckle_buffer_free(&conn->data);
    muckle_chain_free(&conn->standing.chain);
    muckle_chain_free(&conn->own_chain);
    muckle_release(conn->stage_error, sizeof *conn->stage_error);
    OPENSSL_free(conn->stage_keys);
    muckle_config_free(conn->config);
    muckle_release(conn, sizeof *conn);
}

void muckle_conn_explain(muckle_conn *conn, muckle_result result)
{
    if (conn->cause.code != result)
        muckle_explain(&conn->cause, result);
}

static void alert_peer(muckle_conn *conn)
{
    const muckle_error cause = conn->cause;
    struct muckle_alert alert = muckle_alert_for(&cause, conn->aborted, muckle_conn_blamed_network(conn));

    /* If this fails too, the peer sees a cut stream instead. */
    if (muckle_direction_ready(&conn->sending))
        (void)!muckle_conn_put_record(conn, MUCKLE_RECORD_ALERT, muckle_alert_body(&alert));
    else if (!conn->records_due)
        muckle_put(&conn->output, muckle_alert_frame(&alert));
    conn->cause = cause;
}

muckle_result muckle_conn_settle(muckle_conn *conn, muckle_result result)
{
    if (result != MUCKLE_OK && !muckle_conn_failed(conn)) {
        muckle_conn_explain(conn, result);
        conn->failure = conn->cause.code;
        if (!conn->cause.from_peer)
            alert_peer(conn);
        forget_keys(conn);
    }
    return conn->failure;
}

void muckle_conn_abort(muckle_conn *conn, muckle_result code, const char *why)
{
    if (!muckle_conn_failed(conn))
        muckle_conn_settle(conn, muckle_conn_blame(conn, code, why));
}

muckle_result muckle_conn_blame(muckle_conn *conn, muckle_result code, const char *why)
{
    code = muckle_alert_code(code);
    conn->aborted = true;
    return muckle_fail(&conn->cause, code, "%s", why != NULL ? why : muckle_result_text(code));
}

unsigned muckle_conn_status(const muckle_conn *conn)
{
    unsigned status = 0;

    if (muckle_conn_established(conn))
        status |= MUCKLE_ESTABLISHED;
    if (muckle_direction_ready(&conn->sending) && (muckle_conn_established(conn) || conn->early_data) && !conn->closed)
        status |= MUCKLE_CAN_SEND;
    if (conn->handshake != NULL)
        status |= MUCKLE_IN_STAGE;
    if (conn->proven)
        status |= MUCKLE_PROVEN;
    if (conn->peer_closed)
        status |= MUCKLE_PEER_CLOSED;
    if (muckle_conn_failed(conn))
        status |= MUCKLE_FAILED;
    else if (muckle_conn_silent(conn) && conn->close_acked)
        status |= MUCKLE_FINISHED;
    return status;
}

const muckle_error *muckle_conn_error(const muckle_conn *conn)
{
    return muckle_conn_failed(conn) ? &conn->cause : NULL;
}

bool muckle_conn_found_apart(const muckle_conn *conn)
{
    return conn->failure == MUCKLE_ERR_CONTINUITY && !conn->cause.from_peer && conn->records_due;
}

const char *muckle_conn_peer_name(const muckle_conn *conn)
{
    return conn->peer != NULL ? conn->peer_name : NULL;
}

const char *muckle_conn_purpose(const muckle_conn *conn)
{
    return conn->peer != NULL ? conn->purpose : NULL;
}

const muckle_stage *muckle_conn_stage(const muckle_conn *conn)
{
    return muckle_conn_established(conn) ? &conn->stage : NULL;
}

muckle_result muckle_conn_export(const muckle_conn *conn, const char *label, const void *context, size_t context_len,
                                 uint8_t *key, size_t len)
{
    if (muckle_conn_failed(conn))
        return conn->failure;
    if (!muckle_conn_established(conn) || label == NULL || label[0] == '\0' || strlen(label) > UINT8_MAX ||
        context_len > MUCKLE_EXPORT_MAX || len == 0 || len > MUCKLE_EXPORT_MAX)
        return MUCKLE_ERR_USAGE;

    muckle_result result =
        muckle_export(&conn->EMS, muckle_text(label), muckle_bytes_at(context, context_len), key, len);
    muckle_wipe_symmetric_stack();
    if (result != MUCKLE_OK)
        muckle_wipe(key, len);
    return result;
}

static muckle_result check_new_config(muckle_conn *conn, muckle_config *config, int64_t now, const muckle_peer **peer)
{
    MUCKLE_TRY(muckle_config_follows(config, conn->config->name, &conn->cause));
    if (conn->peer == NULL)
        return MUCKLE_OK;
    MUCKLE_TRY(muckle_config_find(config, muckle_text(conn->peer->name), peer, &conn->cause));
    if (conn->handshake != NULL)
        MUCKLE_TRY(muckle_peer_recheck(*peer, &conn->handshake->standing, now, &conn->cause));
    if (!muckle_conn_established(conn))
        return MUCKLE_OK;
    return muckle_peer_still_accepts(*peer, &conn->standing, conn->stage.sources, now, &conn->cause);
}

static void replace(muckle_config **held, muckle_config *config)
{
    muckle_config *old = *held;

    *held = muckle_config_hold(config);
    muckle_config_free(old);
}

muckle_result muckle_conn_set_config(muckle_conn *conn, muckle_config *config, int64_t now)
{
    const muckle_peer *peer = NULL;

    if (muckle_conn_failed(conn))
        return conn->failure;
    MUCKLE_TRY(muckle_conn_settle(conn, check_new_config(conn, config, now, &peer)));
    conn->peer = peer;
    replace(&conn->config, config);
    if (conn->handshake != NULL) {
        conn->handshake->peer = peer;
        replace(&conn->handshake->config, config);
    }
    return MUCKLE_OK;
}
