/* m1 and m2, which all modes share: the suite, the ephemeral KEMs, and which of the other sources go in. */
#include "crypto/library.h"
#include "protocol/handshake.h"

#define M1_FLAGS (MUCKLE_M1_QKD_OPTIONAL | MUCKLE_M1_MAY_START_AFRESH | MUCKLE_M1_RESUMES | MUCKLE_M1_LATER)
#define M2_FLAGS (MUCKLE_M2_QKD_USED | MUCKLE_M2_AFRESH)

static const size_t suite_widths[MUCKLE_SUITE_TOPICS] = {
    [MUCKLE_TOPIC_MODE] = 1,
    [MUCKLE_TOPIC_KEM] = 2,
    [MUCKLE_TOPIC_CLASSICAL_KEM] = 2,
    [MUCKLE_TOPIC_AEAD] = 1,
};

/* NULL for the classical half of a suite that has none. */
static const struct muckle_kem *ephemeral_kem(const struct muckle_handshake *hs, size_t half)
{
    return muckle_kem_by_id(hs->suite[half == MUCKLE_CLASSICAL ? MUCKLE_TOPIC_CLASSICAL_KEM : MUCKLE_TOPIC_KEM]);
}

static struct muckle_key *ephemeral_secret(struct muckle_handshake *hs, size_t half)
{
    return half == MUCKLE_CLASSICAL ? &hs->schedule.ss_c : &hs->schedule.ss_pq;
}

static bool has_psk(const struct muckle_handshake *hs)
{
    return hs->suite[MUCKLE_TOPIC_MODE] == MUCKLE_MODE_PSK;
}

static bool names_qkd_key(const struct muckle_handshake *hs)
{
    return hs->qkd.count > 0;
}

static struct muckle_bytes previous_stage(const struct muckle_handshake *hs)
{
    return hs->later ? MUCKLE_ARRAY(hs->previous) : MUCKLE_NO_BYTES;
}

static muckle_result put_nonce(struct muckle_buffer *body)
{
    uint8_t *nonce = muckle_buffer_grow(body, MUCKLE_NONCE_LEN);

    return nonce == NULL ? MUCKLE_ERR_MEMORY : muckle_random(nonce, MUCKLE_NONCE_LEN);
}

static muckle_result put_mac(struct muckle_handshake *hs, enum muckle_hello_mac which, struct muckle_buffer *body)
{
    struct muckle_key mac;

    MUCKLE_TRY(muckle_hello_mac(hs, which, muckle_buffer_bytes(body), &mac));
    muckle_put(body, muckle_key_bytes(&mac));
    return MUCKLE_OK;
}

static muckle_result put_binder(struct muckle_handshake *hs, struct muckle_buffer *body)
{
    struct muckle_key mac;

    MUCKLE_TRY(muckle_binder(hs, 0, muckle_buffer_bytes(body), &mac));
    muckle_put(body, muckle_key_bytes(&mac));
    return MUCKLE_OK;
}

static muckle_result m1_write(struct muckle_handshake *hs, struct muckle_buffer *body)
{
    MUCKLE_BUFFER extensions = { 0 };

    if (!muckle_handshake_resumes(hs)) {
        MUCKLE_TRY(muckle_continuity_name_states(hs));
        MUCKLE_TRY(muckle_continuity_write_m1(&hs->continuity, &hs->schedule.prf, &extensions));
    }
    muckle_mixing_write_m1(&hs->qkd, &extensions);
    MUCKLE_TRY(muckle_buffer_result(&extensions));
    muckle_put_int(body, MUCKLE_PROTOCOL_VERSION, 1);
    for (size_t topic = 0; topic < MUCKLE_SUITE_TOPICS; topic++)
        muckle_put_int(body, hs->suite[topic], suite_widths[topic]);
    muckle_put_int(body, hs->flags, 1);
    MUCKLE_TRY(put_nonce(body)); /* n_I */
    muckle_put_sized(body, muckle_text(hs->config->name), 1);
    muckle_put_sized(body, muckle_text(hs->purpose), 1);
    muckle_put(body, MUCKLE_ARRAY(hs->state_id));
    muckle_put(body, previous_stage(hs));
    muckle_put_sized(body, muckle_text(hs->qkd.named[0].id), 1);
    muckle_known_write(hs, body);
    for (size_t half = 0; half < MUCKLE_HALVES; half++) { /* pk_pq, pk_c */
        const struct muckle_kem *kem = ephemeral_kem(hs, half);
        if (kem != NULL)
            MUCKLE_TRY(muckle_kem_generate(&hs->ephemeral[half], kem));
        muckle_put_sized(body, kem != NULL ? muckle_kem_public(hs->ephemeral[half]) : MUCKLE_NO_BYTES, 2);
    }
    muckle_put_sized(body, muckle_buffer_bytes(&extensions), 2);

    MUCKLE_TRY(muckle_mixing_bind_m1(hs, body));
    if (!muckle_handshake_resumes(hs))
        MUCKLE_TRY(put_mac(hs, MUCKLE_STATE_MAC, body));
    if (has_psk(hs))
        MUCKLE_TRY(put_mac(hs, MUCKLE_M1_PSK_MAC, body));
    return names_qkd_key(hs) ? put_binder(hs, body) : MUCKLE_OK;
}

static muckle_result find_peer(struct muckle_handshake *hs, struct muckle_bytes name)
{
    if (hs->peer == NULL)
        return muckle_config_find(hs->config, name, &hs->peer, hs->err);
    if (!muckle_same_name(name, hs->peer->name))
        return muckle_fail(hs->err, MUCKLE_ERR_WRONG_PEER, "wrong peer: '%s' began a later stage as '%.*s'",
                           hs->peer->name, (int)name.len, (const char *)name.data);
    return MUCKLE_OK;
}

muckle_result muckle_handshake_check_suite(const struct muckle_handshake *hs)
{
    /* A resumed stage is judged by the mode of its parent. */
    for (enum muckle_topic topic = muckle_handshake_resumes(hs) ? MUCKLE_TOPIC_KEM : MUCKLE_TOPIC_MODE;
         topic < MUCKLE_SUITE_TOPICS; topic++) {
        if (muckle_choice_require(&hs->peer->allowed[topic], topic, hs->suite[topic], hs->err) != MUCKLE_OK)
            return muckle_fail_in(hs->err, MUCKLE_ERR_SUITE, "suite mismatch with '%s'", hs->peer->name);
    }
    return MUCKLE_OK;
}

muckle_result muckle_m1_parse(struct muckle_handshake *hs, struct muckle_bytes message)
{
    struct muckle_m1_fields *m1 = &hs->m1;
    struct muckle_reader r = muckle_reader_of(message);

    muckle_read(&r, MUCKLE_HEADER_LEN);
    m1->body = muckle_bytes_at(r.next, r.left);
    unsigned version = (unsigned)muckle_read_int(&r, 1);
    if (!r.failed && version != MUCKLE_PROTOCOL_VERSION)
        return muckle_fail(hs->err, MUCKLE_ERR_VERSION, "m1 has protocol version %u, but only %d is accepted", version,
                           MUCKLE_PROTOCOL_VERSION);
    for (size_t topic = 0; topic < MUCKLE_SUITE_TOPICS; topic++)
        hs->suite[topic] = (unsigned)muckle_read_int(&r, suite_widths[topic]);
    hs->flags = (unsigned)muckle_read_int(&r, 1);
    muckle_read(&r, MUCKLE_NONCE_LEN);
    struct muckle_bytes name = muckle_read_sized(&r, 1), purpose = muckle_read_sized(&r, 1);
    muckle_copy(hs->state_id, muckle_read(&r, sizeof hs->state_id));
    struct muckle_bytes previous = muckle_read(&r, hs->flags & MUCKLE_M1_LATER ? MUCKLE_STAGE_ID_LEN : 0);
    struct muckle_bytes key_id = muckle_read_sized(&r, 1);
    muckle_known_read(hs, &r);
    for (size_t half = 0; half < MUCKLE_HALVES; half++)
        m1->pk[half] = muckle_read_sized(&r, 2);
    struct muckle_bytes extensions = muckle_read_sized(&r, 2);
    bool seeds = muckle_continuity_read_m1(&hs->continuity, extensions, &r);
    muckle_mixing_read_m1(&hs->qkd, key_id, extensions, &r);
    if (muckle_handshake_resumes(hs))
        hs->continuity = (struct muckle_continuity){ 0 };
    m1->state_mac = muckle_read(&r, muckle_handshake_resumes(hs) ? 0 : MUCKLE_HASH_LEN);
    m1->psk_mac = muckle_read(&r, has_psk(hs) ? MUCKLE_HASH_LEN : 0);
    hs->qkd.named[0].binder = muckle_read(&r, key_id.len > 0 ? MUCKLE_HASH_LEN : 0);

    r.failed |= (hs->flags & ~(unsigned)M1_FLAGS) != 0 || (muckle_handshake_resumes(hs) && !has_psk(hs)) ||
                !muckle_is_name(name, MUCKLE_NAME_MAX) ||
                (purpose.len > 0 && !muckle_is_name(purpose, MUCKLE_PURPOSE_MAX)) ||
                (key_id.len == 0 && !(hs->flags & MUCKLE_M1_QKD_OPTIONAL));
    MUCKLE_TRY(muckle_handshake_check_read(hs, &r));
    MUCKLE_TRY(muckle_buffer_result(&hs->peer_knows));
    if (!seeds && !muckle_handshake_resumes(hs))
        return muckle_fail(hs->err, MUCKLE_ERR_VERSION, "m1 lacks the extension for seeding, which Muckle 1.0 sends");
    muckle_copy(hs->purpose, purpose);

    MUCKLE_TRY(find_peer(hs, name));
    if (!muckle_equal(previous, previous_stage(hs)))
        return muckle_fail(hs->err, MUCKLE_ERR_AUTH,
                           "authentication failed: m1 from '%s' belongs to another connection", hs->peer->name);
    MUCKLE_TRY(muckle_handshake_check_suite(hs));
    muckle_handshake_choose_mode(hs);
    return MUCKLE_OK;
}

/* By now muckle_m1_parse() and sources.c have checked all but the public keys. */
static muckle_result m1_read(struct muckle_handshake *hs, struct muckle_reader *body)
{
    muckle_read(body, body->left);
    MUCKLE_TRY(muckle_continuity_check_m1(hs));
    for (size_t half = 0; half < MUCKLE_HALVES; half++) {
        const struct muckle_kem *kem = ephemeral_kem(hs, half);
        if (kem != NULL)
            MUCKLE_TRY(muckle_kem_from_public(&hs->ephemeral[half], kem, hs->m1.pk[half], hs->err));
        else
            body->failed |= hs->m1.pk[half].len > 0;
    }
    return muckle_handshake_check_read(hs, body);
}

static muckle_result m2_write(struct muckle_handshake *hs, struct muckle_buffer *body)
{
    MUCKLE_BUFFER extensions = { 0 };
    bool afresh = muckle_continuity_afresh(&hs->continuity);

    muckle_put_int(body, (hs->schedule.k_q.len > 0 ? MUCKLE_M2_QKD_USED : 0U) | (afresh ? MUCKLE_M2_AFRESH : 0U), 1);
    MUCKLE_TRY(put_nonce(body));                          /* n_R */
    for (size_t half = 0; half < MUCKLE_HALVES; half++) { /* c_pq, c_c */
        const struct muckle_kem_key *pk = hs->ephemeral[half];
        muckle_put_int(body, pk != NULL ? pk->kem->ct_len : 0, 2);
        if (pk != NULL)
            MUCKLE_TRY(muckle_kem_encaps(pk, body, ephemeral_secret(hs, half), hs->err));
        muckle_kem_key_free(&hs->ephemeral[half]);
    }
    muckle_continuity_write_m2(&hs->continuity, &extensions);
    muckle_mixing_write_m2(hs, &extensions);
    MUCKLE_TRY(muckle_buffer_result(&extensions));
    muckle_put_sized(body, muckle_buffer_bytes(&extensions), 2);
    return has_psk(hs) ? put_mac(hs, MUCKLE_M2_PSK_MAC, body) : MUCKLE_OK;
}

static muckle_result m2_read(struct muckle_handshake *hs, struct muckle_reader *r)
{
    struct muckle_bytes body = muckle_bytes_at(r->next, r->left), ct[MUCKLE_HALVES];

    unsigned flags = (unsigned)muckle_read_int(r, 1);
    muckle_read(r, MUCKLE_NONCE_LEN);
    for (size_t half = 0; half < MUCKLE_HALVES; half++) {
        ct[half] = muckle_read_sized(r, 2);
        r->failed |= hs->ephemeral[half] == NULL && ct[half].len > 0;
    }
    struct muckle_bytes extensions = muckle_read_sized(r, 2);
    muckle_continuity_read_m2(&hs->continuity, flags & MUCKLE_M2_AFRESH, extensions, r);
    unsigned used_keys = (flags & MUCKLE_M2_QKD_USED) | muckle_mixing_read_m2(&hs->qkd, extensions, r);
    struct muckle_bytes psk_mac = muckle_read(r, has_psk(hs) ? MUCKLE_HASH_LEN : 0);
    r->failed |= (flags & ~(unsigned)M2_FLAGS) != 0 || ((flags & MUCKLE_M2_QKD_USED) && !names_qkd_key(hs)) ||
                 (muckle_handshake_resumes(hs) && ((flags & MUCKLE_M2_AFRESH) || hs->continuity.answered));
    MUCKLE_TRY(muckle_handshake_check_read(hs, r));

    if (has_psk(hs))
        MUCKLE_TRY(muckle_hello_mac_check(hs, MUCKLE_M2_PSK_MAC, body, psk_mac));
    MUCKLE_TRY(muckle_qkd_keys_follow_m2(hs, used_keys));
    if (!muckle_handshake_resumes(hs))
        MUCKLE_TRY(muckle_continuity_follow_m2(hs));
    for (size_t half = 0; half < MUCKLE_HALVES; half++) {
        if (hs->ephemeral[half] != NULL)
            MUCKLE_TRY(muckle_kem_decaps(hs->ephemeral[half], ct[half], ephemeral_secret(hs, half), hs->err));
        muckle_kem_key_free(&hs->ephemeral[half]);
    }
    return MUCKLE_OK;
}

const struct muckle_content muckle_m1 = { "ephemeral keys", MUCKLE_MESSAGE_MAX, m1_write, m1_read };
const struct muckle_content muckle_m2 = { "ephemeral ciphertexts", MUCKLE_MESSAGE_MAX, m2_write, m2_read };
