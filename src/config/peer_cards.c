#include "config/peer_cards.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "config/retired.h"
#include "util/file.h"
#include "util/path.h"

static const char *const note_names[] = { [MUCKLE_CARD_USED] = "card-used", [MUCKLE_CARD_HELD] = "card-held" };

struct note {
    char text[128];
};

static struct note note_of(enum muckle_card_note kind, const char *fingerprint)
{
    struct note note;

    snprintf(note.text, sizeof note.text, "muckle-%s-v1:%s\n", note_names[kind], fingerprint);
    return note;
}

static muckle_result note_path(char path[PATH_MAX], const struct muckle_settings *s, const char *peer,
                               enum muckle_card_note kind, const char *ending, muckle_error *err)
{
    return muckle_path(path, err, "%s/%s.%s%s", s->node->state_dir, peer, note_names[kind], ending);
}

/* The folder is the daemon's, and root reads it too: nothing there may lead it elsewhere, or stall a revocation. */
muckle_result muckle_card_note_read(struct muckle_fingerprint *card, const struct muckle_settings *s, const char *peer,
                                    enum muckle_card_note kind, muckle_error *err)
{
    struct note note = { "" };
    char path[PATH_MAX];

    *card = (struct muckle_fingerprint){ "" };
    MUCKLE_TRY(note_path(path, s, peer, kind, "", err));
    MUCKLE_DEFER(muckle_close) int fd = open(path, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
    if (fd < 0 && errno != ENOENT && errno != ELOOP && errno != ENXIO)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot read %s: %s", path, strerror(errno));
    if (fd >= 0 && read(fd, note.text, sizeof note.text - 1) > 0)
        memcpy(card->text, note.text + strlen(note_of(kind, "").text) - 1, sizeof card->text - 1);
    if (strcmp(note.text, note_of(kind, card->text).text) != 0)
        card->text[0] = '\0';
    return MUCKLE_OK;
}

muckle_result muckle_card_note_write(const struct muckle_fingerprint *card, const struct muckle_settings *s,
                                     const char *peer, enum muckle_card_note kind, muckle_error *err)
{
    struct note note = note_of(kind, card->text);
    char path[PATH_MAX];

    MUCKLE_TRY(note_path(path, s, peer, kind, "", err));
    return muckle_file_write(path, muckle_text(note.text), MUCKLE_WRITE_REPLACE | MUCKLE_WRITE_INHERIT, err);
}

muckle_result muckle_card_notes_remove(const struct muckle_settings *s, const char *peer, muckle_error *err)
{
    char path[PATH_MAX];

    for (unsigned i = 0; i < 2 * MUCKLE_CARD_NOTES; i++) {
        MUCKLE_TRY(note_path(path, s, peer, i / 2, i % 2 == 0 ? "" : MUCKLE_DRAFT_ENDING, err));
        MUCKLE_TRY(muckle_file_remove(path, err));
    }
    return MUCKLE_OK;
}

/* The list outranks a file of cards, or a note, that has come back from a backup. */
static muckle_result drop_retired(const struct muckle_settings *s, struct muckle_peer_settings *peer, bool has_head,
                                  muckle_error *err)
{
    struct muckle_card *cards = peer->cards.items;
    struct muckle_fingerprint used;
    MUCKLE_BUFFER list = { 0 };

    MUCKLE_TRY(muckle_retired_read(&list, s, peer->head.name, err));
    if (muckle_retired_has(&list, &cards[peer->cards.count - 1]))
        return muckle_fail(err, MUCKLE_ERR_REVOKED,
                           "%s holds a card that '%s' has retired; copy its present card there", peer->card,
                           peer->head.name);
    if (peer->cards.count == 1)
        return MUCKLE_OK;
    MUCKLE_TRY(muckle_card_note_read(&used, s, peer->head.name, MUCKLE_CARD_USED, err));
    if (muckle_retired_has(&list, cards) || (has_head ? !muckle_same_fingerprint(&used, &cards[0].fingerprint)
                                                      : muckle_same_fingerprint(&used, &cards[1].fingerprint))) {
        peer->retired_card = cards;
        peer->cards = (struct muckle_cards){ cards + 1, 1 };
    }
    return MUCKLE_OK;
}

static int compare_to_card(const void *name, const void *card)
{
    return strcmp(name, (*(const struct muckle_card *const *)card)->name);
}

static muckle_result copy_cards(struct muckle_settings *s, struct muckle_peer_settings *peer,
                                const struct muckle_card *cards, size_t count, muckle_error *err)
{
    peer->cards = (struct muckle_cards){ muckle_arena_alloc(&s->ini.arena, count * sizeof *cards), count };
    bool whole = peer->cards.items != NULL;
    for (size_t i = 0; whole && i < count; i++)
        whole = muckle_card_copy(&peer->cards.items[i], &s->ini.arena, &cards[i]);
    return muckle_explain(err, whole ? MUCKLE_OK : MUCKLE_ERR_MEMORY);
}

/* A peer that `peer remove` has taken out of the files must not hold up the renewal of a CRL. */
static bool left_with_its_card(const struct muckle_settings *s, const struct muckle_peer_settings *peer)
{
    const struct muckle_ini_file *file = muckle_ini_file_at(&s->ini, peer->head.line);

    return !muckle_path_exists(peer->card) && !muckle_file_holds(file->path, file->content);
}

static muckle_result take_cards(struct muckle_settings *s, struct muckle_peer_settings *peer,
                                const struct muckle_card_source *source, muckle_error *err)
{
    const struct muckle_peer_settings *known =
        source->known != NULL ? muckle_settings_peer(source->known, peer->head.name) : NULL;
    const struct muckle_card *const *given =
        source->given_count > 0
            ? bsearch(peer->head.name, source->given, source->given_count, sizeof(void *), compare_to_card)
            : NULL;
    MUCKLE_BUFFER text = { 0 };

    if (given != NULL)
        return copy_cards(s, peer, *given, 1, err);
    if (known != NULL && source->view == MUCKLE_CARDS_NEWEST)
        return copy_cards(s, peer, &known->cards.items[known->cards.count - 1], 1, err);
    if (known != NULL && (source->view == MUCKLE_CARDS_KNOWN || left_with_its_card(s, peer)))
        return copy_cards(s, peer, known->cards.items, known->cards.count, err);
    MUCKLE_TRY(muckle_file_read(&text, "card", peer->card, MUCKLE_CARD_FILE_MAX, 0, err));
    MUCKLE_TRY(muckle_about(peer->card,
                            muckle_cards_parse(&peer->cards, &s->ini.arena, muckle_buffer_bytes(&text), err), err));
    for (size_t i = 0; i < peer->cards.count; i++)
        if (strcmp(peer->cards.items[i].name, peer->head.name) != 0)
            return muckle_fail(
                err, MUCKLE_ERR_WRONG_PEER,
                "%s holds the card of '%s', and not that of '%s'; correct 'card', or the name of the peer's section",
                peer->card, peer->cards.items[i].name, peer->head.name);
    return drop_retired(
        s, peer, memmem(text.data, text.len, MUCKLE_CARD_PAIR_HEAD, strcspn(MUCKLE_CARD_PAIR_HEAD, ":")) != NULL, err);
}

/* Those of both cards, as the peer may move when it changes its keys. */
static muckle_result take_addresses(struct muckle_settings *s, struct muckle_peer_settings *peer, muckle_error *err)
{
    struct muckle_addresses *all = &peer->addresses;

    for (size_t i = peer->cards.count; i-- > 0;) {
        const struct muckle_addresses *given = &peer->cards.items[i].addresses;
        for (size_t k = 0; k < given->count && all->count < MUCKLE_PEER_ADDRESSES_MAX; k++) {
            bool known = false;
            for (size_t n = 0; n < all->count; n++)
                known |= muckle_same_address(&all->items[n], &given->items[k]);
            if (known)
                continue;
            all->items = muckle_arena_extend(&s->ini.arena, all->items, all->count, sizeof *all->items);
            if (all->items == NULL)
                return muckle_explain(err, MUCKLE_ERR_MEMORY);
            all->items[all->count++] = given->items[k];
        }
    }
    return MUCKLE_OK;
}

muckle_result muckle_peer_cards_read(struct muckle_settings *s, struct muckle_peer_settings *peer,
                                     const struct muckle_card_source *source, muckle_error *err)
{
    MUCKLE_TRY(take_cards(s, peer, source, err));
    if (peer->sae_id == NULL)
        peer->sae_id = muckle_card_sae_id(peer->cards.items, "");
    if (peer->wireguard_peer_key == NULL && peer->wireguard_interface != NULL)
        peer->wireguard_peer_key = peer->cards.items[0].wireguard_key;
    return peer->addresses.count == 0 ? take_addresses(s, peer, err) : MUCKLE_OK;
}
