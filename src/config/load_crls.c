/* A CA that revokes counts only with its CRL. Each handshake sees to that; this finds what is missing before the first.
 */
#include "config/load.h"

#include "pki/issue.h"
#include "pki/path.h"
#include "protocol/config.h"

static bool has_crl(const struct muckle_anchors *anchors, const struct muckle_x509 *ca)
{
    for (size_t i = 0; i < anchors->crl_count; i++)
        if (muckle_crl_claims(&anchors->crls[i]->crl, ca) &&
            muckle_crl_key_match(&anchors->crls[i]->crl, X509_get0_subject_key_id(ca->x509)) != MUCKLE_OTHER_KEY)
            return true;
    return false;
}

static bool has_crl_of_an_intermediate(const struct muckle_anchors *anchors)
{
    for (size_t i = 0; i < anchors->crl_count; i++)
        if (anchors->crls[i]->signer == NULL)
            return true;
    return false;
}

static muckle_result refuse(const struct muckle_x509 *ca, muckle_error *err)
{
    return muckle_fail(
        err, MUCKLE_ERR_CONFIG,
        "the CA '%s' can revoke certificates, so they are accepted only with its CRL. " MUCKLE_CRL_REMEDY,
        muckle_name_label(X509_get_subject_name(ca->x509)).text);
}

static const struct muckle_x509 *root_above(const struct muckle_anchors *anchors, const struct muckle_x509 *cert)
{
    for (size_t i = 0; i < anchors->root_count; i++)
        if (muckle_x509_names_issuer(cert, &anchors->roots[i]->cert))
            return &anchors->roots[i]->cert;
    return NULL;
}

/* Peers under our own root most often have our own issuer too, unless the CRL of another is given. */
static muckle_result check_own_chain(const struct muckle_anchors *anchors, const struct muckle_chain *chain,
                                     muckle_error *err)
{
    MUCKLE_PARSED own = { 0 };

    MUCKLE_TRY(muckle_parsed_read(&own, chain, err));
    const struct muckle_x509 *root = root_above(anchors, &own.certs[own.count - 1]);
    for (size_t i = 0; root != NULL && i < own.count; i++) {
        const struct muckle_x509 *issuer = i + 1 < own.count ? &own.certs[i + 1] : root;
        enum muckle_crl_need need = muckle_crl_need_of(issuer);
        bool revokes = need != MUCKLE_CRL_NOT_NEEDED ||
                       X509_get_ext_by_NID(own.certs[i].x509, NID_crl_distribution_points, -1) >= 0;
        if (revokes && !has_crl(anchors, issuer) &&
            (issuer == root || need == MUCKLE_CRL_NEEDED_BY_NODES || !has_crl_of_an_intermediate(anchors)))
            return refuse(issuer, err);
    }
    return MUCKLE_OK;
}

static muckle_result check_anchors(const struct muckle_anchors *anchors, const muckle_config *config, muckle_error *err)
{
    if (anchors->allow_missing_crls || anchors->root_count == 0)
        return MUCKLE_OK;
    for (size_t i = 0; i < anchors->root_count; i++) {
        const struct muckle_x509 *root = &anchors->roots[i]->cert;
        if (muckle_crl_need_of(root) != MUCKLE_CRL_NOT_NEEDED && !has_crl(anchors, root))
            return refuse(root, err);
    }
    for (size_t mode = 0; mode < MUCKLE_COUNT(config->identities); mode++)
        if (config->identities[mode] != NULL)
            MUCKLE_TRY(check_own_chain(anchors, &config->identities[mode]->chain, err));
    return MUCKLE_OK;
}

static muckle_result check_peer(const muckle_config *config, const char *name, muckle_error *err)
{
    MUCKLE_TRUST *parsed = NULL;
    struct muckle_anchors joined;
    const muckle_peer *peer;

    MUCKLE_TRY(muckle_config_find(config, muckle_text(name), &peer, err));
    MUCKLE_TRY(muckle_peer_trust_join(&joined, &parsed, peer->trust, config->trust, err));
    return MUCKLE_WITH_OPENSSL(err, check_anchors(&joined, config, err));
}

/* A hub's thousands of peers mostly share these settings. */
static bool is_judged_like(const struct muckle_peer_settings *a, const struct muckle_peer_settings *b)
{
    return b != NULL && a->trust.items == b->trust.items && a->crl.items == b->crl.items &&
           a->head.says_none == b->head.says_none;
}

muckle_result muckle_require_crls(const muckle_config *config, const struct muckle_settings *s, muckle_error *err)
{
    const struct muckle_peer_settings *last = NULL;
    const struct muckle_ini_head *head = &s->node->head;
    muckle_result result = MUCKLE_OK;

    if (s->peer_count == 0)
        result = MUCKLE_WITH_OPENSSL(err, check_anchors(muckle_trust_anchors(config->trust), config, err));
    for (size_t i = 0; result == MUCKLE_OK && i < s->peer_count; i++) {
        const struct muckle_peer_settings *peer = &s->peers[i];
        if ((peer->cards.count > 0 && peer->trust.count == 0) || is_judged_like(peer, last))
            continue;
        head = peer->trust.count > 0 ? &peer->head : &s->node->head;
        result = check_peer(config, peer->head.name, err);
        last = peer;
    }
    return muckle_ini_at(&s->ini, head, "trust", result, err);
}
