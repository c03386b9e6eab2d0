/* The MACs in m1 and m2, which prove a shared secret before any public-key work. */
#include "crypto/library.h"
#include "protocol/handshake.h"

muckle_result muckle_hello_mac(struct muckle_handshake *hs, enum muckle_hello_mac which, struct muckle_bytes before,
                               struct muckle_key *mac)
{
    static const char *const labels[] = {
        [MUCKLE_STATE_MAC] = "state mac",
        [MUCKLE_M1_PSK_MAC] = "i psk mac",
        [MUCKLE_M2_PSK_MAC] = "r psk mac",
        [MUCKLE_BINDER] = "qkd binder",
    };
    struct muckle_schedule *s = &hs->schedule;
    const struct muckle_key *secret = which == MUCKLE_STATE_MAC ? &s->old_SecState
                                      : which == MUCKLE_BINDER  ? &s->k_q
                                                                : &s->bound_PSK;
    MUCKLE_WIPED struct muckle_key key = { 0 };
    MUCKLE_BUFFER covered = { 0 };

    if (which == MUCKLE_BINDER) {
        muckle_put_sized(&covered, muckle_text(hs->sae_ids[MUCKLE_INITIATOR]), 1);
        muckle_put_sized(&covered, muckle_text(hs->sae_ids[MUCKLE_RESPONDER]), 1);
    } else if (which == MUCKLE_M2_PSK_MAC) {
        struct muckle_hash m1;
        MUCKLE_TRY(muckle_transcript_hash(&s->transcript, &m1));
        muckle_put(&covered, muckle_hash_bytes(&m1));
    }
    muckle_put(&covered, before);
    MUCKLE_TRY(muckle_buffer_result(&covered));
    MUCKLE_TRY(muckle_f(&s->prf, &key, muckle_key_bytes(secret), labels[which], MUCKLE_NO_BYTES));
    return muckle_mac(&s->prf, mac, muckle_key_bytes(&key), muckle_buffer_bytes(&covered));
}

muckle_result muckle_hello_mac_check(struct muckle_handshake *hs, enum muckle_hello_mac which, struct muckle_bytes body,
                                     struct muckle_bytes mac)
{
    MUCKLE_WIPED struct muckle_key right = { 0 };

    MUCKLE_TRY(muckle_hello_mac(hs, which, muckle_bytes_at(body.data, (size_t)(mac.data - body.data)), &right));
    if (muckle_equal(mac, muckle_key_bytes(&right)))
        return MUCKLE_OK;
    if (which == MUCKLE_BINDER)
        return muckle_fail(hs->err, MUCKLE_ERR_QKD_MISMATCH,
                           "QKD keys differ: '%s' does not hold the key that our KME gave for %s; check the two KMEs, "
                           "and that both ends name the same SAE IDs",
                           hs->peer->name, hs->qkd_key_id);
    if (which == MUCKLE_STATE_MAC)
        return muckle_fail(hs->err, MUCKLE_ERR_AUTH,
                           "authentication failed: m1 in the name of '%s' is forged or was changed", hs->peer->name);
    return muckle_fail(hs->err, MUCKLE_ERR_AUTH, "authentication failed: '%s' holds another %s, or m%zu was changed",
                       hs->peer->name, muckle_handshake_resumes(hs) ? "resumption secret" : "PSK", hs->at + 1);
}
