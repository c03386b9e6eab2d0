#include "site/peers.h"

#include <errno.h>
#include <pwd.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "base/text.h"
#include "config/load.h"
#include "config/peer_cards.h"
#include "config/settings_files.h"
#include "crypto/library.h"
#include "site/batch.h"
#include "site/host.h"
#include "site/networks.h"
#include "site/own_card.h"
#include "site/retired.h"
#include "util/path.h"

/* A reply often quotes the card that it answers. */
static muckle_result take_card(struct muckle_peer_entry *entry, struct muckle_arena *arena, const char *own_name,
                               muckle_error *err)
{
    struct muckle_cards cards;

    MUCKLE_TRY(muckle_cards_read(&cards, arena, entry->path, err));
    for (const struct muckle_card *found = cards.items; found < cards.items + cards.count; found++) {
        if (own_name != NULL && muckle_same_name(muckle_text(own_name), found->name))
            continue;
        if (entry->card != NULL)
            return muckle_fail(err, MUCKLE_ERR_CONFIG,
                               "%s holds two cards, of '%s' and of '%s'; give each a file of its own", entry->path,
                               entry->card->name, found->name);
        entry->card = found;
    }
    if (entry->card == NULL)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "%s is a card in this node's own name, '%s'; give the peer's card",
                           entry->path, own_name);
    return muckle_about(entry->path, muckle_card_verify(entry->card, time(NULL), err), err);
}

static bool same_card(const struct muckle_card *a, const struct muckle_card *b)
{
    return muckle_same_fingerprint(&a->fingerprint, &b->fingerprint);
}

static int compare_entries(const void *a, const void *b)
{
    return strcmp(((const struct muckle_peer_entry *)a)->card->name, ((const struct muckle_peer_entry *)b)->card->name);
}

muckle_result muckle_peer_cards_take(struct muckle_peer_order *order, const char *own_name, struct muckle_texts paths,
                                     muckle_error *err)
{
    if (paths.count > MUCKLE_NODE_PEERS_MAX)
        return muckle_fail(err, MUCKLE_ERR_LIMIT, "a node has at most %d peers", MUCKLE_NODE_PEERS_MAX);
    struct muckle_peer_entry *entries = muckle_arena_alloc(&order->arena, paths.count * sizeof *entries);
    if (entries == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    for (size_t i = 0; i < paths.count; i++) {
        entries[i].path = strcmp(paths.items[i], "-") == 0 ? "/dev/stdin" : paths.items[i];
        MUCKLE_TRY(take_card(&entries[i], &order->arena, own_name, err));
    }
    qsort(entries, paths.count, sizeof *entries, compare_entries);
    order->entries = entries;
    for (size_t i = 0; i < paths.count; i++) {
        const struct muckle_peer_entry *last = order->count > 0 ? &entries[order->count - 1] : NULL;
        if (last == NULL || compare_entries(last, &entries[i]) != 0)
            entries[order->count++] = entries[i];
        else if (!same_card(last->card, entries[i].card))
            return muckle_fail(err, MUCKLE_ERR_CONFIG, "%s and %s are two cards of '%s'; give one of them", last->path,
                               entries[i].path, last->card->name);
    }
    return MUCKLE_OK;
}

static const struct muckle_peer_settings *defaults_of(const struct muckle_settings *s)
{
    static const struct muckle_peer_settings none = { .qkd = MUCKLE_REQUIRED };

    return s->every_peer != NULL ? s->every_peer : &none;
}

/* `settings` are the peer's own, or for a new one the defaults. */
static muckle_result check_qkd(const struct muckle_settings *s, const struct muckle_peer_settings *settings,
                               const struct muckle_card *card, bool no_qkd, muckle_error *err)
{
    if (no_qkd || settings->qkd == MUCKLE_OFF)
        return MUCKLE_OK;
    if (!muckle_card_has_qkd(card))
        return muckle_fail(err, MUCKLE_ERR_QKD_POLICY,
                           "'%s' has no QKD, and this node uses it; to key this link without QKD, give --no-qkd",
                           card->name);
    if (s->kme_count == 0)
        return muckle_fail(err, MUCKLE_ERR_QKD_POLICY, "%s has no [kme]; to key this link without QKD, give --no-qkd",
                           s->ini.path);
    return MUCKLE_OK;
}

static muckle_result make_absolute(char whole[PATH_MAX], const char *path, muckle_error *err)
{
    char here[PATH_MAX] = "";

    if (path[0] != '/' && getcwd(here, sizeof here) == NULL)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot find the working folder: %s", strerror(errno));
    return muckle_path(whole, err, "%s%s%s", here, path[0] != '/' ? "/" : "", path);
}

static muckle_result check_not_retired(const struct muckle_settings *s, const struct muckle_peer_settings *peer,
                                       const struct muckle_card *card, muckle_error *err)
{
    MUCKLE_BUFFER list = { 0 };

    MUCKLE_TRY(muckle_retired_read(&list, s, card->name, err));
    if (peer != NULL && peer->retired_card != NULL)
        muckle_retired_add(&list, peer->retired_card);
    if (muckle_retired_has(&list, card) ||
        (peer != NULL && peer->card != NULL && muckle_card_follows(peer->cards.items, card)))
        return muckle_fail(err, MUCKLE_ERR_REVOKED,
                           "this card of '%s' is retired, and cannot be used again; ask the peer for its present card, "
                           "or for one from 'muckle card new'",
                           card->name);
    return MUCKLE_OK;
}

static muckle_result check_options(const struct muckle_settings *s, const struct muckle_peer_settings *peer,
                                   const struct muckle_peer_order *order, muckle_error *err)
{
    char key_file[PATH_MAX] = "";

    if (order->key_file != NULL)
        MUCKLE_TRY(make_absolute(key_file, order->key_file, err));
    if ((order->key_file != NULL && !muckle_same_text(key_file, peer->key_file)) || order->addresses.count > 0 ||
        (order->macsec != NULL &&
         strcmp(order->macsec, peer->macsec_interface != NULL ? peer->macsec_interface : "") != 0) ||
        (order->no_qkd && peer->qkd != MUCKLE_OFF) || !muckle_networks_agree(peer, order))
        return muckle_ini_fail(&s->ini, &peer->head, NULL, err,
                               "'%s' is a peer already, and keeps its settings; change them here, or remove it first",
                               peer->head.name);
    return MUCKLE_OK;
}

static muckle_result plan_next_card(struct muckle_peer_entry *entry, const struct muckle_peer_settings *peer,
                                    muckle_error *err)
{
    const struct muckle_card *card = entry->card;

    entry->present = peer->cards.count == 1 ? peer->cards.items : NULL;
    for (size_t i = 0; i < peer->cards.count; i++)
        if (muckle_card_follows(card, &peer->cards.items[i]))
            entry->present = &peer->cards.items[i];
    if (entry->present == NULL)
        return muckle_fail(err, MUCKLE_ERR_CONFIG,
                           "'%s' has two cards here, and the new card does not say which of them it replaces; first "
                           "add the card that the peer uses now, with --replace",
                           card->name);
    /* Both ends bind the SAE IDs into each stage, so under the old one the new card could never be used. */
    if (peer->qkd != MUCKLE_OFF && !muckle_networks_same_ids(peer, card, entry->present))
        return muckle_fail(err, MUCKLE_ERR_CONFIG,
                           "this card of '%s' has another SAE ID than the present one, so both cannot be valid at the "
                           "same time; give --replace when the peer uses the new card",
                           card->name);
    return MUCKLE_OK;
}

static muckle_result plan_entry(struct muckle_peer_entry *entry, const struct muckle_settings *s,
                                const struct muckle_peer_order *order, muckle_error *err)
{
    const struct muckle_card *card = entry->card;
    const struct muckle_peer_settings *peer = muckle_settings_peer(s, card->name);

    entry->change = MUCKLE_PEER_NEW;
    MUCKLE_TRY(check_not_retired(s, peer, card, err));
    if (peer == NULL)
        return check_qkd(s, defaults_of(s), card, order->no_qkd, err);
    if (peer->card == NULL)
        return muckle_ini_fail(&s->ini, &peer->head, NULL, err,
                               "'%s' is a peer already, with no card; remove that peer, or set 'card' in its section",
                               card->name);
    MUCKLE_TRY(check_options(s, peer, order, err));
    bool known = same_card(card, peer->cards.items) || same_card(card, &peer->cards.items[peer->cards.count - 1]);
    entry->change = order->replace ? MUCKLE_PEER_REPLACED : known ? MUCKLE_PEER_KNOWN : MUCKLE_PEER_NEXT_CARD;
    if (entry->change == MUCKLE_PEER_NEXT_CARD)
        return plan_next_card(entry, peer, err);
    return entry->change == MUCKLE_PEER_REPLACED ? check_qkd(s, peer, card, false, err) : MUCKLE_OK;
}

/* The default interface goes to the first peer. For a further one we do not guess that it wants no encryption. */
static muckle_result put_macsec(struct muckle_buffer *out, const struct muckle_settings *s,
                                const struct muckle_peer_order *order, muckle_error *err)
{
    const char *usual = defaults_of(s)->macsec_interface;

    if (order->macsec != NULL && order->macsec[0] != '\0')
        return muckle_put_setting(out, "macsec_interface", order->macsec, err);
    if (order->macsec != NULL)
        muckle_put(out, muckle_text("macsec_interface =\n"));
    for (size_t i = 0; order->macsec == NULL && usual != NULL && i < s->peer_count; i++)
        if (muckle_same_text(s->peers[i].macsec_interface, usual))
            return muckle_fail(err, MUCKLE_ERR_USAGE,
                               "%s serves peer '%s'; give this one its own with --macsec INTERFACE, or --macsec none",
                               usual, s->peers[i].head.name);
    return MUCKLE_OK;
}

/* Of the card, only its name goes in here. A file of that name keeps what it has. */
static muckle_result put_drop_in(struct muckle_buffer *out, char path[PATH_MAX], const struct muckle_settings *s,
                                 const struct muckle_peer_order *order, const struct muckle_card *card,
                                 muckle_error *err)
{
    char text[PATH_MAX];

    MUCKLE_TRY(muckle_path(path, err, "%s/%s" MUCKLE_DROP_IN_ENDING, s->node->peer_dir, card->name));
    if (muckle_path_exists(path))
        MUCKLE_TRY(muckle_file_read(out, "configuration", path, MUCKLE_INI_FILE_MAX, MUCKLE_READ_TEXT, err));
    else
        muckle_put(out, muckle_text("# Written by 'muckle peer add'. The card gives the address, the SAE ID and the "
                                    "WireGuard key, unless they\n# are set here.\nversion = 1\n"));
    snprintf(text, sizeof text, "\n[peer %s]\ncard = %s" MUCKLE_CARD_ENDING "\n", card->name, card->name);
    muckle_put(out, muckle_text(text));
    for (size_t i = 0; i < order->addresses.count; i++)
        MUCKLE_TRY(muckle_put_setting(out, "address", order->addresses.items[i], err));
    if (order->no_qkd)
        muckle_put(out, muckle_text("qkd = off\n"));
    else if (defaults_of(s)->qkd != MUCKLE_OFF)
        MUCKLE_TRY(muckle_networks_put(out, s, order, card, err));
    else if (order->via != NULL || order->networks.count > 0)
        return muckle_fail(err, MUCKLE_ERR_USAGE, "this node has qkd = off, so it takes no --via or --network");
    if (card->wireguard_key == NULL && defaults_of(s)->wireguard_interface != NULL)
        muckle_put(out, muckle_text("# The card has no WireGuard key.\nwireguard_interface =\n"));
    MUCKLE_TRY(put_macsec(out, s, order, err));
    if (order->ipsec != NULL)
        MUCKLE_TRY(muckle_put_setting(out, "ipsec_connection", order->ipsec, err));
    if (order->key_file == NULL)
        return MUCKLE_OK;
    MUCKLE_TRY(make_absolute(text, order->key_file, err));
    return muckle_put_setting(out, "key_file", text, err);
}

static int compare_files(const void *a, const void *b)
{
    return strcmp(((const struct muckle_ini_file *)a)->path, ((const struct muckle_ini_file *)b)->path);
}

/* The settings' files with the new drop-ins, in the order that a reader takes them. */
static muckle_result plan_files(struct muckle_ini_file **files, size_t *count, const struct muckle_settings *s,
                                struct muckle_peer_order *order, muckle_error *err)
{
    *count = s->ini.file_count;
    if ((*files = muckle_arena_alloc(&order->arena, (*count + order->count) * sizeof **files)) == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    memcpy(*files, s->ini.files, *count * sizeof **files);
    for (size_t i = 0; i < order->count; i++) {
        MUCKLE_BUFFER text = { 0 };
        char path[PATH_MAX];
        if (order->entries[i].change != MUCKLE_PEER_NEW)
            continue;
        MUCKLE_TRY(put_drop_in(&text, path, s, order, order->entries[i].card, err));
        struct muckle_ini_file made = {
            .path = muckle_arena_text(&order->arena, muckle_text(path)),
            .content = muckle_bytes_at(muckle_arena_text(&order->arena, muckle_buffer_bytes(&text)), text.len),
        };
        if (text.failed || made.path == NULL || made.content.data == NULL)
            return muckle_explain(err, MUCKLE_ERR_MEMORY);
        struct muckle_ini_file *old = bsearch(&made, *files + 1, s->ini.file_count - 1, sizeof made, compare_files);
        *(old != NULL ? old : &(*files)[(*count)++]) = made;
    }
    qsort(*files + 1, *count - 1, sizeof **files, compare_files);
    return MUCKLE_OK;
}

/* The other peers are as they were, and loading their roots would cost a hub seconds. */
static muckle_result check_loads(struct muckle_settings *after, const struct muckle_peer_order *order,
                                 muckle_error *err)
{
    struct muckle_peer_settings *peers = muckle_arena_alloc(&after->ini.arena, order->count * sizeof *peers);
    struct muckle_settings changed = *after;

    if (peers == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    for (size_t i = 0; i < order->count; i++) {
        const struct muckle_peer_settings *peer;
        MUCKLE_TRY(muckle_settings_need_peer(after, order->entries[i].card->name, &peer, err));
        if (order->entries[i].change == MUCKLE_PEER_NEW || order->entries[i].change == MUCKLE_PEER_REPLACED)
            MUCKLE_TRY(muckle_networks_check_ids(after, peer, err));
        peers[i] = *peer;
    }
    changed.peers = peers;
    changed.peer_count = order->count;
    return muckle_load_all(&changed, err);
}

/* The settings must hold at once, and also when each peer that has two cards has used the second. */
static muckle_result judge(struct muckle_settings **after, struct muckle_settings *s, struct muckle_peer_order *order,
                           muckle_error *err)
{
    const struct muckle_card **given = muckle_arena_alloc(&order->arena, order->count * sizeof(void *));
    struct muckle_card_source cards = { .known = s, .view = MUCKLE_CARDS_KNOWN, .given = given };
    MUCKLE_SETTINGS *later = NULL;
    struct muckle_ini_file *files;
    bool pairs = false;
    size_t count;

    if (given == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    MUCKLE_TRY(plan_files(&files, &count, s, order, err));
    for (const struct muckle_peer_entry *entry = order->entries; entry < order->entries + order->count; entry++) {
        pairs |= entry->change == MUCKLE_PEER_NEXT_CARD;
        if (entry->change != MUCKLE_PEER_KNOWN)
            given[cards.given_count++] = entry->change == MUCKLE_PEER_NEXT_CARD ? entry->present : entry->card;
    }
    MUCKLE_TRY(muckle_settings_assemble(after, files, count, &cards, err));
    MUCKLE_TRY(check_loads(*after, order, err));
    for (size_t i = 0; i < s->peer_count; i++)
        pairs |= s->peers[i].cards.count > 1;
    cards.view = MUCKLE_CARDS_NEWEST;
    cards.given_count = 0;
    for (size_t i = 0; i < order->count; i++)
        if (order->entries[i].change != MUCKLE_PEER_KNOWN)
            given[cards.given_count++] = order->entries[i].card;
    return pairs ? muckle_about("once the peer uses its new card",
                                muckle_settings_assemble(&later, files, count, &cards, err), err)
                 : MUCKLE_OK;
}

muckle_result muckle_peers_plan(struct muckle_settings **after, struct muckle_settings *s,
                                struct muckle_peer_order *order, muckle_error *err)
{
    muckle_result result = MUCKLE_OK;

    for (size_t i = 0; i < order->count && result == MUCKLE_OK; i++)
        result = plan_entry(&order->entries[i], s, order, err);
    return muckle_about("nothing was added", result == MUCKLE_OK ? judge(after, s, order, err) : result, err);
}

/* A folder of root's would lock the daemon out, so it gets the owner that the daemon would have given it. */
static muckle_result make_state_folder(struct muckle_draft *draft, const struct muckle_settings *s, muckle_error *err)
{
    const struct passwd *service = muckle_is_installed_config(s->ini.path) ? getpwnam(MUCKLE_SERVICE_USER) : NULL;
    struct muckle_access access = MUCKLE_OWN_ACCESS(0700);
    char above[PATH_MAX];
    struct stat info;

    MUCKLE_TRY(muckle_path_beside(above, s->node->state_dir, ".", err));
    if (geteuid() == 0 && service != NULL)
        access = (struct muckle_access){ service->pw_uid, service->pw_gid, 0700 };
    else if (geteuid() == 0 && stat(above, &info) == 0)
        access = (struct muckle_access){ info.st_uid, info.st_gid, 0700 };
    return muckle_draft_folder(draft, s->node->state_dir, access, err);
}

/* A next card that gives way to another was never used, and the peer may yet offer it again. */
static muckle_result stage_retired(struct muckle_batch *batch, const struct muckle_settings *s,
                                   const struct muckle_peer_settings *peer, const struct muckle_peer_entry *entry,
                                   muckle_error *err)
{
    const struct muckle_card *stays = entry->change == MUCKLE_PEER_NEXT_CARD ? entry->present : entry->card;
    MUCKLE_BUFFER list = { 0 };

    MUCKLE_TRY(muckle_retired_read(&list, s, peer->head.name, err));
    size_t before = list.len;
    for (size_t i = 0; i < peer->cards.count && !muckle_equal(peer->cards.items[i].root, stays->root); i++)
        muckle_retired_add(&list, &peer->cards.items[i]);
    return list.len == before && !list.failed
               ? MUCKLE_OK
               : muckle_batch_add(batch, peer->head.name, MUCKLE_RETIRED_ENDING, &list, err);
}

static muckle_result put_cards(struct muckle_buffer *out, const struct muckle_peer_entry *entry, muckle_error *err)
{
    struct muckle_card card = *entry->card;

    if (entry->change == MUCKLE_PEER_NEXT_CARD) {
        struct muckle_card present = *entry->present;
        muckle_put(out, muckle_text(MUCKLE_CARD_PAIR_HEAD));
        MUCKLE_TRY(muckle_card_write(out, &present, err));
    }
    return muckle_card_write(out, &card, err);
}

/* The operator may have named a file of cards that is not the one of `peer add`. */
static bool keeps_cards_elsewhere(const struct muckle_settings *s, const struct muckle_peer_settings *peer)
{
    char usual[PATH_MAX];
    struct stat a, b;

    return peer != NULL &&
           !(muckle_path(usual, NULL, "%s/%s" MUCKLE_CARD_ENDING, s->node->peer_dir, peer->head.name) == MUCKLE_OK &&
             lstat(usual, &a) == 0 && stat(peer->card, &b) == 0 && a.st_dev == b.st_dev && a.st_ino == b.st_ino);
}

static muckle_result stage(struct muckle_batch *batch, const struct muckle_settings *s,
                           const struct muckle_peer_order *order, const struct muckle_peer_entry *entry,
                           muckle_error *err)
{
    const char *name = entry->card->name;
    const struct muckle_peer_settings *peer = muckle_settings_peer(s, name);
    MUCKLE_BUFFER cards = { 0 }, drop_in = { 0 };
    char path[PATH_MAX];

    if (!keeps_cards_elsewhere(s, peer)) {
        MUCKLE_TRY(put_cards(&cards, entry, err));
        MUCKLE_TRY(muckle_batch_add(batch, name, MUCKLE_CARD_ENDING, &cards, err));
    }
    if (peer != NULL)
        return stage_retired(batch, s, peer, entry, err);
    MUCKLE_TRY(put_drop_in(&drop_in, path, s, order, entry->card, err));
    return muckle_batch_add(batch, name, MUCKLE_DROP_IN_ENDING, &drop_in, err);
}

/* The note is true whether or not the batch follows. A file elsewhere is the one part that a failure may leave done. */
static muckle_result write_outside(const struct muckle_settings *s, const struct muckle_peer_entry *entry,
                                   muckle_error *err)
{
    const struct muckle_peer_settings *peer = muckle_settings_peer(s, entry->card->name);
    MUCKLE_BUFFER cards = { 0 };
    MUCKLE_DRAFT draft = { 0 };

    if (entry->change == MUCKLE_PEER_NEXT_CARD) {
        MUCKLE_TRY(make_state_folder(&draft, s, err));
        MUCKLE_TRY(muckle_card_note_write(&entry->present->fingerprint, s, peer->head.name, MUCKLE_CARD_USED, err));
        draft.kept = true;
    }
    if (!keeps_cards_elsewhere(s, peer))
        return MUCKLE_OK;
    MUCKLE_TRY(put_cards(&cards, entry, err));
    return muckle_rewrite(peer->card, &cards, err);
}

muckle_result muckle_peers_add(const struct muckle_settings *s, const struct muckle_peer_order *order,
                               muckle_error *err)
{
    const struct muckle_peer_entry *end = order->entries + order->count;
    MUCKLE_BATCH batch = { 0 };

    MUCKLE_TRY(muckle_batch_begin(&batch, s->node->peer_dir, order->count, err));
    for (const struct muckle_peer_entry *entry = order->entries; entry < end; entry++)
        if (entry->change != MUCKLE_PEER_KNOWN)
            MUCKLE_TRY(muckle_about("nothing was added", stage(&batch, s, order, entry, err), err));
    for (const struct muckle_peer_entry *entry = order->entries; entry < end; entry++)
        if (entry->change != MUCKLE_PEER_KNOWN)
            MUCKLE_TRY(write_outside(s, entry, err));
    return muckle_batch_commit(&batch, err);
}
