/* Verifies a node's own chains as its peers will, and warns of what expires soon. */
#include "config/checkup.h"

#include "config/load.h"
#include "pki/crl.h"
#include "pki/pem.h"
#include "pki/trust.h"
#include "util/file.h"

#define AT(setting, call) MUCKLE_TRY(muckle_ini_at(&c->settings->ini, &c->settings->node->head, (setting), (call), err))

static muckle_result read_file(struct muckle_buffer *file, const char *path, muckle_error *err)
{
    return muckle_file_read(file, "file", path, MUCKLE_PKI_FILE_MAX, MUCKLE_READ_PEM, err);
}

static void warn_of_expiry(struct muckle_checkup *c, const struct muckle_ini_head *head, const char *setting,
                           const char *what, struct muckle_dates dates)
{
    if (dates.not_after < c->horizon)
        muckle_checkup_warn(c, head, setting, "%s %s %s; renew it", what,
                            dates.not_after < c->now ? "expired on" : "expires soon, on",
                            muckle_date_label(dates.not_after).text);
}

static muckle_result check_objects(struct muckle_checkup *c, const struct muckle_ini_head *head, const char *setting,
                                   struct muckle_bytes file, muckle_error *err)
{
    MUCKLE_OBJECTS objects = { 0 };
    struct muckle_bytes der;

    MUCKLE_TRY(muckle_objects_read(&objects, file, MUCKLE_ERR_CERTIFICATE, err));
    for (size_t at = 0; muckle_objects_next(&objects, MUCKLE_KIND_CERTIFICATE, &at, &der);) {
        MUCKLE_X509 cert = { 0 };
        MUCKLE_TRY(muckle_x509_read(&cert, der, err));
        warn_of_expiry(c, head, setting, muckle_x509_label(&cert).text, cert.dates);
    }
    for (size_t at = 0; muckle_objects_next(&objects, MUCKLE_KIND_CRL, &at, &der);) {
        MUCKLE_CRL crl = { 0 };
        MUCKLE_TRY(muckle_crl_read(&crl, der, err));
        warn_of_expiry(c, head, setting, muckle_crl_label(&crl).text, crl.dates);
    }
    return MUCKLE_OK;
}

typedef muckle_result add_fn(struct muckle_trust *trust, struct muckle_bytes file, muckle_error *err);

static muckle_result add_to_trust(struct muckle_checkup *c, struct muckle_trust *trust, add_fn *add,
                                  const char *setting, const char *path, muckle_error *err)
{
    MUCKLE_BUFFER file = { 0 };

    MUCKLE_TRY(read_file(&file, path, err));
    MUCKLE_TRY(add(trust, muckle_buffer_bytes(&file), err));
    return MUCKLE_WITH_OPENSSL(err,
                               check_objects(c, &c->settings->node->head, setting, muckle_buffer_bytes(&file), err));
}

static void report_identity(const struct muckle_checkup *c, const char *setting, const struct muckle_identity *own)
{
    const char *classical = muckle_keys_public(&own->keys, MUCKLE_CLASSICAL).type.name;

    fprintf(c->report, "%s: %s%s%s; verified, valid until %s\n", setting,
            muckle_keys_public(&own->keys, MUCKLE_POST_QUANTUM).type.name, classical != NULL ? " + " : "",
            classical != NULL ? classical : "", muckle_date_label(own->not_after).text);
}

static muckle_result check_own_chain(struct muckle_checkup *c, struct muckle_trust *trust, const char *setting,
                                     const char *path, muckle_error *err)
{
    const struct muckle_node_settings *node = c->settings->node;
    MUCKLE_BUFFER file = { 0 };
    MUCKLE_CHAIN chain = { 0 };
    MUCKLE_IDENTITY *own = NULL;
    muckle_error cause;

    if (path == NULL)
        return MUCKLE_OK;
    if (!muckle_trust_has_roots(trust)) {
        muckle_checkup_warn(
            c, &node->head, setting,
            "this certificate is not verified, since 'trust' is not set here; name its root with --own-root");
        return MUCKLE_OK;
    }
    MUCKLE_TRY(muckle_read_own_file(&file, node, "certificate", path, 0, err));
    MUCKLE_TRY(muckle_chain_load(&chain, muckle_buffer_bytes(&file), err));
    muckle_result result = muckle_trust_verify(trust, &chain, node->name, c->now, &own, &cause);
    if (result != MUCKLE_OK)
        return muckle_fail(err, result, "peers would refuse %s: %s%s", path, cause.text,
                           result == MUCKLE_ERR_UNTRUSTED && c->own_root == NULL
                               ? " (if they trust another root than this node does, name it with --own-root)"
                               : "");
    report_identity(c, setting, own);
    return MUCKLE_WITH_OPENSSL(err, check_objects(c, &node->head, setting, muckle_buffer_bytes(&file), err));
}

static muckle_result check_own_card(struct muckle_checkup *c, struct muckle_trust *trust, muckle_error *err)
{
    const struct muckle_settings *s = c->settings;
    MUCKLE_DEFER(muckle_arena_free) struct muckle_arena arena = { 0 };
    struct muckle_cards cards;

    if (s->node->card == NULL)
        return MUCKLE_OK;
    MUCKLE_TRY(muckle_cards_read(&cards, &arena, s->node->card, err));
    const struct muckle_card *card = cards.items;
    fprintf(c->report, "card: %s\n", card->fingerprint.text);
    for (const struct muckle_kme_settings *kme = s->kmes; kme != NULL && kme < s->kmes + s->kme_count; kme++) {
        const struct muckle_card_network *named = muckle_card_network(card, kme->head.name);
        const char *id = named != NULL ? named->sae_id : s->kme_count == 1 ? card->sae_id : NULL;
        if (id != NULL && strcmp(id, kme->sae_id) != 0)
            muckle_checkup_warn(c, &s->node->head, "card",
                                "the card gives peers the SAE ID '%s', but this node's is '%s'; run 'muckle card new'",
                                id, kme->sae_id);
    }
    return muckle_trust_add_roots(trust, card->root, err);
}

static muckle_result check_files(struct muckle_checkup *c, const struct muckle_ini_head *head, const char *setting,
                                 struct muckle_texts paths, muckle_error *err)
{
    for (size_t i = 0; i < paths.count && !muckle_ini_inherits(head, setting); i++) {
        MUCKLE_BUFFER file = { 0 };
        MUCKLE_TRY(read_file(&file, paths.items[i], err));
        MUCKLE_TRY(MUCKLE_WITH_OPENSSL(err, check_objects(c, head, setting, muckle_buffer_bytes(&file), err)));
    }
    return MUCKLE_OK;
}

static muckle_result check_peer_trust(struct muckle_checkup *c, const struct muckle_peer_settings *peer,
                                      muckle_error *err)
{
    for (const struct muckle_card *card = peer->cards.items;
         card != NULL && card < peer->cards.items + peer->cards.count; card++) {
        MUCKLE_TRUST *alone = NULL;
        MUCKLE_TRY(muckle_explain(err, muckle_trust_new(&alone)));
        MUCKLE_TRY(
            muckle_ini_at(&c->settings->ini, &peer->head, "card", muckle_trust_add_roots(alone, card->root, err), err));
        MUCKLE_TRY(MUCKLE_WITH_OPENSSL(err, check_objects(c, &peer->head, "card", card->certificate, err)));
    }
    MUCKLE_TRY(check_files(c, &peer->head, "trust", peer->trust, err));
    return check_files(c, &peer->head, "crl", peer->crl, err);
}

muckle_result muckle_checkup_certificates(struct muckle_checkup *c, muckle_error *err)
{
    const struct muckle_node_settings *node = c->settings->node;
    MUCKLE_TRUST *trust = NULL;

    MUCKLE_TRY(muckle_explain(err, muckle_trust_new(&trust)));
    /* Peers have their own CRLs for our chain. Loading has made sure of those that this node needs. */
    muckle_trust_allow_missing_crls(trust);
    AT("card", check_own_card(c, trust, err));
    if (c->own_root != NULL)
        MUCKLE_TRY(add_to_trust(c, trust, muckle_trust_add_roots, NULL, c->own_root, err));
    for (size_t i = 0; i < node->trust.count; i++)
        AT("trust", add_to_trust(c, trust, muckle_trust_add_roots, "trust", node->trust.items[i], err));
    for (size_t i = 0; i < node->crl.count; i++)
        AT("crl", add_to_trust(c, trust, muckle_trust_add_crls, "crl", node->crl.items[i], err));
    AT("certificate", check_own_chain(c, trust, "certificate", node->certificate, err));
    AT("signing_certificate", check_own_chain(c, trust, "signing_certificate", node->signing_certificate, err));
    if (c->settings->every_peer != NULL)
        MUCKLE_TRY(check_peer_trust(c, c->settings->every_peer, err));
    for (size_t i = 0; i < c->settings->peer_count; i++)
        MUCKLE_TRY(check_peer_trust(c, &c->settings->peers[i], err));
    return MUCKLE_OK;
}
