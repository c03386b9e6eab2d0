#include "protocol/config.h"

#include "base/text.h"
#include "crypto/library.h"
#include "protocol/standing.h"

#define PEERS_MAX 65536

muckle_result muckle_name_check(const char *name, muckle_error *err)
{
    if (name != NULL && muckle_is_name(muckle_text(name), MUCKLE_NAME_MAX))
        return MUCKLE_OK;
    return muckle_fail(
        err, MUCKLE_ERR_CONFIG,
        "'%.80s' is not a valid node name; use 1 to %d letters, digits, '.', '-' or '_', first a letter or digit",
        name != NULL ? name : "", MUCKLE_NAME_MAX);
}

muckle_result muckle_config_new(muckle_config **config, const char *name, muckle_error *err)
{
    *config = NULL;
    MUCKLE_TRY(muckle_name_check(name, err));
    MUCKLE_TRY(muckle_openssl_check(err));
    if (muckle_algorithms() == NULL)
        return muckle_fail(err, MUCKLE_ERR_INTERNAL, "OpenSSL lacks SHA-384 or AES-GCM; check its providers");

    muckle_config *made = muckle_alloc(sizeof *made);
    if (made == NULL || muckle_trust_new(&made->trust) != MUCKLE_OK) {
        muckle_release(made, sizeof *made);
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    }
    atomic_init(&made->holders, 1);
    muckle_lower(made->name, muckle_text(name));
    *config = made;
    return MUCKLE_OK;
}

muckle_config *muckle_config_hold(muckle_config *config)
{
    atomic_fetch_add(&config->holders, 1);
    return config;
}

void muckle_config_free(muckle_config *config)
{
    if (config == NULL || atomic_fetch_sub(&config->holders, 1) != 1)
        return;
    for (size_t i = 0; i < config->peer_count; i++)
        muckle_peer_free(config->peers[i]);
    for (size_t i = 0; i < MUCKLE_COUNT(config->identities); i++)
        muckle_identity_free(&config->identities[i]);
    muckle_trust_free(&config->trust);
    OPENSSL_free(config->peers);
    muckle_release(config, sizeof *config);
}

muckle_result muckle_config_changeable(const muckle_config *config, muckle_error *err)
{
    if (atomic_load(&config->in_use))
        return muckle_fail(err, MUCKLE_ERR_USAGE, "a connection has used this configuration; make a new one");
    return MUCKLE_OK;
}

muckle_result muckle_config_add_identity(muckle_config *config, const void *chain, size_t chain_len, const void *keys,
                                         size_t keys_len, muckle_error *err)
{
    MUCKLE_IDENTITY *identity = NULL;

    MUCKLE_TRY(muckle_config_changeable(config, err));
    MUCKLE_TRY(muckle_identity_load(&identity, config->name, muckle_bytes_at(chain, chain_len),
                                    muckle_bytes_at(keys, keys_len), err));
    unsigned mode = muckle_mode_of(&identity->keys);
    if (config->identities[mode] != NULL)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "there is a certificate for mode %s already; give one for each mode",
                           muckle_choice_name(MUCKLE_TOPIC_MODE, mode));
    config->identities[mode] = identity;
    identity = NULL;
    return MUCKLE_OK;
}

muckle_result muckle_config_add_roots(muckle_config *config, const void *roots, size_t len, muckle_error *err)
{
    MUCKLE_TRY(muckle_config_changeable(config, err));
    return muckle_trust_add_roots(config->trust, muckle_bytes_at(roots, len), err);
}

muckle_result muckle_config_add_crls(muckle_config *config, const void *crls, size_t len, muckle_error *err)
{
    MUCKLE_TRY(muckle_config_changeable(config, err));
    return muckle_trust_add_crls(config->trust, muckle_bytes_at(crls, len), err);
}

muckle_result muckle_config_allow_missing_crls(muckle_config *config, muckle_error *err)
{
    MUCKLE_TRY(muckle_config_changeable(config, err));
    muckle_trust_allow_missing_crls(config->trust);
    return MUCKLE_OK;
}

/* Says whether the peer is there, and gives its place or the place where it belongs. */
static bool locate(const muckle_config *config, struct muckle_bytes name, size_t *at)
{
    char wanted[MUCKLE_NAME_MAX + 1];
    size_t low = 0, high = config->peer_count;

    muckle_lower(wanted, name);
    while (low < high) {
        size_t middle = low + (high - low) / 2;
        if (strcmp(config->peers[middle]->name, wanted) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    *at = low;
    return low < config->peer_count && strcmp(config->peers[low]->name, wanted) == 0;
}

muckle_result muckle_config_find(const muckle_config *config, struct muckle_bytes name, const muckle_peer **peer,
                                 muckle_error *err)
{
    size_t at;

    if (!locate(config, name, &at))
        return muckle_fail(err, MUCKLE_ERR_UNKNOWN_PEER, "unknown peer: '%.*s' is not among the peers of '%s'",
                           (int)name.len, (const char *)name.data, config->name);
    *peer = config->peers[at];
    return MUCKLE_OK;
}

static bool make_room(muckle_config *config)
{
    if (config->peer_count < config->peer_capacity)
        return true;

    size_t capacity = 2 * config->peer_capacity + 4;
    muckle_peer **peers = OPENSSL_realloc(config->peers, capacity * sizeof(muckle_peer *));
    if (peers == NULL)
        return false;
    config->peers = peers;
    config->peer_capacity = capacity;
    return true;
}

muckle_result muckle_config_add_peer(muckle_config *config, const char *name, muckle_peer **peer, muckle_error *err)
{
    size_t at;

    *peer = NULL;
    MUCKLE_TRY(muckle_config_changeable(config, err));
    MUCKLE_TRY(muckle_name_check(name, err));
    if (muckle_same_name(muckle_text(name), config->name))
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "peer '%s' has this node's own name; rename one of them", name);
    if (locate(config, muckle_text(name), &at))
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "peer '%s' is there twice; remove one", name);
    if (config->peer_count == PEERS_MAX)
        return muckle_fail(err, MUCKLE_ERR_LIMIT, "a node has at most %d peers", PEERS_MAX);
    if (!make_room(config) || (*peer = muckle_peer_new(config, name)) == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    memmove(config->peers + at + 1, config->peers + at, (config->peer_count++ - at) * sizeof(muckle_peer *));
    config->peers[at] = *peer;
    return MUCKLE_OK;
}

muckle_result muckle_config_check(const muckle_config *config, muckle_error *err)
{
    for (size_t i = 0; i < config->peer_count; i++)
        MUCKLE_TRY(muckle_peer_check(config->peers[i], err));
    return muckle_trust_check(config->trust, err);
}

muckle_result muckle_config_use(muckle_config *config, muckle_error *err)
{
    if (!atomic_load(&config->in_use)) {
        MUCKLE_TRY(muckle_config_check(config, err));
        atomic_store(&config->in_use, true);
    }
    return MUCKLE_OK;
}

muckle_result muckle_config_follows(muckle_config *config, const char *old_name, muckle_error *err)
{
    MUCKLE_TRY(muckle_config_use(config, err));
    if (strcmp(config->name, old_name) != 0)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "this node's name has changed");
    return MUCKLE_OK;
}
