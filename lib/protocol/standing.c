#include "protocol/standing.h"

#include "crypto/library.h"
#include "protocol/config.h"

void muckle_standing_copy(struct muckle_standing *to, const struct muckle_standing *from)
{
    struct muckle_chain old = to->chain;

    *to = *from;
    to->chain = old;
    muckle_chain_copy(&to->chain, &from->chain);
}

const char *muckle_long_term_algorithm(const struct muckle_keys *keys)
{
    return muckle_mode_of(keys) == MUCKLE_MODE_KEM ? keys->kem[MUCKLE_POST_QUANTUM]->kem->name
                                                   : keys->sig[MUCKLE_POST_QUANTUM]->sig->name;
}

muckle_result muckle_peer_allows_mode(const muckle_peer *peer, const struct muckle_standing *standing,
                                      muckle_error *err)
{
    MUCKLE_TRY(muckle_choice_require(&peer->allowed[MUCKLE_TOPIC_MODE], MUCKLE_TOPIC_MODE, standing->mode, err));
    if (standing->mode == MUCKLE_MODE_PSK &&
        !muckle_equal(muckle_hash_bytes(&standing->psk_id), muckle_hash_bytes(&peer->psk_id)))
        return muckle_fail(err, MUCKLE_ERR_AUTH, "the PSK for '%s' has changed since the stage began", peer->name);
    return MUCKLE_OK;
}

muckle_result muckle_peer_allows_resumption(const muckle_peer *peer, muckle_error *err)
{
    if (peer->resumption == 0)
        return muckle_fail(err, MUCKLE_ERR_RESUMPTION, "cannot resume: resumption is off for '%s'", peer->name);
    return MUCKLE_OK;
}

/* A stage of a peer with one network keeps no name, and a network need not have one. Those two cannot be compared. */
static muckle_result check_networks(const muckle_peer *peer, const struct muckle_network_set *mixed, muckle_error *err)
{
    if (peer->network_count == 1 && (mixed->tags[0] == 0 || peer->networks->name[0] == '\0'))
        return MUCKLE_OK;
    for (size_t i = 0; i < peer->network_count; i++) {
        if (!muckle_network_set_has(mixed, peer->networks[i].name))
            return muckle_fail(err, MUCKLE_ERR_QKD_POLICY,
                               "QKD network '%s' is required for '%s', but the stage has no key from it",
                               peer->networks[i].name, peer->name);
    }
    return MUCKLE_OK;
}

muckle_result muckle_peer_allows(const muckle_peer *peer, const struct muckle_standing *standing, unsigned own_sources,
                                 muckle_error *err)
{
    MUCKLE_TRY(muckle_peer_allows_mode(peer, standing, err));
    if (peer->qkd == MUCKLE_REQUIRED && !((standing->sources | own_sources) & MUCKLE_SOURCE_QKD))
        return muckle_fail(err, MUCKLE_ERR_QKD_POLICY, "QKD is required for '%s', but the stage has no QKD key",
                           peer->name);
    if (peer->qkd == MUCKLE_REQUIRED)
        MUCKLE_TRY(check_networks(peer, &standing->networks, err));
    if (peer->continuity == MUCKLE_REQUIRED && standing->afresh)
        return muckle_fail(err, MUCKLE_ERR_CONTINUITY,
                           "continuity is required for '%s', but the stage started without the saved state",
                           peer->name);
    return MUCKLE_OK;
}

static muckle_result check_keys(const muckle_peer *peer, unsigned mode, const struct muckle_identity *identity,
                                muckle_error *err)
{
    const struct muckle_choice *allowed = &peer->allowed[MUCKLE_TOPIC_LONG_TERM_KEY];
    const struct muckle_identity *own = peer->config->identities[mode];
    const char *algorithm = muckle_long_term_algorithm(&identity->keys);
    unsigned id = 0;

    /* A certificate may carry several names, ours and the peer's among them. */
    if (own != NULL && muckle_chain_find(&own->chain, muckle_hash_bytes(&identity->chain.certs[0]->digest)) != NULL)
        return muckle_fail(err, MUCKLE_ERR_WRONG_PEER, "'%s' sent this node's own certificate", peer->name);
    if (muckle_mode_of(&identity->keys) != mode)
        return muckle_fail(err, MUCKLE_ERR_CERTIFICATE,
                           "the certificate of '%s' has an %s key, which cannot be used in mode %s", peer->name,
                           algorithm, muckle_choice_name(MUCKLE_TOPIC_MODE, mode));
    if (peer->hybrid_only && !muckle_is_hybrid(&identity->keys))
        return muckle_fail(err, MUCKLE_ERR_SUITE,
                           "the certificate has no classical key; only hybrid ones are accepted");
    if (allowed->count == 0)
        return MUCKLE_OK;
    muckle_choice_find(MUCKLE_TOPIC_LONG_TERM_KEY, muckle_text(algorithm), &id);
    return muckle_choice_require(allowed, MUCKLE_TOPIC_LONG_TERM_KEY, id, err);
}

muckle_result muckle_peer_verify(const muckle_peer *peer, const struct muckle_standing *standing, int64_t now,
                                 struct muckle_identity **identity, muckle_error *err)
{
    MUCKLE_TRY(
        muckle_peer_trust_verify(peer->trust, peer->config->trust, &standing->chain, peer->name, now, identity, err));
    return check_keys(peer, standing->mode, *identity, err);
}

muckle_result muckle_peer_recheck(const muckle_peer *peer, const struct muckle_standing *standing, int64_t now,
                                  muckle_error *err)
{
    MUCKLE_IDENTITY *identity = NULL;

    if (standing->mode != 0)
        MUCKLE_TRY(muckle_peer_allows_mode(peer, standing, err));
    return standing->chain.count == 0 ? MUCKLE_OK : muckle_peer_verify(peer, standing, now, &identity, err);
}

muckle_result muckle_peer_still_accepts(const muckle_peer *peer, const struct muckle_standing *standing,
                                        unsigned own_sources, int64_t now, muckle_error *err)
{
    MUCKLE_TRY(muckle_peer_allows(peer, standing, own_sources, err));
    return muckle_peer_recheck(peer, standing, now, err);
}
