#include "site/own_card.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "ca/dates.h"
#include "config/load.h"
#include "crypto/library.h"
#include "pki/identity.h"
#include "pki/issue.h"
#include "pki/pem.h"
#include "site/draft.h"
#include "util/log.h"
#include "util/path.h"

#define NEXT ".next"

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
            return muckle_fail(err, MUCKLE_ERR_USAGE, "--address: peers cannot call %s; give the address that they use",
                               address->host);
    }
    return MUCKLE_OK;
}

muckle_result muckle_own_card_read(const struct muckle_card **card, struct muckle_settings *s, muckle_error *err)
{
    struct muckle_cards cards;

    if (s->node->card == NULL)
        return muckle_fail(err, MUCKLE_ERR_CONFIG,
                           "%s names no 'card' under [node]; under a CA, make new keys with 'muckle pki keygen'",
                           s->ini.path);
    MUCKLE_TRY(muckle_cards_read(&cards, &s->ini.arena, s->node->card, err));
    *card = cards.items;
    if (strcmp(cards.items->name, s->node->name) != 0)
        return muckle_ini_fail(&s->ini, &s->node->head, "card", err, "this is the card of '%s', and not this node's",
                               cards.items->name);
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

    if (node->key == NULL)
        return muckle_ini_fail(&s->ini, &node->head, "card", err, "to replace the keys, 'key' must name their file");
    if (stat(node->key, &info) != 0)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot read private key %s: %s", node->key, strerror(errno));
    next->key_access = (struct muckle_access){ info.st_uid, info.st_gid, info.st_mode & 0640 };
    MUCKLE_TRY(muckle_path(next->key, err, "%s" NEXT, node->key));
    return muckle_path(next->card, err, "%s" NEXT, node->card);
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

muckle_result muckle_own_card_prepare(char path[PATH_MAX], struct muckle_fingerprint *fingerprint,
                                      struct muckle_settings *s, const struct muckle_card *changes, muckle_error *err)
{
    MUCKLE_OWN_CARD own = { 0 };
    MUCKLE_DRAFT draft = { 0 };
    const struct muckle_card *present;
    struct next_files next;

    MUCKLE_TRY(muckle_own_card_read(&present, s, err));
    MUCKLE_TRY(find_next(&next, s, err));
    if (muckle_path_exists(next.card))
        return muckle_fail(err, MUCKLE_ERR_IO, "%s is waiting; run 'muckle card use', or remove it and %s", next.card,
                           next.key);
    MUCKLE_TRY(check_uses_card(s, present, NULL, err));
    warn_of_ports(&changes->addresses, &s->node->listen);
    struct muckle_card fields = *present;
    if (changes->addresses.count > 0)
        fields.addresses = changes->addresses;
    if (changes->wireguard_key != NULL)
        fields.wireguard_key = changes->wireguard_key;
    if (s->kme_count == 1)
        fields.sae_id = s->kmes->sae_id;
    MUCKLE_TRY(muckle_own_card_make(&own, fields, err));
    MUCKLE_TRY(muckle_draft_file(&draft, next.key, &own.key, next.key_access, err));
    MUCKLE_TRY(muckle_draft_file(&draft, next.card, &own.card, MUCKLE_OWN_ACCESS(0644), err));
    *fingerprint = own.fingerprint;
    draft.kept = true;
    return muckle_path(path, err, "%s", next.card);
}

static muckle_result replace(const char *path, const struct muckle_buffer *content, struct muckle_access access,
                             muckle_error *err)
{
    char real[PATH_MAX]; /* or the old key would live on behind a link */

    MUCKLE_TRY(muckle_explain(err, muckle_buffer_result(content)));
    return muckle_file_write_as(realpath(path, real) != NULL ? real : path, muckle_buffer_bytes(content),
                                MUCKLE_WRITE_REPLACE, access, err);
}

static muckle_result read_next(struct muckle_own_card *own, struct muckle_settings *s, const struct next_files *next,
                               muckle_error *err)
{
    MUCKLE_IDENTITY *identity = NULL;
    struct muckle_cards cards;

    if (!muckle_path_exists(next->card))
        return muckle_fail(err, MUCKLE_ERR_IO, "there is no %s; run 'muckle card new' first", next->card);
    MUCKLE_TRY(muckle_cards_read(&cards, &s->ini.arena, next->card, err));
    MUCKLE_TRY(muckle_card_write(&own->card, cards.items, err));
    muckle_put_pem(&own->certificate, MUCKLE_KIND_CERTIFICATE, cards.items->certificate);
    MUCKLE_TRY(muckle_file_read(&own->key, "private key", muckle_path_exists(next->key) ? next->key : s->node->key,
                                MUCKLE_CREDENTIAL_FILE_MAX, MUCKLE_READ_PRIVATE, err));
    return muckle_about(next->card,
                        muckle_identity_load(&identity, s->node->name, muckle_buffer_bytes(&own->certificate),
                                             muckle_buffer_bytes(&own->key), err),
                        err);
}

muckle_result muckle_own_card_switch(struct muckle_settings *s, muckle_error *err)
{
    const struct muckle_node_settings *node = s->node;
    const struct muckle_card *present;
    MUCKLE_OWN_CARD own = { 0 };
    MUCKLE_BUFFER both = { 0 };
    struct next_files next;

    MUCKLE_TRY(muckle_own_card_read(&present, s, err));
    MUCKLE_TRY(find_next(&next, s, err));
    MUCKLE_TRY(read_next(&own, s, &next, err));
    MUCKLE_TRY(check_uses_card(s, present, &own.certificate, err));
    MUCKLE_TRY(muckle_file_read(&both, "private key", node->key, MUCKLE_CREDENTIAL_FILE_MAX, MUCKLE_READ_PEM, err));
    muckle_put(&both, muckle_buffer_bytes(&own.key));
    MUCKLE_TRY(replace(node->key, &both, next.key_access, err));
    MUCKLE_TRY(replace(node->certificate, &own.certificate, MUCKLE_OWN_ACCESS(0644), err));
    MUCKLE_TRY(replace(node->key, &own.key, next.key_access, err));
    MUCKLE_TRY(replace(node->card, &own.card, MUCKLE_OWN_ACCESS(0644), err));
    MUCKLE_TRY(muckle_file_remove(next.key, err));
    return muckle_file_remove(next.card, err);
}
