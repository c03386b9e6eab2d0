#include "config/load.h"

#include "config/crl_files.h"
#include "config/psk_file.h"
#include "pki/pem.h"
#include "protocol/peer.h"
#include "util/file.h"
#include "util/passphrase.h"

#define AT(record, setting, call) MUCKLE_TRY(muckle_ini_at(&s->ini, &(record)->head, (setting), (call), err))

typedef muckle_result add_fn(void *to, const void *content, size_t len, muckle_error *err);

static muckle_result add_roots(void *config, const void *content, size_t len, muckle_error *err)
{
    return muckle_config_add_roots(config, content, len, err);
}

static muckle_result add_crls(void *config, const void *content, size_t len, muckle_error *err)
{
    return muckle_config_add_crls(config, content, len, err);
}

static muckle_result add_peer_roots(void *peer, const void *content, size_t len, muckle_error *err)
{
    return muckle_peer_add_roots(peer, content, len, err);
}

static muckle_result add_peer_crls(void *peer, const void *content, size_t len, muckle_error *err)
{
    return muckle_peer_add_crls(peer, content, len, err);
}

static muckle_result add_known(void *peer, const void *content, size_t len, muckle_error *err)
{
    return muckle_peer_add_certificates(peer, content, len, err);
}

static muckle_result add_files(void *to, add_fn *add, const char *what, struct muckle_texts paths, muckle_error *err)
{
    for (size_t i = 0; i < paths.count; i++) {
        MUCKLE_BUFFER file = { 0 };
        MUCKLE_TRY(muckle_file_read(&file, what, paths.items[i], MUCKLE_CREDENTIAL_FILE_MAX, MUCKLE_READ_PEM, err));
        muckle_result result = add(to, file.data, file.len, err);
        if (result != MUCKLE_OK)
            return muckle_fail_in(err, result, "%s", paths.items[i]);
    }
    return MUCKLE_OK;
}

muckle_result muckle_read_own_file(struct muckle_buffer *file, const struct muckle_node_settings *node,
                                   const char *what, const char *path, unsigned flags, muckle_error *err)
{
    MUCKLE_BUFFER passphrase = { 0 };

    MUCKLE_TRY(muckle_file_read(file, what, path, MUCKLE_CREDENTIAL_FILE_MAX, MUCKLE_READ_PEM | flags, err));
    if (node->key_passphrase_file == NULL)
        return MUCKLE_OK;
    MUCKLE_TRY(muckle_passphrase_read(&passphrase, node->key_passphrase_file, err));
    return muckle_about(path, muckle_file_unlock(file, muckle_buffer_bytes(&passphrase), err), err);
}

struct named_file {
    const char *setting, *path;
};
#define FILE_OF(member) ((struct named_file){ #member, node->member })

static muckle_result add_identity(muckle_config *config, const struct muckle_settings *s, struct named_file cert,
                                  struct named_file key, muckle_error *err)
{
    MUCKLE_BUFFER chain = { 0 }, keys = { 0 };

    if (cert.path == NULL)
        return MUCKLE_OK;
    AT(s->node, cert.setting, muckle_read_own_file(&chain, s->node, "certificate", cert.path, 0, err));
    if (key.path != NULL)
        AT(s->node, key.setting,
           muckle_read_own_file(&keys, s->node, "private key", key.path, MUCKLE_READ_PRIVATE, err));
    const struct muckle_buffer *secret = key.path != NULL ? &keys : &chain;
    muckle_result result = muckle_config_add_identity(config, chain.data, chain.len, secret->data, secret->len, err);
    if (result != MUCKLE_OK && key.path != NULL)
        muckle_error_prefix(err, "%s with %s", cert.path, key.path);
    else if (result != MUCKLE_OK)
        muckle_error_prefix(err, "%s with no '%s' set", cert.path, key.setting);
    else if (key.path == NULL)
        result = muckle_file_check_private("private key", cert.path, err);
    return muckle_ini_at(&s->ini, &s->node->head, cert.setting, result, err);
}

static muckle_result set_psk(muckle_peer *peer, const struct muckle_peer_settings *p, muckle_error *err)
{
    MUCKLE_BUFFER psk = { 0 };

    if (p->psk_file == NULL && strcasestr(p->mode, "psk") != NULL)
        return muckle_fail(err, MUCKLE_ERR_CONFIG,
                           "peer '%s' has mode psk, but no PSK; make one with 'muckle psk "
                           "FILE', and set psk_file",
                           p->head.name);
    if (p->psk_file == NULL)
        return MUCKLE_OK;
    MUCKLE_TRY(muckle_psk_read(&psk, p->psk_file, err));
    return muckle_peer_set_psk(peer, psk.data, psk.len, err);
}

/* In the order of `kme`, since a peer that mixes none takes the first. The settings have them sorted by name. */
static muckle_result set_networks(muckle_peer *peer, const struct muckle_peer_settings *p, muckle_error *err)
{
    muckle_qkd_network networks[MUCKLE_NETWORKS_MAX];

    for (size_t i = 0; i < p->network_count; i++) {
        const struct muckle_network_settings *network =
            &p->networks[p->network_count > 1 ? muckle_peer_network(p, p->kme_names.items[i]) : 0];
        networks[i] = (muckle_qkd_network){ network->kme->head.name, network->kme->sae_id, network->sae_id };
    }
    return muckle_peer_set_qkd_networks(peer, p->qkd, networks, p->network_count, err);
}

static muckle_result add_peer(muckle_config *config, const struct muckle_settings *s,
                              const struct muckle_peer_settings *p, muckle_error *err)
{
    uint32_t resumption_seconds = (uint32_t)((p->resumption_age + MUCKLE_SECOND - 1) / MUCKLE_SECOND);
    muckle_peer *peer;

    AT(p, NULL, muckle_config_add_peer(config, p->head.name, &peer, err));
    /* `peer add` has checked a card's root, and `check` does so again. */
    for (size_t i = 0; i < p->cards.count; i++)
        AT(p, "card", muckle_peer_trust_add_unread_root(&peer->trust, p->cards.items[i].root, err));
    AT(p, "trust", add_files(peer, add_peer_roots, "root certificate", p->trust, err));
    for (size_t i = 0; i < p->crl.count; i++)
        AT(p, "crl", muckle_crl_file_load(peer, add_peer_crls, s, p->crl.items[i], err));
    if (p->head.says_none)
        AT(p, "crl", muckle_peer_allow_missing_crls(peer, err));
    AT(p, "mode", muckle_peer_set_modes(peer, p->mode, err));
    AT(p, "kem", muckle_peer_set_suite(peer, p->kem, NULL, NULL, err));
    AT(p, "classical_kem", muckle_peer_set_suite(peer, NULL, p->classical_kem, NULL, err));
    AT(p, "aead", muckle_peer_set_suite(peer, NULL, NULL, p->aead, err));
    AT(p, "key_algorithms", muckle_peer_set_key_policy(peer, p->key_algorithms, p->hybrid_only, err));
    /* Two sites that a bridge joins have no SAE IDs for each other. */
    if (p->via_name != NULL)
        AT(p, "via", muckle_peer_set_qkd(peer, p->qkd, s->node->name, p->head.name, err));
    else
        AT(p, "sae_id", set_networks(peer, p, err));
    AT(p, "continuity", muckle_peer_set_continuity(peer, p->continuity, err));
    AT(p, "psk_file", set_psk(peer, p, err));
    AT(p, "known_certificates", add_files(peer, add_known, "certificate", p->known_certificates, err));
    AT(p, "remember_certificates", muckle_peer_set_remember(peer, p->remember_certificates, err));
    AT(p, "resumption_age", muckle_peer_set_resumption(peer, resumption_seconds, err));
    return MUCKLE_OK;
}

static muckle_result fill_config(muckle_config **config, const struct muckle_settings *s, muckle_error *err)
{
    const struct muckle_node_settings *node = s->node;

    AT(node, "name", muckle_config_new(config, node->name, err));
    MUCKLE_TRY(add_identity(*config, s, FILE_OF(certificate), FILE_OF(key), err));
    MUCKLE_TRY(add_identity(*config, s, FILE_OF(signing_certificate), FILE_OF(signing_key), err));
    AT(node, "trust", add_files(*config, add_roots, "root certificate", node->trust, err));
    for (size_t i = 0; i < node->crl.count; i++)
        AT(node, "crl", muckle_crl_file_load(*config, add_crls, s, node->crl.items[i], err));
    if (node->head.says_none)
        AT(node, "crl", muckle_config_allow_missing_crls(*config, err));
    for (size_t i = 0; i < s->peer_count; i++)
        MUCKLE_TRY(add_peer(*config, s, &s->peers[i], err));
    MUCKLE_TRY(muckle_about(s->ini.path, muckle_config_check(*config, err), err));
    return muckle_require_crls(*config, s, err);
}

muckle_result muckle_load_config(muckle_config **config, const struct muckle_settings *settings, muckle_error *err)
{
    *config = NULL;
    muckle_result result = fill_config(config, settings, err);
    if (result != MUCKLE_OK) {
        muckle_config_free(*config);
        *config = NULL;
    }
    return result;
}

muckle_result muckle_load_all(const struct muckle_settings *settings, muckle_error *err)
{
    muckle_config *config;

    MUCKLE_TRY(muckle_load_config(&config, settings, err));
    muckle_config_free(config);
    for (size_t i = 0; i < settings->kme_count; i++) {
        muckle_qkd *qkd;
        MUCKLE_TRY(muckle_load_qkd(&qkd, settings, &settings->kmes[i], err));
        muckle_qkd_free(qkd);
    }
    return MUCKLE_OK;
}
