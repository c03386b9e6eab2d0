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
    OPENSSL_free(peer->networks);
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

static muckle_result check_network(const muckle_qkd_network *networks, size_t index, size_t count, muckle_error *err)
{
    const char *name = networks[index].name;

    if (!is_sae_id(networks[index].own_sae_id) || !is_sae_id(networks[index].peer_sae_id))
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "QKD needs our SAE ID and the peer's, of 1 to %d bytes each",
                           MUCKLE_SAE_ID_MAX);
    if (name == NULL || !(muckle_is_name(muckle_text(name), MUCKLE_NAME_MAX) || (count == 1 && name[0] == '\0')))
        return muckle_fail(err, MUCKLE_ERR_CONFIG,
                           "the name of a QKD network has 1 to %d letters, digits, '.', '-' or '_'", MUCKLE_NAME_MAX);
    for (size_t i = 0; i < index; i++)
        if (muckle_same_name(muckle_text(name), networks[i].name))
            return muckle_fail(err, MUCKLE_ERR_CONFIG, "QKD network '%s' is named twice", name);
    return MUCKLE_OK;
}

static muckle_result tag_network(uint32_t *tag, struct muckle_bytes name)
{
    char lower[MUCKLE_NAME_MAX + 1];
    struct muckle_hash hash;

    muckle_lower(lower, name);
    MUCKLE_TRY(muckle_digest(&hash, muckle_text(lower)));
    struct muckle_reader start = muckle_reader_of(muckle_hash_bytes(&hash));
    *tag = (uint32_t)muckle_read_int(&start, sizeof *tag) | 1;
    return MUCKLE_OK;
}

bool muckle_network_set_has(const struct muckle_network_set *set, const char *name)
{
    uint32_t tag = 0;

    if (!muckle_is_name(muckle_text(name), MUCKLE_NAME_MAX) || tag_network(&tag, muckle_text(name)) != MUCKLE_OK)
        return false;
    for (size_t i = 0; i < MUCKLE_COUNT(set->tags); i++)
        if (set->tags[i] == tag)
            return true;
    return false;
}

static muckle_result keep_networks(muckle_peer *peer, const muckle_qkd_network *networks, size_t count)
{
    struct muckle_network_set set = { 0 };
    size_t size = count * sizeof *networks;

    for (size_t i = 0; i < count; i++) {
        size += strlen(networks[i].name) + strlen(networks[i].own_sae_id) + strlen(networks[i].peer_sae_id) + 3;
        if (count > 1)
            MUCKLE_TRY(tag_network(&set.tags[i], muckle_text(networks[i].name)));
    }
    muckle_qkd_network *kept = muckle_alloc(size);
    if (kept == NULL)
        return MUCKLE_ERR_MEMORY;
    char *text = (char *)(kept + count);
    for (size_t i = 0; i < count; i++) {
        char *name = muckle_pack_text(&text, networks[i].name);
        muckle_lower(name, muckle_text(name));
        kept[i].name = name;
        kept[i].own_sae_id = muckle_pack_text(&text, networks[i].own_sae_id);
        kept[i].peer_sae_id = muckle_pack_text(&text, networks[i].peer_sae_id);
    }
    OPENSSL_free(peer->networks);
    peer->networks = kept;
    peer->network_count = count;
    peer->network_set = set;
    return MUCKLE_OK;
}

muckle_result muckle_peer_set_qkd_networks(muckle_peer *peer, muckle_policy policy, const muckle_qkd_network *networks,
                                           size_t count, muckle_error *err)
{
    MUCKLE_TRY(muckle_config_changeable(peer->config, err));
    if (policy == MUCKLE_REQUIRED || policy == MUCKLE_PREFERRED) {
        if (networks == NULL || count == 0 || count > MUCKLE_QKD_NETWORKS_MAX)
            return muckle_fail(err, MUCKLE_ERR_CONFIG, "a peer has 1 to %d QKD networks", MUCKLE_QKD_NETWORKS_MAX);
        for (size_t i = 0; i < count; i++)
            MUCKLE_TRY(check_network(networks, i, count, err));
        MUCKLE_TRY(muckle_explain(err, keep_networks(peer, networks, count)));
    } else if (policy != MUCKLE_OFF) {
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "the QKD policy is required, preferred or off");
    }
    peer->qkd = policy;
    return MUCKLE_OK;
}

muckle_result muckle_peer_set_qkd(muckle_peer *peer, muckle_policy policy, const char *own_sae_id,
                                  const char *peer_sae_id, muckle_error *err)
{
    return muckle_peer_set_qkd_networks(peer, policy, &(muckle_qkd_network){ "", own_sae_id, peer_sae_id }, 1, err);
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
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "the PSK has %zu bytes; it needs %d to %d random bytes",
                           psk == NULL ? 0 : len, MUCKLE_PSK_MIN, MUCKLE_PSK_MAX);
    if (muckle_all_zero(muckle_bytes_at(psk, len)))
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "the PSK is all zeros; it needs random bytes");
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

    if (peer->qkd != MUCKLE_OFF && peer->network_count == 0)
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
