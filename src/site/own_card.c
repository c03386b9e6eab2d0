#include "site/own_card.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "base/text.h"
#include "ca/dates.h"
#include "config/load.h"
#include "config/peer_cards.h"
#include "crypto/library.h"
#include "pki/identity.h"
#include "pki/issue.h"
#include "pki/pem.h"
#include "site/draft.h"
#include "util/log.h"
#include "util/path.h"

#define FOLLOWS " after %.9s" /* the start of a fingerprint, in the name of the next card's root */

void muckle_own_card_free(struct muckle_own_card *own)
{
    muckle_buffer_free(&own->key);
    muckle_buffer_free(&own->certificate);
    muckle_buffer_free(&own->card);
}

static muckle_result read_der(struct muckle_bytes *der, struct muckle_objects *objects, const struct muckle_buffer *pem,
                              muckle_error *err)
{
    MUCKLE_TRY(muckle_objects_expect(objects, muckle_buffer_bytes(pem), MUCKLE_KIND_CERTIFICATE, err));
    *der = muckle_objects_first(objects, MUCKLE_KIND_CERTIFICATE);
    return MUCKLE_OK;
}

muckle_result muckle_own_card_make(struct muckle_own_card *own, struct muckle_card fields, muckle_error *err)
{
    MUCKLE_CREDENTIALS root = { 0 }, node = { 0 };
    MUCKLE_OBJECTS roots = { 0 }, chain = { 0 };
    char root_name[MUCKLE_CA_NAME_MAX + 1];
    struct muckle_subject subject = { .name = root_name, .dates = muckle_days_from_now(MUCKLE_CARD_DAYS) };

    if (fields.fingerprint.text[0] != '\0')
        snprintf(root_name, sizeof root_name, "Card of %.40s" FOLLOWS, fields.name, fields.fingerprint.text);
    else
        snprintf(root_name, sizeof root_name, "Card of %.56s", fields.name);
    MUCKLE_TRY(muckle_make_ca(&root, NULL, &subject, err));
    subject.name = fields.name;
    MUCKLE_TRY(muckle_make_node(&node, &root, &subject, err));
    MUCKLE_TRY(MUCKLE_WITH_OPENSSL(err, read_der(&fields.root, &roots, &root.cert, err)));
    MUCKLE_TRY(MUCKLE_WITH_OPENSSL(err, read_der(&fields.certificate, &chain, &node.cert, err)));
    MUCKLE_TRY(muckle_card_write(&own->card, &fields, err));
    own->fingerprint = fields.fingerprint;
    muckle_put(&own->key, muckle_buffer_bytes(&node.key));
    muckle_put(&own->certificate, muckle_buffer_bytes(&node.cert));
    return MUCKLE_OK;
}

bool muckle_card_follows(const struct muckle_card *card, const struct muckle_card *earlier)
{
    char mark[32];

    snprintf(mark, sizeof mark, FOLLOWS, earlier->fingerprint.text);
    return memmem(card->root.data, card->root.len, mark, strlen(mark)) != NULL;
}

muckle_result muckle_card_addresses(struct muckle_addresses *addresses, struct muckle_arena *arena,
                                    struct muckle_texts typed, muckle_error *err)
{
    addresses->items = muckle_arena_alloc(arena, typed.count * sizeof *addresses->items);
    if (addresses->items == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    for (addresses->count = 0; addresses->count < typed.count; addresses->count++) {
        struct muckle_address *address = &addresses->items[addresses->count];
        char with_port[2 * MUCKLE_HOST_MAX];
        snprintf(with_port, sizeof with_port, "%s:" MUCKLE_DEFAULT_PORT, typed.items[addresses->count]);
        if (muckle_parse_address(address, with_port, NULL, NULL) != MUCKLE_OK &&
            muckle_parse_address(address, typed.items[addresses->count], NULL, err) != MUCKLE_OK)
            return muckle_fail_in(err, MUCKLE_ERR_USAGE, "--address");
        if (strcmp(address->host, "0.0.0.0") == 0 || strcmp(address->host, "::") == 0)
            return muckle_fail(err, MUCKLE_ERR_USAGE,
                               "--address: peers cannot connect to %s; give the address that they use", address->host);
    }
    return MUCKLE_OK;
}

struct next_files {
    char key[PATH_MAX], card[PATH_MAX];
    struct muckle_access key_access; /* that of the present key */
};

static muckle_result find_next(struct next_files *next, const struct muckle_settings *s, muckle_error *err)
{
    const struct muckle_node_settings *node = s->node;
    struct stat info;

    if (node->key == NULL || node->certificate == NULL)
        return muckle_ini_fail(&s->ini, &node->head, "card", err, "to replace the keys, 'key' must name their file");
    if (stat(node->key, &info) != 0)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot read private key %s: %s", node->key, strerror(errno));
    next->key_access = (struct muckle_access){ info.st_uid, info.st_gid, info.st_mode & 0640 };
    MUCKLE_TRY(muckle_path(next->key, err, "%s" MUCKLE_NEXT_ENDING, node->key));
    return muckle_path(next->card, err, "%s" MUCKLE_NEXT_ENDING, node->card);
}

/* New keys would cost the node a certificate that a CA gave it. `next` may be NULL. */
static muckle_result check_uses_card(const struct muckle_settings *s, const struct muckle_card *card,
                                     const struct muckle_buffer *next, muckle_error *err)
{
    MUCKLE_BUFFER file = { 0 };
    MUCKLE_CHAIN chain = { 0 };

    MUCKLE_TRY(muckle_read_own_file(&file, s->node, "certificate", s->node->certificate, 0, err));
    MUCKLE_TRY(muckle_chain_load(&chain, muckle_buffer_bytes(&file), err));
    if ((chain.count > 0 && muckle_equal(muckle_cert_der(chain.certs[0]), card->certificate)) ||
        (next != NULL && muckle_equal(muckle_buffer_bytes(&file), muckle_buffer_bytes(next))))
        return MUCKLE_OK;
    return muckle_ini_fail(&s->ini, &s->node->head, "certificate", err,
                           "this is not the card's certificate; under a CA, make new keys with 'muckle pki keygen'");
}

static void warn_of_ports(const struct muckle_addresses *addresses, const struct muckle_addresses *listen)
{
    for (size_t i = 0; i < addresses->count; i++) {
        bool heard = false;
        for (size_t k = 0; k < listen->count; k++)
            heard |= listen->items[k].port == addresses->items[i].port;
        if (!heard)
            muckle_log("warning: this node does not listen on port %u; unless a router forwards it, add it to "
                       "'listen', and restart",
                       addresses->items[i].port);
    }
}

/* A card with one SAE ID keeps that form while it is true, since every release reads it. */
static void take_sae_ids(struct muckle_card *card, struct muckle_card_network networks[MUCKLE_CARD_NETWORKS_MAX],
                         const struct muckle_settings *s)
{
    bool stays = card->network_count == 0;

    for (size_t i = 0; i < s->kme_count; i++)
        stays &= muckle_same_text(card->sae_id, s->kmes[i].sae_id);
    if (s->kme_count == 1) {
        card->sae_id = s->kmes->sae_id;
        card->network_count = 0;
    }
    if (s->kme_count < 2 || s->kme_count > MUCKLE_CARD_NETWORKS_MAX || stays || muckle_settings_kme(s, "") != NULL)
        return;
    for (size_t i = 0; i < s->kme_count; i++)
        networks[i] = (struct muckle_card_network){ s->kmes[i].head.name, s->kmes[i].sae_id };
    card->sae_id = NULL;
    card->networks = networks;
    card->network_count = s->kme_count;
    muckle_card_sort_networks(card);
}

muckle_result muckle_own_card_prepare(char path[PATH_MAX], struct muckle_fingerprint *fingerprint,
                                      struct muckle_settings *s, const struct muckle_card *changes, muckle_error *err)
{
    MUCKLE_OWN_CARD own = { 0 };
    MUCKLE_DRAFT draft = { 0 };
    const struct muckle_card *present;
    struct muckle_card_network networks[MUCKLE_CARD_NETWORKS_MAX];
    struct next_files next;

    MUCKLE_TRY(muckle_own_card_read(&present, s, err));
    MUCKLE_TRY(find_next(&next, s, err));
    if (muckle_path_exists(next.card))
        return muckle_fail(err, MUCKLE_ERR_IO,
                           "the new card %s is not in use yet; run 'muckle card use', or remove it and %s", next.card,
                           next.key);
    MUCKLE_TRY(check_uses_card(s, present, NULL, err));
    warn_of_ports(&changes->addresses, &s->node->listen);
    struct muckle_card fields = *present;
    if (changes->addresses.count > 0)
        fields.addresses = changes->addresses;
    if (changes->wireguard_key != NULL)
        fields.wireguard_key = changes->wireguard_key;
    take_sae_ids(&fields, networks, s);
    MUCKLE_TRY(muckle_own_card_make(&own, fields, err));
    /* Keys with no card are what a crash has left. */
    MUCKLE_TRY(muckle_file_remove(next.key, err));
    MUCKLE_TRY(muckle_draft_file(&draft, next.key, &own.key, next.key_access, err));
    MUCKLE_TRY(muckle_draft_file(&draft, next.card, &own.card, MUCKLE_OWN_ACCESS(0644), err));
    *fingerprint = own.fingerprint;
    draft.kept = true;
    return muckle_path(path, err, "%s", next.card);
}

bool muckle_own_card_is_prepared(const struct muckle_settings *s)
{
    char path[PATH_MAX];

    return s->node->card != NULL && muckle_path(path, NULL, "%s" MUCKLE_NEXT_ENDING, s->node->card) == MUCKLE_OK &&
           muckle_path_exists(path);
}

static muckle_result read_next(struct muckle_own_card *own, struct muckle_settings *s, const struct next_files *next,
                               muckle_error *err)
{
    MUCKLE_IDENTITY *identity = NULL;
    struct muckle_cards cards;

    if (!muckle_path_exists(next->card))
        return muckle_fail(err, MUCKLE_ERR_IO, "there is no %s; run 'muckle card new' first", next->card);
    MUCKLE_TRY(muckle_cards_read(&cards, &s->ini.arena, next->card, err));
    muckle_put_pem(&own->certificate, MUCKLE_KIND_CERTIFICATE, cards.items->certificate);
    MUCKLE_TRY(muckle_file_read(&own->key, "private key", muckle_path_exists(next->key) ? next->key : s->node->key,
                                MUCKLE_CREDENTIAL_FILE_MAX, MUCKLE_READ_PRIVATE, err));
    return muckle_about(next->card,
                        muckle_identity_load(&identity, s->node->name, muckle_buffer_bytes(&own->certificate),
                                             muckle_buffer_bytes(&own->key), err),
                        err);
}

/* The key goes first, since its file says that there are former keys. */
static muckle_result erase_former(const struct muckle_own_files *files, muckle_error *err)
{
    const char *const names[][2] = { { files->key, MUCKLE_FORMER_ENDING },
                                     { files->certificate, MUCKLE_FORMER_ENDING },
                                     { files->certificate, MUCKLE_NEXT_ENDING } };
    char path[PATH_MAX];

    for (size_t i = 0; i < MUCKLE_COUNT(names); i++) {
        MUCKLE_TRY(muckle_path(path, err, "%s%s", names[i][0], names[i][1]));
        if (muckle_path_exists(path))
            MUCKLE_TRY(muckle_file_remove(path, err));
    }
    return MUCKLE_OK;
}

static muckle_result keep_as_former(struct muckle_draft *draft, const char *file, struct muckle_access access,
                                    muckle_error *err)
{
    MUCKLE_BUFFER content = { 0 };
    char path[PATH_MAX];

    MUCKLE_TRY(muckle_file_read(&content, "file", file, MUCKLE_CREDENTIAL_FILE_MAX, 0, err));
    MUCKLE_TRY(muckle_path(path, err, "%s" MUCKLE_FORMER_ENDING, file));
    return muckle_draft_file(draft, path, &content, access, err);
}

muckle_result muckle_own_card_switch(struct muckle_settings *s, bool insists, muckle_error *err)
{
    const struct muckle_node_settings *node = s->node;
    const struct muckle_card *present;
    MUCKLE_OWN_CARD own = { 0 };
    MUCKLE_DRAFT draft = { 0 };
    struct next_files next;
    char path[PATH_MAX];

    MUCKLE_TRY(muckle_own_card_read(&present, s, err));
    MUCKLE_TRY(find_next(&next, s, err));
    MUCKLE_TRY(read_next(&own, s, &next, err));
    MUCKLE_TRY(check_uses_card(s, present, &own.certificate, err));
    if (node->former.key != NULL && !insists)
        return muckle_fail(err, MUCKLE_ERR_BUSY,
                           "some peers may still need the keys from before the last 'muckle card use'; wait until "
                           "each has had a stage with the present card, or give --force to erase all older keys");
    MUCKLE_TRY(erase_former(&node->written, err));
    MUCKLE_TRY(muckle_path(path, err, "%s" MUCKLE_NEXT_ENDING, node->certificate));
    MUCKLE_TRY(muckle_draft_file(&draft, path, &own.certificate, MUCKLE_OWN_ACCESS(0644), err));
    MUCKLE_TRY(keep_as_former(&draft, node->certificate, MUCKLE_OWN_ACCESS(0644), err));
    MUCKLE_TRY(keep_as_former(&draft, node->key, next.key_access, err));
    draft.kept = true;
    return MUCKLE_OK;
}

/* Follows a link, or the old key would live on behind it. */
static muckle_result move_in(const char **path, const char *home, muckle_error *err)
{
    MUCKLE_BUFFER content = { 0 };
    char real[PATH_MAX];

    if (*path == home)
        return MUCKLE_OK;
    muckle_result result = muckle_file_move(*path, realpath(home, real) != NULL ? real : home, err);
    if (result != MUCKLE_OK && errno != EXDEV)
        return result;
    if (result != MUCKLE_OK) {
        MUCKLE_TRY(muckle_file_read(&content, "file", *path, MUCKLE_CREDENTIAL_FILE_MAX, 0, err));
        MUCKLE_TRY(muckle_rewrite(home, &content, err));
        MUCKLE_TRY(muckle_file_remove(*path, err));
    }
    *path = home;
    return MUCKLE_OK;
}

muckle_result muckle_own_card_awaited(struct muckle_texts *peers, struct muckle_settings *s, muckle_error *err)
{
    const struct muckle_card *card;
    struct muckle_fingerprint held;

    *peers = (struct muckle_texts){ muckle_arena_alloc(&s->ini.arena, s->peer_count * sizeof(char *)), 0 };
    if (peers->items == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    MUCKLE_TRY(muckle_own_card_read(&card, s, err));
    for (size_t i = 0; s->node->former.key != NULL && i < s->peer_count; i++) {
        const struct muckle_peer_settings *peer = &s->peers[i];
        MUCKLE_TRY(muckle_card_note_read(&held, s, peer->head.name, MUCKLE_CARD_HELD, err));
        /* A card's keys serve mode kem alone. */
        if (strcasestr(peer->mode, "kem") != NULL && !muckle_same_fingerprint(&held, &card->fingerprint))
            peers->items[peers->count++] = peer->head.name;
    }
    return MUCKLE_OK;
}

muckle_result muckle_own_card_tidy(struct muckle_settings *s, bool insists, muckle_error *err)
{
    struct muckle_node_settings *node = s->node;
    struct muckle_texts awaited;

    if (node->former.key == NULL)
        return MUCKLE_OK;
    /* The certificate goes last, since its file says that the switch is under way. */
    MUCKLE_TRY(move_in(&node->key, node->written.key, err));
    MUCKLE_TRY(move_in(&node->card, node->written.card, err));
    MUCKLE_TRY(move_in(&node->certificate, node->written.certificate, err));
    MUCKLE_TRY(muckle_own_card_awaited(&awaited, s, err));
    if (awaited.count > 0 && !insists)
        return MUCKLE_OK;
    MUCKLE_TRY(erase_former(&node->written, err));
    node->former = (struct muckle_own_files){ 0 };
    return MUCKLE_OK;
}
