/* A connection's stages: starting them, answering their needs, and taking their keys or their failure. */
#include <errno.h>

#include "crypto/library.h"
#include "protocol/alert.h"
#include "protocol/brief_work.h"
#include "protocol/conn.h"
#include "protocol/failed_network.h"

muckle_result muckle_conn_start_stage(muckle_conn *conn)
{
    muckle_receipt_end(conn);
    muckle_handshake_free(&conn->handshake);
    conn->handshake = muckle_handshake_new(conn->role, conn->config, conn->peer, &conn->cause);
    if (conn->handshake == NULL)
        return MUCKLE_ERR_MEMORY;
    conn->handshake->resume = conn->resume;
    conn->handshake->later = muckle_conn_established(conn);
    memcpy(conn->handshake->previous, conn->stage.id, sizeof conn->stage.id);
    if (conn->role == MUCKLE_INITIATOR)
        memcpy(conn->handshake->purpose, conn->purpose, sizeof conn->purpose);
    return MUCKLE_OK;
}

/* A first stage's frames go out as they are, and a later one's inside records. */
static muckle_result send_frames(muckle_conn *conn, struct muckle_bytes frames)
{
    struct muckle_reader rest = muckle_reader_of(frames);

    if (!muckle_conn_established(conn)) {
        muckle_put(&conn->output, frames);
        return muckle_buffer_result(&conn->output);
    }
    while (rest.left > 0) {
        MUCKLE_BUFFER payload = { 0 };
        muckle_put_int(&payload, conn->attempt, MUCKLE_STAGE_NUMBER_LEN);
        muckle_put(&payload, muckle_read(&rest, muckle_min(rest.left, MUCKLE_RECORD_MAX - MUCKLE_STAGE_NUMBER_LEN)));
        MUCKLE_TRY(muckle_buffer_result(&payload));
        MUCKLE_TRY(muckle_conn_put_record(conn, MUCKLE_RECORD_STAGE, muckle_buffer_bytes(&payload)));
    }
    return MUCKLE_OK;
}

/* Takes over `keys`. */
static void report(muckle_conn *conn, const struct muckle_handshake *hs, muckle_stage_key *keys, size_t key_count)
{
    bool resumed = muckle_handshake_resumes(hs);
    unsigned sources = muckle_handshake_sources(hs);
    muckle_stage *stage = &conn->stage;

    *stage = (muckle_stage){
        .number = stage->number + 1,
        .mode = muckle_choice_name(MUCKLE_TOPIC_MODE, hs->suite[MUCKLE_TOPIC_MODE]),
        .kem = muckle_choice_name(MUCKLE_TOPIC_KEM, hs->suite[MUCKLE_TOPIC_KEM]),
        .classical_kem = muckle_choice_name(MUCKLE_TOPIC_CLASSICAL_KEM, hs->suite[MUCKLE_TOPIC_CLASSICAL_KEM]),
        .aead = muckle_aead_name(hs->suite[MUCKLE_TOPIC_AEAD]),
        .afresh = muckle_continuity_afresh(&hs->continuity),
        .sources = sources,
        .inherited = resumed ? hs->standing.sources : 0,
        .time = hs->now,
        .message_count = hs->mode->count,
        .messages = conn->messages,
        .qkd_key_count = key_count,
        .qkd_keys = keys,
    };
    OPENSSL_free(conn->stage_keys);
    conn->stage_keys = keys;
    if (sources & MUCKLE_SOURCE_QKD)
        stage->qkd_time = hs->now;
    else if (stage->inherited & MUCKLE_SOURCE_QKD)
        stage->qkd_time = hs->standing.time;
    if (hs->other != NULL) {
        stage->peer_key = muckle_long_term_algorithm(&hs->other->keys);
        stage->peer_hybrid = muckle_is_hybrid(&hs->other->keys);
        stage->peer_not_after = hs->other->not_after;
    }
    memcpy(stage->id, hs->id, sizeof stage->id);
    if (key_count > 0)
        memcpy(stage->qkd_key_id, keys->id, muckle_min(strlen(keys->id), MUCKLE_QKD_ID_LEN));
    memcpy(conn->messages, hs->messages, sizeof conn->messages);
}

static muckle_result start_direction(muckle_conn *conn, struct muckle_direction *d, enum muckle_role sender)
{
    struct muckle_schedule *s = &conn->handshake->schedule;

    return muckle_direction_start(d, &s->prf, conn->handshake->suite[MUCKLE_TOPIC_AEAD],
                                  sender == MUCKLE_INITIATOR ? &s->IATS : &s->RATS);
}

static muckle_result accept_stage(muckle_conn *conn)
{
    enum muckle_role other = conn->role == MUCKLE_INITIATOR ? MUCKLE_RESPONDER : MUCKLE_INITIATOR;
    bool later = muckle_conn_established(conn);
    size_t key_count;

    if (later)
        MUCKLE_TRY(muckle_conn_put_record(conn, MUCKLE_RECORD_SWITCH, MUCKLE_NO_BYTES));
    /* An initiator's first keys are in use already, and starting them again would repeat nonces. */
    if (later || conn->role == MUCKLE_RESPONDER)
        MUCKLE_TRY(start_direction(conn, &conn->sending, conn->role));
    MUCKLE_TRY(start_direction(conn, later ? &conn->next_receiving : &conn->receiving, other));
    MUCKLE_TRY(muckle_receipt_begin(conn));
    muckle_stage_key *keys = muckle_qkd_keys_report(conn->handshake, &key_count);
    if (keys == NULL && key_count > 0)
        return MUCKLE_ERR_MEMORY;
    conn->EMS = conn->handshake->schedule.EMS;
    muckle_standing_copy(&conn->standing, &conn->handshake->standing);
    muckle_chain_free(&conn->own_chain);
    if (conn->handshake->own != NULL)
        muckle_chain_copy(&conn->own_chain, &conn->handshake->own->chain);
    report(conn, conn->handshake, keys, key_count);
    muckle_handshake_free(&conn->handshake);
    return MUCKLE_OK;
}

static muckle_result make_progress(muckle_conn *conn)
{
    struct muckle_handshake *hs = conn->handshake;

    /* The responder's last MAC waits here until its state is stored. */
    if (hs->need != MUCKLE_NEED_NOTHING)
        return MUCKLE_OK;
    MUCKLE_TRY(send_frames(conn, muckle_buffer_bytes(&hs->outbox)));
    muckle_buffer_drop(&hs->outbox, hs->outbox.len);
    conn->records_due |= muckle_handshake_initiator_finished(hs);
    /* An initiator that has refused the stage waits for the last message alone, and must send no early data. */
    if (conn->role == MUCKLE_INITIATOR && conn->records_due && !muckle_direction_ready(&conn->sending) &&
        !muckle_notes_refuse(hs))
        MUCKLE_TRY(start_direction(conn, &conn->sending, MUCKLE_INITIATOR));
    return muckle_handshake_accepted(hs) ? accept_stage(conn) : MUCKLE_OK;
}

static void keep_stage_error(muckle_conn *conn)
{
    conn->aborted = false;
    conn->stage_failure = conn->cause.code;
    if (conn->stage_error != NULL || (conn->stage_error = muckle_alloc(sizeof *conn->stage_error)) != NULL)
        *conn->stage_error = conn->cause;
    conn->cause = (muckle_error){ 0 };
}

/* Ends the stage alone if the connection can go on with the keys it has; otherwise passes the failure on. */
static muckle_result drop_stage(muckle_conn *conn, muckle_result result)
{
    muckle_conn_explain(conn, result);
    bool peer_may_switch = conn->role == MUCKLE_INITIATOR && muckle_handshake_initiator_finished(conn->handshake) &&
                           !conn->cause.from_peer;
    if (!muckle_conn_established(conn) || peer_may_switch)
        return result;

    struct muckle_alert alert = muckle_alert_for(&conn->cause, conn->aborted, muckle_conn_blamed_network(conn));
    bool from_peer = conn->cause.from_peer;
    keep_stage_error(conn);
    muckle_handshake_free(&conn->handshake);
    return from_peer ? MUCKLE_OK : send_frames(conn, muckle_alert_frame(&alert));
}

/* These may pass, and cast no doubt on the peer. An initiator has a used key ID from its own KME. */
static bool is_passing(const muckle_conn *conn, muckle_result result)
{
    return result == MUCKLE_ERR_QKD || result == MUCKLE_ERR_QKD_POLICY || result == MUCKLE_ERR_SUPERSEDED ||
           result == MUCKLE_ERR_RESUMPTION || (result == MUCKLE_ERR_QKD_REUSED && conn->role == MUCKLE_INITIATOR);
}

/* A refused stage afresh still sends its last message, which tells the initiator why. No alert needs to follow. */
static muckle_result end_apart(muckle_conn *conn)
{
    MUCKLE_TRY(send_frames(conn, muckle_buffer_bytes(&conn->handshake->outbox)));
    conn->records_due = true;
    return MUCKLE_ERR_CONTINUITY;
}

static muckle_result follow(muckle_conn *conn, muckle_result result)
{
    if (conn->peer == NULL && conn->handshake->peer != NULL)
        muckle_conn_meet(conn, conn->handshake->peer, muckle_text(conn->handshake->purpose));
    if (conn->handshake->peer != NULL)
        conn->proven = conn->handshake->proven;
    conn->spent_qkd_keys = (uint8_t)conn->handshake->qkd.spent;
    if (result == MUCKLE_OK)
        return make_progress(conn);
    if (result == MUCKLE_ERR_CONTINUITY && conn->handshake->at == conn->handshake->mode->count &&
        muckle_notes_refuse(conn->handshake))
        return end_apart(conn);
    return is_passing(conn, result) || conn->cause.from_peer ? drop_stage(conn, result) : result;
}

muckle_result muckle_conn_feed_stage(muckle_conn *conn, struct muckle_reader *input)
{
    return follow(conn, muckle_handshake_receive(conn->handshake, input, muckle_conn_established(conn)));
}

muckle_result muckle_conn_on_stage_record(muckle_conn *conn, struct muckle_bytes payload)
{
    struct muckle_reader r = muckle_reader_of(payload);
    uint32_t attempt = (uint32_t)muckle_read_int(&r, MUCKLE_STAGE_NUMBER_LEN);
    bool begins = attempt > conn->attempt;

    if (r.failed || (begins && (conn->role == MUCKLE_INITIATOR || muckle_direction_ready(&conn->next_receiving))))
        return muckle_fail(&conn->cause, MUCKLE_ERR_MALFORMED, "the peer sent a stage record out of turn");
    if (begins && !muckle_conn_silent(conn)) {
        conn->attempt = attempt;
        MUCKLE_TRY(muckle_conn_start_stage(conn));
    }
    /* Records of a stage that we gave up may still be on their way. */
    if (attempt != conn->attempt || conn->handshake == NULL)
        return MUCKLE_OK;
    MUCKLE_TRY(muckle_conn_feed_stage(conn, &r));
    if (r.left > 0)
        return muckle_fail(&conn->cause, MUCKLE_ERR_MALFORMED, "a stage record runs past the end of its flight");
    return MUCKLE_OK;
}

muckle_need muckle_conn_need(const muckle_conn *conn)
{
    return conn->handshake != NULL ? conn->handshake->need : conn->receipt.need;
}

static muckle_result check_need(const muckle_conn *conn, muckle_need need)
{
    if (muckle_conn_failed(conn))
        return conn->failure;
    return muckle_conn_need(conn) == need ? MUCKLE_OK : MUCKLE_ERR_USAGE;
}

/* With its need closed, a record that waited for that can be acted on. */
static muckle_result after_need(muckle_conn *conn, muckle_result result)
{
    muckle_wipe_symmetric_stack();
    return muckle_conn_settle(conn, result == MUCKLE_OK ? muckle_conn_release_held(conn) : result);
}

muckle_result muckle_conn_set_state(muckle_conn *conn, muckle_state *state, int64_t now, muckle_error *err)
{
    bool harmless = false;
    muckle_result result = check_need(conn, MUCKLE_NEED_STATE);

    if (result == MUCKLE_ERR_USAGE || (result == MUCKLE_OK && state == NULL))
        return muckle_fail(err, MUCKLE_ERR_USAGE, "give a state when the connection has MUCKLE_NEED_STATE");
    if (result == MUCKLE_OK && conn->handshake == NULL) {
        result = after_need(conn, muckle_receipt_set_state(conn, state));
    } else if (result == MUCKLE_OK) {
        result = muckle_handshake_set_state(conn->handshake, state, now, &harmless);
        result = harmless ? result : after_need(conn, follow(conn, result));
    }
    if (result != MUCKLE_OK && err != NULL)
        *err = conn->cause;
    if (harmless)
        conn->cause = (muckle_error){ 0 };
    return result;
}

const char *muckle_conn_qkd_network(const muckle_conn *conn, size_t ahead, const char **key_id)
{
    const char *id = NULL;
    const muckle_qkd_network *network =
        muckle_conn_need(conn) == MUCKLE_NEED_QKD_KEY ? muckle_qkd_keys_wanted(conn->handshake, ahead, &id) : NULL;

    if (key_id != NULL)
        *key_id = id;
    return network != NULL ? network->name : NULL;
}

const char *muckle_conn_qkd_key_id(const muckle_conn *conn)
{
    const char *id;

    muckle_conn_qkd_network(conn, 0, &id);
    return id;
}

muckle_result muckle_conn_set_qkd_key(muckle_conn *conn, const char *key_id, const uint8_t key[MUCKLE_QKD_KEY_LEN])
{
    MUCKLE_TRY(check_need(conn, MUCKLE_NEED_QKD_KEY));
    if (key_id == NULL || key == NULL ||
        (conn->role == MUCKLE_RESPONDER && !muckle_same_name(muckle_text(key_id), muckle_conn_qkd_key_id(conn))))
        return MUCKLE_ERR_USAGE;
    struct muckle_bytes k_q = muckle_bytes_at(key, MUCKLE_QKD_KEY_LEN);
    return after_need(conn, follow(conn, muckle_qkd_keys_give(conn->handshake, key_id, k_q)));
}

muckle_result muckle_conn_retry_qkd_key(muckle_conn *conn, const char *key_id, const uint8_t key[MUCKLE_QKD_KEY_LEN])
{
    MUCKLE_TRY(check_need(conn, MUCKLE_NEED_QKD_KEY));
    if (conn->role != MUCKLE_INITIATOR)
        return MUCKLE_ERR_USAGE;
    conn->handshake->qkd.second_try = true;
    return muckle_conn_set_qkd_key(conn, key_id, key);
}

bool muckle_conn_qkd_key_spent(const muckle_conn *conn, size_t network)
{
    return conn->role != MUCKLE_INITIATOR || network >= MUCKLE_QKD_NETWORKS_MAX ||
           (conn->spent_qkd_keys & 1U << network) != 0;
}

muckle_result muckle_conn_network_failed(muckle_conn *conn, const char *network, const char *why)
{
    MUCKLE_TRY(check_need(conn, MUCKLE_NEED_QKD_KEY));
    why = why != NULL ? why : "the KME gave none";
    return after_need(conn, follow(conn, muckle_qkd_keys_lack(conn->handshake, network, why)));
}

muckle_result muckle_conn_no_qkd_key(muckle_conn *conn, const char *why)
{
    return muckle_conn_network_failed(conn, NULL, why);
}

muckle_result muckle_conn_work(muckle_conn *conn, int64_t now)
{
    MUCKLE_TRY(check_need(conn, MUCKLE_NEED_WORK));
    conn->handshake->leaves_no_ticket = conn->leaves_no_ticket;
    errno = 0;
    muckle_result result = muckle_handshake_work(conn->handshake, now);
    muckle_wipe_openssl_stack();
    /* OpenSSL may call a certificate damaged when it could not allocate, and only malloc's errno tells. */
    if (result != MUCKLE_OK && !is_passing(conn, result) && errno == ENOMEM)
        result = MUCKLE_ERR_MEMORY;
    return after_need(conn, follow(conn, result));
}

static bool is_quick(unsigned kem_id)
{
    const struct muckle_kem *kem = muckle_kem_by_id(kem_id);

    return kem == NULL || kem->quick;
}

bool muckle_conn_work_is_brief(const muckle_conn *conn)
{
    const struct muckle_handshake *hs = conn->handshake;

    return muckle_conn_need(conn) == MUCKLE_NEED_WORK && muckle_handshake_resumes(hs) &&
           is_quick(hs->suite[MUCKLE_TOPIC_KEM]) && is_quick(hs->suite[MUCKLE_TOPIC_CLASSICAL_KEM]);
}

muckle_result muckle_conn_saved(muckle_conn *conn)
{
    MUCKLE_TRY(check_need(conn, MUCKLE_NEED_SAVE));
    if (conn->handshake == NULL) {
        muckle_receipt_end(conn);
        return after_need(conn, MUCKLE_OK);
    }
    muckle_handshake_saved(conn->handshake);
    return after_need(conn, follow(conn, MUCKLE_OK));
}

void muckle_conn_allow_extra_saves(muckle_conn *conn)
{
    (void)conn;
}

void muckle_conn_abort_stage(muckle_conn *conn, muckle_result code, const char *why)
{
    if (conn->handshake != NULL) {
        after_need(conn, drop_stage(conn, muckle_conn_blame(conn, code, why)));
    } else if (conn->receipt.need != MUCKLE_NEED_NOTHING) {
        /* The stage stands, and the next one does what its receipt would have. */
        muckle_conn_blame(conn, code, why);
        keep_stage_error(conn);
        muckle_receipt_end(conn);
        after_need(conn, MUCKLE_OK);
    }
}

bool muckle_conn_take_stage_error(muckle_conn *conn, muckle_error *err)
{
    if (conn->stage_failure == MUCKLE_OK)
        return false;
    if (err != NULL && conn->stage_error != NULL)
        *err = *conn->stage_error;
    else
        muckle_explain(err, conn->stage_failure);
    muckle_release(conn->stage_error, sizeof *conn->stage_error);
    conn->stage_error = NULL;
    conn->stage_failure = MUCKLE_OK;
    return true;
}

static muckle_result rekey(muckle_conn *conn)
{
    if (conn->handshake != NULL || muckle_conn_silent(conn))
        return MUCKLE_OK;
    if (conn->role == MUCKLE_RESPONDER)
        return muckle_conn_put_record(conn, MUCKLE_RECORD_ASK, MUCKLE_NO_BYTES);
    if (conn->attempt == UINT32_MAX)
        return muckle_fail(&conn->cause, MUCKLE_ERR_LIMIT, "this connection has used up its stages; make a new one");
    conn->attempt++;
    return muckle_conn_start_stage(conn);
}

muckle_result muckle_conn_rekey(muckle_conn *conn)
{
    return muckle_conn_failed(conn) ? conn->failure : muckle_conn_settle(conn, rekey(conn));
}

muckle_result muckle_conn_resume(muckle_conn *conn, muckle_resume how, const uint8_t parent[MUCKLE_STAGE_ID_LEN])
{
    MUCKLE_TRY(check_need(conn, MUCKLE_NEED_STATE));
    if (conn->role != MUCKLE_INITIATOR || (unsigned)how > MUCKLE_RESUME_WITH_QKD)
        return MUCKLE_ERR_USAGE;
    conn->resume = conn->handshake->resume = how;
    conn->handshake->parent_named = parent != NULL;
    if (parent != NULL)
        memcpy(conn->handshake->state_id, parent, MUCKLE_STAGE_ID_LEN);
    return MUCKLE_OK;
}

void muckle_conn_set_resumable(muckle_conn *conn, bool resumable)
{
    conn->leaves_no_ticket = !resumable;
}
