#include "protocol/handshake.h"

#include <stdio.h>

#include "protocol/alert.h"

struct muckle_handshake *muckle_handshake_new(enum muckle_role role, muckle_config *config, const muckle_peer *peer,
                                              muckle_error *err)
{
    struct muckle_handshake *hs = muckle_alloc(sizeof *hs);

    if (hs == NULL)
        return NULL;
    hs->role = role;
    hs->config = muckle_config_hold(config);
    hs->peer = peer;
    hs->err = err;
    hs->need = role == MUCKLE_INITIATOR ? MUCKLE_NEED_STATE : MUCKLE_NEED_NOTHING;
    hs->mode = &muckle_mode_kem; /* until the suite is known; every mode starts with the same m1 */
    return hs;
}

void muckle_handshake_free(struct muckle_handshake **handshake)
{
    struct muckle_handshake *hs = *handshake;

    if (hs == NULL)
        return;
    muckle_buffer_free(&hs->inbox);
    muckle_buffer_free(&hs->outbox);
    muckle_buffer_free(&hs->peer_knows);
    muckle_schedule_free(&hs->schedule);
    for (size_t keys = 0; keys < MUCKLE_COUNT(hs->traffic); keys++) {
        muckle_traffic_free(&hs->traffic[keys][MUCKLE_INITIATOR]);
        muckle_traffic_free(&hs->traffic[keys][MUCKLE_RESPONDER]);
    }
    for (size_t half = 0; half < MUCKLE_HALVES; half++)
        muckle_kem_key_free(&hs->ephemeral[half]);
    muckle_claim_end(&hs->claim);
    muckle_chain_free(&hs->standing.chain);
    muckle_chain_free(&hs->remembered);
    muckle_chain_free(&hs->configured);
    muckle_identity_free(&hs->own);
    muckle_identity_free(&hs->other);
    muckle_qkd_keys_free(&hs->qkd);
    muckle_config_free(hs->config);
    muckle_release(hs, sizeof *hs);
    *handshake = NULL;
}

void muckle_handshake_choose_mode(struct muckle_handshake *hs)
{
    static const struct muckle_mode *const modes[] = {
        [MUCKLE_MODE_KEM] = &muckle_mode_kem,
        [MUCKLE_MODE_SIGNATURE] = &muckle_mode_signature,
        [MUCKLE_MODE_PSK] = &muckle_mode_psk,
    };
    unsigned mode = hs->suite[MUCKLE_TOPIC_MODE];

    hs->mode = modes[mode];
    if (muckle_handshake_resumes(hs))
        return;
    hs->standing.mode = mode;
    if (mode == MUCKLE_MODE_PSK) {
        hs->standing.psk_id = hs->peer->psk_id;
    } else {
        /* A share of our own, since the configuration may be replaced between our certificate and its use. */
        hs->own = muckle_identity_hold(hs->config->identities[mode]);
    }
}

unsigned muckle_handshake_sources(const struct muckle_handshake *hs)
{
    const struct muckle_schedule *s = &hs->schedule;
    unsigned psk = muckle_handshake_resumes(hs) ? MUCKLE_SOURCE_RESUMPTION : MUCKLE_SOURCE_PSK;

    return (s->ss_c.len > 0 ? MUCKLE_SOURCE_CLASSICAL : 0U) | (s->ss_pq.len > 0 ? MUCKLE_SOURCE_POST_QUANTUM : 0U) |
           (muckle_qkd_keys_used(hs) != 0 ? MUCKLE_SOURCE_QKD : 0U) |
           (s->old_SecState.len > 0 ? MUCKLE_SOURCE_STATE : 0U) | (s->bound_PSK.len > 0 ? psk : 0U);
}

muckle_result muckle_handshake_check_read(const struct muckle_handshake *hs, const struct muckle_reader *body)
{
    if (muckle_read_all(body))
        return MUCKLE_OK;
    return muckle_fail(hs->err, MUCKLE_ERR_MALFORMED, "the peer's m%zu (%s) is malformed", hs->at + 1,
                       hs->mode->steps[hs->at].content->name);
}

/* The messages that share a traffic secret share its nonce counter. */
static muckle_result traffic_for(struct muckle_handshake *hs, const struct muckle_step *step,
                                 struct muckle_traffic **traffic)
{
    struct muckle_schedule *s = &hs->schedule;
    const struct muckle_key *secrets[][MUCKLE_RESPONDER + 1] = {
        [MUCKLE_UNDER_HS] = { &s->IHTS, &s->RHTS },
        [MUCKLE_UNDER_AHS] = { &s->IAHTS, &s->RAHTS },
    };

    *traffic = &hs->traffic[step->keys][step->sender];
    if ((*traffic)->context != NULL)
        return MUCKLE_OK;
    return muckle_traffic_start(*traffic, &s->prf, hs->suite[MUCKLE_TOPIC_AEAD], secrets[step->keys][step->sender]);
}

struct associated {
    char text[sizeof "Message 9"];
};

static struct associated associated_data(const struct muckle_handshake *hs)
{
    struct associated associated = { "Message " };

    associated.text[strlen(associated.text)] = (char)('1' + hs->at);
    return associated;
}

/* Whatever m3 carries in a mode, it starts with the first extensions that are encrypted. */
static bool has_extensions(const struct muckle_handshake *hs)
{
    return hs->at + 1 == 3;
}

static muckle_result write_message(struct muckle_handshake *hs, const struct muckle_step *step,
                                   struct muckle_bytes *message)
{
    MUCKLE_BUFFER body = { 0 };
    struct muckle_traffic *traffic;
    uint8_t header[MUCKLE_HEADER_LEN];
    size_t start = hs->outbox.len;
    bool sealed = step->keys != MUCKLE_IN_CLEAR;

    if (has_extensions(hs))
        MUCKLE_TRY(muckle_notes_write_m3(hs, &body));
    MUCKLE_TRY(step->content->write(hs, &body));
    MUCKLE_TRY(muckle_buffer_result(&body));

    muckle_header_write(header, (unsigned)hs->at + 1, body.len + (sealed ? MUCKLE_AEAD_TAG_LEN : 0));
    muckle_put(&hs->outbox, MUCKLE_ARRAY(header));
    if (sealed) {
        struct associated associated = associated_data(hs);
        MUCKLE_TRY(traffic_for(hs, step, &traffic));
        MUCKLE_TRY(muckle_seal(traffic, muckle_text(associated.text), muckle_buffer_bytes(&body), MUCKLE_NO_BYTES,
                               &hs->outbox));
    } else {
        muckle_put(&hs->outbox, muckle_buffer_bytes(&body));
    }
    MUCKLE_TRY(muckle_buffer_result(&hs->outbox));
    *message = muckle_bytes_at(hs->outbox.data + start, hs->outbox.len - start);
    return MUCKLE_OK;
}

static muckle_result open_message(struct muckle_handshake *hs, const struct muckle_step *step,
                                  struct muckle_bytes sealed, struct muckle_buffer *plain)
{
    struct associated associated = associated_data(hs);
    struct muckle_traffic *traffic;

    MUCKLE_TRY(traffic_for(hs, step, &traffic));
    muckle_result result = muckle_open(traffic, muckle_text(associated.text), sealed, plain);
    if (result != MUCKLE_ERR_AUTH)
        return result;
    return muckle_fail(hs->err, result, "authentication failed: m%zu from '%s' does not decrypt; %s", hs->at + 1,
                       hs->peer->name,
                       step->keys == MUCKLE_UNDER_AHS
                           ? "the responder lacks the private key of its certificate, or a message was changed"
                           : "the peer lacks the QKD key or the state, or a message was changed");
}

static muckle_result read_message(struct muckle_handshake *hs, const struct muckle_step *step,
                                  struct muckle_reader *flight, struct muckle_bytes *message)
{
    MUCKLE_BUFFER plain = { 0 };

    *message = muckle_read(flight, MUCKLE_HEADER_LEN + muckle_header_body_len(flight->next));
    struct muckle_reader body = muckle_reader_of(*message);
    muckle_read(&body, MUCKLE_HEADER_LEN);
    if (step->keys != MUCKLE_IN_CLEAR) {
        MUCKLE_TRY(open_message(hs, step, muckle_read(&body, body.left), &plain));
        body = muckle_reader_of(muckle_buffer_bytes(&plain));
    }
    if (has_extensions(hs))
        MUCKLE_TRY(muckle_notes_read_m3(hs, &body));
    return step->content->read(hs, &body);
}

static muckle_result take_step(struct muckle_handshake *hs, struct muckle_reader *flight)
{
    const struct muckle_step *step = &hs->mode->steps[hs->at];
    struct muckle_bytes message = { 0 };

    MUCKLE_TRY(step->sender == hs->role ? write_message(hs, step, &message) : read_message(hs, step, flight, &message));
    MUCKLE_TRY(muckle_transcript_add(&hs->schedule.transcript, message));
    hs->messages[hs->at++] = (muckle_message){ .content = step->content->name,
                                               .from_initiator = step->sender == MUCKLE_INITIATOR,
                                               .bytes = (uint32_t)message.len };
    return step->then == NULL ? MUCKLE_OK : step->then(&hs->schedule);
}

static muckle_result commit(struct muckle_handshake *hs)
{
    struct muckle_schedule *s = &hs->schedule;
    bool resumes = muckle_handshake_resumes(hs);
    struct muckle_key id;
    struct muckle_key_ids key_ids = { 0 };
    struct muckle_network_set networks = { 0 };
    MUCKLE_WIPED struct muckle_key seed = { 0 };

    MUCKLE_TRY(muckle_notes_verdict(hs));
    MUCKLE_TRY(muckle_qkd_keys_record(hs, &key_ids, &networks));
    /* With Muckle 1.0 there were no notes, in which to judge this. */
    if (muckle_continuity_afresh(&hs->continuity) && !hs->continuity.binds)
        hs->standing.afresh = !muckle_continuity_has_nothing_to_guard(hs);
    if (!resumes) {
        hs->standing.sources = muckle_handshake_sources(hs);
        hs->standing.networks = networks;
        hs->standing.time = hs->now;
    }
    /* The settings may have been replaced since m1. */
    MUCKLE_TRY(muckle_handshake_check_suite(hs));
    if (resumes)
        MUCKLE_TRY(muckle_peer_allows_resumption(hs->peer, hs->err));
    MUCKLE_TRY(muckle_peer_allows(hs->peer, &hs->standing, muckle_handshake_sources(hs), hs->err));
    MUCKLE_TRY(muckle_f(&s->prf, &id, muckle_key_bytes(&s->RMS), "stage id", MUCKLE_NO_BYTES));
    memcpy(hs->id, id.bytes, sizeof hs->id);
    if (!resumes)
        MUCKLE_TRY(muckle_seed(&s->prf, &seed, hs->role == MUCKLE_INITIATOR ? &s->SecState : &hs->continuity.U));

    struct muckle_commit outcome = {
        .peer = hs->peer,
        .key_ids = &key_ids,
        .SecState = &s->SecState,
        .continuity = &hs->continuity,
        .seed = &seed,
        .RMS = hs->leaves_no_ticket ? NULL : &s->RMS,
        .id = hs->id,
        .standing = &hs->standing,
    };
    MUCKLE_TRY(muckle_claim_commit(&hs->claim, &outcome, hs->err));
    /* All that a resumed stage leaves is the IDs of its QKD keys. */
    hs->need = resumes && key_ids.count == 0 ? MUCKLE_NEED_NOTHING : MUCKLE_NEED_SAVE;
    return MUCKLE_OK;
}

muckle_result muckle_handshake_work(struct muckle_handshake *hs, int64_t now)
{
    struct muckle_reader flight = muckle_reader_of(muckle_buffer_bytes(&hs->inbox));

    hs->now = now;
    MUCKLE_TRY(muckle_claim_check(&hs->claim, hs->err));
    /* A resumed stage ends with the certificate of its parent. */
    if (hs->at == 0 && hs->standing.chain.count > 0)
        MUCKLE_TRY(muckle_peer_verify(hs->peer, &hs->standing, now, &hs->other, hs->err));

    while (hs->at < hs->mode->count && (hs->mode->steps[hs->at].sender == hs->role || flight.left > 0))
        MUCKLE_TRY(take_step(hs, &flight));

    hs->m1 = (struct muckle_m1_fields){ 0 };
    muckle_buffer_drop(&hs->inbox, hs->inbox.len);
    hs->gathered = hs->gathered_len = 0;
    hs->need = MUCKLE_NEED_NOTHING;
    return hs->at == hs->mode->count ? commit(hs) : MUCKLE_OK;
}

void muckle_handshake_saved(struct muckle_handshake *hs)
{
    muckle_claim_saved(&hs->claim);
    hs->need = MUCKLE_NEED_NOTHING;
    if (hs->at == 0)
        muckle_handshake_state_settled(hs);
}

static muckle_result check_type(const struct muckle_handshake *hs, size_t number, unsigned type)
{
    if (type == number || type == MUCKLE_FRAME_ALERT)
        return MUCKLE_OK;
    if (number <= 2)
        return muckle_fail(hs->err, MUCKLE_ERR_MALFORMED,
                           "the other end does not speak the Muckle protocol (its first byte is 0x%02x); check the "
                           "address and port",
                           type);
    return muckle_fail(hs->err, MUCKLE_ERR_MALFORMED, "expected m%zu, but the peer sent a frame of type 0x%02x", number,
                       type);
}

/* Judges the type and the length as soon as each is there, so that garbage is refused before it is stored. */
static muckle_result gather_frame(struct muckle_handshake *hs, struct muckle_reader *input, struct muckle_bytes *frame)
{
    size_t start = hs->gathered_len, index = hs->at + hs->gathered;
    bool has_header = muckle_gather(&hs->inbox, start + MUCKLE_HEADER_LEN, input);

    MUCKLE_TRY(muckle_buffer_result(&hs->inbox));
    unsigned type = hs->inbox.data[start];
    MUCKLE_TRY(check_type(hs, index + 1, type));
    if (type != MUCKLE_FRAME_ALERT)
        hs->qkd.spent = MUCKLE_ALL_NETWORKS;
    if (!has_header)
        return MUCKLE_OK;

    size_t len = muckle_header_body_len(hs->inbox.data + start);
    size_t most = type == MUCKLE_FRAME_ALERT ? MUCKLE_ALERT_MAX : hs->mode->steps[index].content->max_len;
    if (len > most)
        return muckle_fail(hs->err, MUCKLE_ERR_LIMIT, "the peer announced a message of %zu bytes; the limit is %zu",
                           len, most);
    if (muckle_gather(&hs->inbox, start + MUCKLE_HEADER_LEN + len, input))
        *frame = muckle_bytes_at(hs->inbox.data + start, MUCKLE_HEADER_LEN + len);
    return muckle_buffer_result(&hs->inbox);
}

static muckle_result take_alert(struct muckle_handshake *hs, struct muckle_bytes frame, bool authenticated)
{
    struct muckle_bytes body = muckle_bytes_at(frame.data + MUCKLE_HEADER_LEN, frame.len - MUCKLE_HEADER_LEN);
    muckle_result code = muckle_alert_read(body, authenticated, hs->err);

    if (hs->role == MUCKLE_INITIATOR)
        muckle_qkd_keys_refused(hs, code, muckle_alert_network(body));
    return code;
}

muckle_result muckle_handshake_receive(struct muckle_handshake *hs, struct muckle_reader *input, bool authenticated)
{
    while (input->left > 0 && hs->need == MUCKLE_NEED_NOTHING) {
        struct muckle_bytes frame = { 0 };

        MUCKLE_TRY(gather_frame(hs, input, &frame));
        if (frame.len == 0)
            continue;
        if (frame.data[0] == MUCKLE_FRAME_ALERT)
            return take_alert(hs, frame, authenticated);
        hs->gathered_len += frame.len;
        size_t next = hs->at + ++hs->gathered;
        if (next == 1) {
            MUCKLE_TRY(muckle_m1_parse(hs, frame));
            hs->need = MUCKLE_NEED_STATE;
        } else if (next == hs->mode->count || hs->mode->steps[next].sender == hs->role) {
            hs->need = MUCKLE_NEED_WORK;
        }
    }
    return MUCKLE_OK;
}
