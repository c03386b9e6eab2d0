/* The MACs in m1 and m2, which prove a shared secret before any public-key work. */
#include "crypto/library.h"
#include "protocol/handshake.h"

/* MAC(F(secret, label, ""), covered || before) */
static muckle_result mac_under(struct muckle_schedule *s, const struct muckle_key *secret, const char *label,
                               struct muckle_buffer *covered, struct muckle_bytes before, struct muckle_key *mac)
{
    MUCKLE_WIPED struct muckle_key key = { 0 };

    muckle_put(covered, before);
    MUCKLE_TRY(muckle_buffer_result(covered));
    MUCKLE_TRY(muckle_f(&s->prf, &key, muckle_key_bytes(secret), label, MUCKLE_NO_BYTES));
    return muckle_mac(&s->prf, mac, muckle_key_bytes(&key), muckle_buffer_bytes(covered));
}

static struct muckle_bytes before_mac(struct muckle_bytes body, struct muckle_bytes mac)
{
    return muckle_bytes_at(body.data, (size_t)(mac.data - body.data));
}

muckle_result muckle_hello_mac(struct muckle_handshake *hs, enum muckle_hello_mac which, struct muckle_bytes before,
                               struct muckle_key *mac)
{
    static const char *const labels[] = {
        [MUCKLE_STATE_MAC] = "state mac",
        [MUCKLE_M1_PSK_MAC] = "i psk mac",
        [MUCKLE_M2_PSK_MAC] = "r psk mac",
    };
    struct muckle_schedule *s = &hs->schedule;
    MUCKLE_BUFFER covered = { 0 };

    if (which == MUCKLE_M2_PSK_MAC) {
        struct muckle_hash m1;
        MUCKLE_TRY(muckle_transcript_hash(&s->transcript, &m1));
        muckle_put(&covered, muckle_hash_bytes(&m1));
    }
    return mac_under(s, which == MUCKLE_STATE_MAC ? &s->old_SecState : &s->bound_PSK, labels[which], &covered, before,
                     mac);
}

muckle_result muckle_hello_mac_check(struct muckle_handshake *hs, enum muckle_hello_mac which, struct muckle_bytes body,
                                     struct muckle_bytes mac)
{
    MUCKLE_WIPED struct muckle_key right = { 0 };

    MUCKLE_TRY(muckle_hello_mac(hs, which, before_mac(body, mac), &right));
    if (muckle_equal(mac, muckle_key_bytes(&right)))
        return MUCKLE_OK;
    if (which == MUCKLE_STATE_MAC)
        return muckle_fail(hs->err, MUCKLE_ERR_AUTH,
                           "authentication failed: m1 in the name of '%s' is forged or was changed", hs->peer->name);
    return muckle_fail(hs->err, MUCKLE_ERR_AUTH, "authentication failed: '%s' holds another %s, or m%zu was changed",
                       hs->peer->name, muckle_handshake_resumes(hs) ? "resumption secret" : "PSK", hs->at + 1);
}

muckle_result muckle_binder(struct muckle_handshake *hs, size_t index, struct muckle_bytes before,
                            struct muckle_key *mac)
{
    const muckle_qkd_network *network = hs->qkd.named[index].network;
    bool initiator = hs->role == MUCKLE_INITIATOR;
    MUCKLE_BUFFER covered = { 0 };

    muckle_put_sized(&covered, muckle_text(initiator ? network->own_sae_id : network->peer_sae_id), 1);
    muckle_put_sized(&covered, muckle_text(initiator ? network->peer_sae_id : network->own_sae_id), 1);
    return mac_under(&hs->schedule, muckle_schedule_k_q(&hs->schedule, index), "qkd binder", &covered, before, mac);
}

muckle_result muckle_binder_check(struct muckle_handshake *hs, size_t index)
{
    const struct muckle_named_key *key = &hs->qkd.named[index];
    MUCKLE_WIPED struct muckle_key right = { 0 };

    MUCKLE_TRY(muckle_binder(hs, index, before_mac(hs->m1.body, key->binder), &right));
    if (muckle_equal(key->binder, muckle_key_bytes(&right)))
        return MUCKLE_OK;
    return muckle_fail(hs->err, MUCKLE_ERR_QKD_MISMATCH,
                       "QKD keys differ: '%s' does not hold the key that our KME gave for %s; check the two KMEs, and "
                       "that both ends name the same SAE IDs",
                       hs->peer->name, key->id);
}
