#include "protocol/peer.h"

#include "base/text.h"
#include "crypto/aead.h"
#include "crypto/library.h"
#include "protocol/config.h"

#define RESUMPTION_MAX (7 * 24 * 3600)

muckle_peer *muckle_peer_new(muckle_config *config, const char *name)
{
    muckle_peer *peer = muckle_alloc(sizeof *peer);

    if (peer == NULL)
        return NULL;
    peer->config = config;
    muckle_lower(peer->name, muckle_text(name));
    peer->allowed[MUCKLE_TOPIC_MODE] = (struct muckle_choice){ 1, { MUCKLE_MODE_KEM } };
    peer->allowed[MUCKLE_TOPIC_KEM] = (struct muckle_choice){ 1, { muckle_ml_kem_768.id } };
    peer->allowed[MUCKLE_TOPIC_CLASSICAL_KEM] = (struct muckle_choice){ 1, { muckle_x25519.id } };
    peer->allowed[MUCKLE_TOPIC_AEAD] = (struct muckle_choice){ 2, { MUCKLE_AES_256_GCM, MUCKLE_CHACHA20_POLY1305 } };
    peer->qkd = MUCKLE_REQUIRED;
    peer->continuity = MUCKLE_REQUIRED;
    peer->remember = true;
    return peer;
}

void muckle_peer_free(muckle_peer *peer)
{
    OPENSSL_free(peer->own_sae_id);
    muckle_buffer_free(&peer->psk);
    muckle_peer_trust_free(peer->trust);
    muckle_chain_free(&peer->known);
    muckle_release(peer, sizeof *peer);
}

static muckle_result choose(muckle_peer *peer, enum muckle_topic topic, const char *list, muckle_error *err)
{
    MUCKLE_TRY(muckle_config_changeable(peer->config, err));
    return list == NULL ? MUCKLE_OK : muckle_choice_parse(&peer->allowed[topic], topic, list, err);
}

muckle_result muckle_peer_set_modes(muckle_peer *peer, const char *modes, muckle_error *err)
{
    return choose(peer, MUCKLE_TOPIC_MODE, modes, err);
}

muckle_result muckle_peer_set_suite(muckle_peer *peer, const char *kems, const char *classical_kems, const char *aeads,
                                    muckle_error *err)
{
    MUCKLE_TRY(choose(peer, MUCKLE_TOPIC_KEM, kems, err));
    MUCKLE_TRY(choose(peer, MUCKLE_TOPIC_CLASSICAL_KEM, classical_kems, err));
    return choose(peer, MUCKLE_TOPIC_AEAD, aeads, err);
}

muckle_result muckle_peer_set_key_policy(muckle_peer *peer, const char *algorithms, bool hybrid_only, muckle_error *err)
{
    MUCKLE_TRY(choose(peer, MUCKLE_TOPIC_LONG_TERM_KEY, algorithms, err));
    peer->hybrid_only = hybrid_only;
    return MUCKLE_OK;
}

static bool is_sae_id(const char *id)
{
    return id != NULL && id[0] != '\0' && strlen(id) <= MUCKLE_SAE_ID_MAX;
}

static muckle_result keep_sae_ids(muckle_peer *peer, struct muckle_bytes own, struct muckle_bytes other)
{
    char *both = muckle_alloc(own.len + 1 + other.len + 1);

    if (both == NULL)
        return MUCKLE_ERR_MEMORY;
    OPENSSL_free(peer->own_sae_id);
    muckle_copy(peer->own_sae_id = both, own);
    muckle_copy(peer->peer_sae_id = both + own.len + 1, other);
    return MUCKLE_OK;
}

muckle_result muckle_peer_set_qkd(muckle_peer *peer, muckle_policy policy, const char *own_sae_id,
                                  const char *peer_sae_id, muckle_error *err)
{
    MUCKLE_TRY(muckle_config_changeable(peer->config, err));
    if (policy == MUCKLE_REQUIRED || policy == MUCKLE_PREFERRED) {
        if (!is_sae_id(own_sae_id) || !is_sae_id(peer_sae_id))
            return muckle_fail(err, MUCKLE_ERR_CONFIG, "QKD takes our SAE ID and the peer's, of 1 to %d bytes each",
                               MUCKLE_SAE_ID_MAX);
        MUCKLE_TRY(muckle_explain(err, keep_sae_ids(peer, muckle_text(own_sae_id), muckle_text(peer_sae_id))));
    } else if (policy != MUCKLE_OFF) {
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "the QKD policy is required, preferred or off");
    }
    peer->qkd = policy;
    return MUCKLE_OK;
}

muckle_result muckle_peer_set_continuity(muckle_peer *peer, muckle_policy policy, muckle_error *err)
{
    MUCKLE_TRY(muckle_config_changeable(peer->config, err));
    if (policy != MUCKLE_REQUIRED && policy != MUCKLE_PREFERRED)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "the continuity policy is required or preferred");
    peer->continuity = policy;
    return MUCKLE_OK;
}

muckle_result muckle_peer_set_psk(muckle_peer *peer, const void *psk, size_t len, muckle_error *err)
{
    MUCKLE_PRF prf = { 0 };
    struct muckle_key id;

    MUCKLE_TRY(muckle_config_changeable(peer->config, err));
    if (psk == NULL || len < MUCKLE_PSK_MIN || len > MUCKLE_PSK_MAX)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "the PSK has %zu bytes; it takes %d to %d random ones",
                           psk == NULL ? 0 : len, MUCKLE_PSK_MIN, MUCKLE_PSK_MAX);
    if (muckle_all_zero(muckle_bytes_at(psk, len)))
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "the PSK is all zeros; it takes random bytes");
    MUCKLE_TRY(muckle_explain(err, muckle_f(&prf, &id, muckle_bytes_at(psk, len), "psk id", MUCKLE_NO_BYTES)));
    muckle_copy(peer->psk_id.bytes, muckle_key_bytes(&id));
    muckle_buffer_free(&peer->psk);
    muckle_put(&peer->psk, muckle_bytes_at(psk, len));
    return muckle_explain(err, muckle_buffer_result(&peer->psk));
}

muckle_result muckle_peer_add_roots(muckle_peer *peer, const void *roots, size_t len, muckle_error *err)
{
    MUCKLE_TRY(muckle_config_changeable(peer->config, err));
    return muckle_peer_trust_add_roots(&peer->trust, muckle_bytes_at(roots, len), err);
}

muckle_result muckle_peer_add_crls(muckle_peer *peer, const void *crls, size_t len, muckle_error *err)
{
    MUCKLE_TRY(muckle_config_changeable(peer->config, err));
    return muckle_peer_trust_add_crls(&peer->trust, muckle_bytes_at(crls, len), err);
}

muckle_result muckle_peer_allow_missing_crls(muckle_peer *peer, muckle_error *err)
{
    MUCKLE_TRY(muckle_config_changeable(peer->config, err));
    return muckle_peer_trust_allow_missing_crls(&peer->trust, err);
}

muckle_result muckle_peer_add_certificates(muckle_peer *peer, const void *certificates, size_t len, muckle_error *err)
{
    MUCKLE_CHAIN more = { 0 };

    MUCKLE_TRY(muckle_config_changeable(peer->config, err));
    MUCKLE_TRY(muckle_chain_load(&more, muckle_bytes_at(certificates, len), err));
    for (size_t i = 0; i < more.count; i++) {
        if (muckle_chain_find(&peer->known, muckle_hash_bytes(&more.certs[i]->digest)) == NULL &&
            muckle_chain_add(&peer->known, more.certs[i]) != MUCKLE_OK)
            return muckle_fail(err, MUCKLE_ERR_LIMIT, "peer '%s' has more than %d known certificates; remove old ones",
                               peer->name, MUCKLE_CHAIN_MAX);
    }
    return MUCKLE_OK;
}

muckle_result muckle_peer_set_remember(muckle_peer *peer, bool remember, muckle_error *err)
{
    MUCKLE_TRY(muckle_config_changeable(peer->config, err));
    peer->remember = remember;
    return MUCKLE_OK;
}

muckle_result muckle_peer_set_resumption(muckle_peer *peer, uint32_t seconds, muckle_error *err)
{
    MUCKLE_TRY(muckle_config_changeable(peer->config, err));
    if (seconds > RESUMPTION_MAX)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "a stage can be resumed for %d s, a week, at most", RESUMPTION_MAX);
    peer->resumption = seconds;
    return MUCKLE_OK;
}

muckle_result muckle_peer_check(const muckle_peer *peer, muckle_error *err)
{
    const struct muckle_choice *modes = &peer->allowed[MUCKLE_TOPIC_MODE];

    if (peer->qkd != MUCKLE_OFF && peer->own_sae_id == NULL)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "peer '%s' has no SAE IDs; set them, or turn QKD off", peer->name);
    for (const unsigned *mode = modes->ids; mode < modes->ids + modes->count; mode++) {
        if (*mode == MUCKLE_MODE_PSK) {
            if (peer->psk.len == 0)
                return muckle_fail(err, MUCKLE_ERR_CONFIG, "peer '%s' has mode psk, but no PSK; set one", peer->name);
        } else if (peer->config->identities[*mode] == NULL) {
            return muckle_fail(
                err, MUCKLE_ERR_CONFIG, "peer '%s' has mode %s, but this node has no certificate for %s keys; add one",
                peer->name, muckle_choice_name(MUCKLE_TOPIC_MODE, *mode), *mode == MUCKLE_MODE_KEM ? "KEM" : "signing");
        } else if (!muckle_peer_trust_has_roots(peer->trust) && !muckle_trust_has_roots(peer->config->trust)) {
            return muckle_fail(err, MUCKLE_ERR_CONFIG, "no root is trusted, so peer '%s' cannot be verified; add one",
                               peer->name);
        }
    }
    return MUCKLE_OK;
}
