#include "site/peers.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/file.h>
#include <time.h>
#include <unistd.h>
#include <uv.h>

#include "base/text.h"
#include "config/load.h"
#include "config/peer_cards.h"
#include "config/settings_files.h"
#include "site/draft.h"
#include "util/log.h"
#include "util/path.h"

#define LOCK_PATIENCE_MS 30000
#define LOCK_PAUSE_MS 20

muckle_result muckle_peers_lock(int *lock, const char *config, muckle_error *err)
{
    *lock = open(config, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (*lock < 0)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot read configuration %s: %s%s", config, strerror(errno),
                           errno == EACCES ? "; use sudo" : "");
    for (unsigned waited = 0; flock(*lock, LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK; waited += LOCK_PAUSE_MS) {
        if (waited >= LOCK_PATIENCE_MS)
            return muckle_fail(err, MUCKLE_ERR_BUSY, "another command is changing %s; try again", config);
        uv_sleep(LOCK_PAUSE_MS);
    }
    return MUCKLE_OK;
}

/* A reply often quotes the card that it answers. */
muckle_result muckle_peer_card_take(const struct muckle_card **card, struct muckle_settings *s, const char *path,
                                    muckle_error *err)
{
    struct muckle_cards cards;

    MUCKLE_TRY(muckle_cards_read(&cards, &s->ini.arena, path, err));
    *card = NULL;
    for (const struct muckle_card *found = cards.items; found < cards.items + cards.count; found++) {
        if (strcmp(found->name, s->node->name) == 0)
            continue;
        if (*card != NULL)
            return muckle_fail(err, MUCKLE_ERR_CONFIG, "%s holds two cards, of '%s' and of '%s'; keep the one to add",
                               path, (*card)->name, found->name);
        *card = found;
    }
    if (*card == NULL)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "%s is a card in this node's own name, '%s'; give the peer's card",
                           path, s->node->name);
    return muckle_about(path, muckle_card_verify(*card, time(NULL), err), err);
}

static const struct muckle_peer_settings *defaults_of(const struct muckle_settings *s)
{
    static const struct muckle_peer_settings none = { .qkd = MUCKLE_REQUIRED };

    return s->every_peer != NULL ? s->every_peer : &none;
}

/* `settings` are the peer's own, or for a new one the defaults. */
static muckle_result check_qkd(const struct muckle_settings *s, const struct muckle_peer_settings *settings,
                               const struct muckle_peer_order *order, muckle_error *err)
{
    const struct muckle_card *card = order->card;

    if (order->no_qkd || settings->qkd == MUCKLE_OFF)
        return MUCKLE_OK;
    if (card->sae_id == NULL)
        return muckle_fail(err, MUCKLE_ERR_QKD_POLICY,
                           "'%s' has no QKD, and this node uses it; to key this link without QKD, give --no-qkd",
                           card->name);
    if (s->kme_count == 0)
        return muckle_fail(err, MUCKLE_ERR_QKD_POLICY, "%s has no [kme]; to key this link without QKD, give --no-qkd",
                           s->ini.path);
    if (s->kme_count == 1 && strcmp(card->sae_id, s->kmes->sae_id) == 0)
        return muckle_fail(err, MUCKLE_ERR_CONFIG,
                           "'%s' has this node's own SAE ID, '%s'; each site needs its own from the QKD operator",
                           card->name, card->sae_id);
    for (const struct muckle_peer_settings *other = s->peers;
         s->kme_count == 1 && other != NULL && other < s->peers + s->peer_count; other++)
        if (other != settings && other->qkd != MUCKLE_OFF && strcmp(other->sae_id, card->sae_id) == 0)
            return muckle_fail(err, MUCKLE_ERR_CONFIG,
                               "'%s' claims the SAE ID of peer '%s', and so its QKD keys; each site needs its own",
                               card->name, other->head.name);
    return MUCKLE_OK;
}

static bool same_card(const struct muckle_card *a, const struct muckle_card *b)
{
    return strcmp(a->fingerprint.text, b->fingerprint.text) == 0;
}

muckle_result muckle_peer_plan(enum muckle_peer_change *change, const struct muckle_settings *s,
                               const struct muckle_peer_order *order, muckle_error *err)
{
    const struct muckle_card *card = order->card;
    const struct muckle_peer_settings *peer = muckle_settings_peer(s, card->name);

    *change = MUCKLE_PEER_NEW;
    if (peer == NULL)
        return check_qkd(s, defaults_of(s), order, err);
    if (peer->card == NULL)
        return muckle_ini_fail(&s->ini, &peer->head, NULL, err,
                               "'%s' is a peer already, with no card; remove that section, or set 'card' in it",
                               card->name);
    bool known = same_card(card, peer->cards.items) || same_card(card, &peer->cards.items[peer->cards.count - 1]);
    *change = order->replace ? MUCKLE_PEER_REPLACED : known ? MUCKLE_PEER_KNOWN : MUCKLE_PEER_NEXT_CARD;
    /* Both ends bind the SAE IDs into each stage, so under the old one the new card could never be used. */
    if (*change == MUCKLE_PEER_NEXT_CARD && peer->qkd != MUCKLE_OFF &&
        !muckle_same_text(card->sae_id, peer->cards.items->sae_id))
        return muckle_fail(err, MUCKLE_ERR_CONFIG,
                           "this card of '%s' has another SAE ID than the present one, so the two cannot stand side by "
                           "side; give --replace once the peer uses it",
                           card->name);
    return *change == MUCKLE_PEER_REPLACED ? check_qkd(s, peer, order, err) : MUCKLE_OK;
}

static muckle_result loads(const char *config, muckle_error *err)
{
    MUCKLE_SETTINGS *settings = NULL;

    MUCKLE_TRY(muckle_settings_read(&settings, config, err));
    return muckle_load_all(settings, err);
}

static muckle_result put_card(struct muckle_buffer *out, struct muckle_card card, muckle_error *err)
{
    return muckle_card_write(out, &card, err);
}

static muckle_result make_absolute(char whole[PATH_MAX], const char *path, muckle_error *err)
{
    char here[PATH_MAX] = "";

    if (path[0] != '/' && getcwd(here, sizeof here) == NULL)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot tell the working folder: %s", strerror(errno));
    return muckle_path(whole, err, "%s%s%s", here, path[0] != '/' ? "/" : "", path);
}

/* Of the card, only its name goes in here. */
static muckle_result put_drop_in(struct muckle_buffer *out, const struct muckle_settings *s,
                                 const struct muckle_peer_order *order, muckle_error *err)
{
    const struct muckle_card *card = order->card;
    char text[PATH_MAX];

    snprintf(
        text, sizeof text,
        "# Written by 'muckle peer add'. The card gives the address, the SAE ID and the WireGuard key, unless they\n"
        "# are set here.\nversion = 1\n\n[peer %s]\ncard = %s.card\n",
        card->name, card->name);
    muckle_put(out, muckle_text(text));
    for (size_t i = 0; i < order->addresses.count; i++)
        MUCKLE_TRY(muckle_put_setting(out, "address", order->addresses.items[i], err));
    if (order->no_qkd)
        muckle_put(out, muckle_text("qkd = off\n"));
    if (card->wireguard_key == NULL && defaults_of(s)->wireguard_interface != NULL)
        muckle_put(out, muckle_text("# The card has no WireGuard key.\nwireguard_interface =\n"));
    if (order->key_file == NULL)
        return MUCKLE_OK;
    MUCKLE_TRY(make_absolute(text, order->key_file, err));
    return muckle_put_setting(out, "key_file", text, err);
}

static muckle_result add_new(const struct muckle_settings *s, const struct muckle_peer_order *order, FILE *report,
                             muckle_error *err)
{
    MUCKLE_BUFFER card = { 0 }, drop_in = { 0 };
    MUCKLE_DRAFT draft = { 0 };
    char card_path[PATH_MAX], path[PATH_MAX];

    MUCKLE_TRY(muckle_path(card_path, err, "%s/%s.card", s->node->peer_dir, order->card->name));
    MUCKLE_TRY(muckle_path(path, err, "%s/%s" MUCKLE_DROP_IN_ENDING, s->node->peer_dir, order->card->name));
    MUCKLE_TRY(put_card(&card, *order->card, err));
    MUCKLE_TRY(put_drop_in(&drop_in, s, order, err));
    MUCKLE_TRY(muckle_draft_folder(&draft, s->node->peer_dir, MUCKLE_OWN_ACCESS(0755), err));
    if (!muckle_file_holds(card_path, muckle_buffer_bytes(&card)))
        MUCKLE_TRY(muckle_draft_file(&draft, card_path, &card, MUCKLE_OWN_ACCESS(0644), err));
    MUCKLE_TRY(muckle_draft_file(&draft, path, &drop_in, MUCKLE_OWN_ACCESS(0644), err));
    muckle_result result = loads(s->ini.path, err);
    if (result != MUCKLE_OK)
        return muckle_fail_in(err, result, "'%s' was not added", order->card->name);
    draft.kept = true;
    fprintf(report, "added peer %s: wrote %s and its card\n", order->card->name, path);
    return MUCKLE_OK;
}

/* It speaks of cards that are gone, and could retire one that comes later. */
static void forget_note(const struct muckle_settings *s, const char *name)
{
    char path[PATH_MAX];
    muckle_error err;

    if (muckle_card_note_path(path, s, name, &err) != MUCKLE_OK || muckle_file_remove(path, &err) != MUCKLE_OK)
        muckle_log("warning: %s", err.text);
}

static muckle_result change_card(const struct muckle_settings *s, const struct muckle_peer_settings *peer,
                                 const struct muckle_peer_order *order, FILE *report, muckle_error *err)
{
    const unsigned flags = MUCKLE_WRITE_REPLACE | MUCKLE_WRITE_PUBLIC;
    MUCKLE_BUFFER before = { 0 }, after = { 0 };

    MUCKLE_TRY(muckle_file_read(&before, "card", peer->card, MUCKLE_CARD_FILE_MAX, 0, err));
    if (!order->replace)
        MUCKLE_TRY(put_card(&after, peer->cards.items[0], err));
    MUCKLE_TRY(put_card(&after, *order->card, err));
    MUCKLE_TRY(muckle_file_write(peer->card, muckle_buffer_bytes(&after), flags, err));
    muckle_result result = loads(s->ini.path, err);
    if (result != MUCKLE_OK) {
        MUCKLE_TRY(muckle_file_write(peer->card, muckle_buffer_bytes(&before), flags, err));
        return muckle_fail_in(err, result, "the card was not added");
    }
    forget_note(s, peer->head.name);
    fprintf(report,
            order->replace ? "%s has this card alone now\n" : "%s has two cards, until it has used the new one\n",
            peer->head.name);
    return MUCKLE_OK;
}

muckle_result muckle_peer_add(const struct muckle_settings *s, const struct muckle_peer_order *order, FILE *report,
                              muckle_error *err)
{
    const struct muckle_peer_settings *peer = muckle_settings_peer(s, order->card->name);
    enum muckle_peer_change change;
    char key_file[PATH_MAX] = "";

    MUCKLE_TRY(muckle_peer_plan(&change, s, order, err));
    if (peer == NULL)
        return add_new(s, order, report, err);
    if (order->key_file != NULL)
        MUCKLE_TRY(make_absolute(key_file, order->key_file, err));
    if ((order->key_file != NULL && !muckle_same_text(key_file, peer->key_file)) || order->addresses.count > 0 ||
        (order->no_qkd && peer->qkd != MUCKLE_OFF))
        return muckle_ini_fail(&s->ini, &peer->head, NULL, err,
                               "'%s' is a peer already, and keeps its settings; change them here, or remove it first",
                               peer->head.name);
    if (change != MUCKLE_PEER_KNOWN)
        return change_card(s, peer, order, report, err);
    fprintf(report, "%s has this card already\n", peer->head.name);
    return MUCKLE_OK;
}

static muckle_result find_drop_in(char path[PATH_MAX], const struct muckle_settings *s, const char *name,
                                  muckle_error *err)
{
    const struct muckle_peer_settings *peer;

    MUCKLE_TRY(muckle_settings_need_peer(s, name, &peer, err));
    const char *file = muckle_ini_path_of(&s->ini, &peer->head);
    bool shared =
        file == s->ini.path || (s->every_peer != NULL && muckle_ini_path_of(&s->ini, &s->every_peer->head) == file);
    for (size_t i = 0; i < s->peer_count; i++)
        shared |= &s->peers[i] != peer && muckle_ini_path_of(&s->ini, &s->peers[i].head) == file;
    if (shared)
        return muckle_ini_fail(&s->ini, &peer->head, NULL, err,
                               "'%s' has no file to itself; remove this section by hand, and run 'muckle reload'",
                               peer->head.name);
    return muckle_path(path, err, "%s", file);
}

/* The peer's own files may be what is faulty, and must not stand in the way of revoking it. */
static muckle_result guess_drop_in(char path[PATH_MAX], struct muckle_settings **s, const char *config,
                                   const char *name)
{
    MUCKLE_TRY(muckle_settings_skim(s, config, NULL));
    MUCKLE_TRY(muckle_path(path, NULL, "%s/%s" MUCKLE_DROP_IN_ENDING, (*s)->node->peer_dir, name));
    return muckle_path_exists(path) ? MUCKLE_OK : MUCKLE_ERR_UNKNOWN_PEER;
}

static size_t sections_in(const struct muckle_ini *ini, const char *path)
{
    size_t count = 0;

    for (size_t kind = 0; kind < ini->section_count; kind++)
        for (size_t i = 0; i < ini->records[kind].count; i++)
            count += strcmp(muckle_ini_path_of(ini, muckle_ini_record(ini, kind, i)), path) == 0;
    return count;
}

/* A file that may hold more than the peer is kept, under another name. */
static muckle_result take_out(const char *path, const char *config, bool must_read, bool keeps, muckle_error *err)
{
    MUCKLE_SETTINGS *after = NULL;
    char aside[PATH_MAX];

    MUCKLE_TRY(muckle_path(aside, err, "%s%s", path, keeps ? ".removed" : MUCKLE_DRAFT_ENDING));
    if (rename(path, aside) != 0)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot remove %s: %s", path, strerror(errno));
    muckle_result result = must_read ? muckle_settings_read(&after, config, err) : MUCKLE_OK;
    if (result == MUCKLE_OK && keeps)
        muckle_log("warning: any other section of %s is out of use too; the file is kept as %s", path, aside);
    if (result == MUCKLE_OK)
        return keeps ? MUCKLE_OK : muckle_file_remove(aside, err);
    if (rename(aside, path) != 0)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot put %s back: %s", aside, strerror(errno));
    return muckle_fail_in(err, result, "the peer stays, since this section would have to go first");
}

muckle_result muckle_peer_remove(const char *config, const char *name, FILE *report, muckle_error *err)
{
    MUCKLE_SETTINGS *s = NULL;
    char lower[MUCKLE_NAME_MAX + 1], path[PATH_MAX], card[PATH_MAX];

    if (!muckle_is_name(muckle_text(name), MUCKLE_NAME_MAX))
        return muckle_fail(err, MUCKLE_ERR_USAGE, "'%.80s' is not the name of a peer; see 'muckle peer list'", name);
    muckle_lower(lower, muckle_text(name));
    muckle_result read = muckle_settings_read(&s, config, err);
    if (read == MUCKLE_OK)
        MUCKLE_TRY(find_drop_in(path, s, lower, err));
    else if (guess_drop_in(path, &s, config, lower) != MUCKLE_OK)
        return read;
    MUCKLE_TRY(muckle_path(card, err, "%s/%s.card", s->node->peer_dir, lower));
    MUCKLE_TRY(take_out(path, config, read == MUCKLE_OK, read != MUCKLE_OK || sections_in(&s->ini, path) > 1, err));
    fprintf(report, "removed peer %s, with %s\n", lower, path);
    forget_note(s, lower);
    if (muckle_file_remove(card, err) != MUCKLE_OK)
        muckle_log("warning: %s", err->text);
    return MUCKLE_OK;
}
