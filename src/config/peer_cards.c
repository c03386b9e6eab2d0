#include "config/peer_cards.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

#include "util/file.h"
#include "util/path.h"

struct note {
    char text[128];
};

static struct note note_of(const struct muckle_card *card)
{
    struct note note;

    snprintf(note.text, sizeof note.text, "muckle-card-used-v1:%s\n", card->fingerprint.text);
    return note;
}

muckle_result muckle_card_note_path(char path[PATH_MAX], const struct muckle_settings *s, const char *peer_name,
                                    muckle_error *err)
{
    return muckle_path(path, err, "%s/%s.card-used", s->node->state_dir, peer_name);
}

muckle_result muckle_card_note_use(const struct muckle_settings *s, const struct muckle_peer_settings *peer,
                                   muckle_error *err)
{
    struct note note = note_of(&peer->cards.items[1]);
    char path[PATH_MAX];

    MUCKLE_TRY(muckle_card_note_path(path, s, peer->head.name, err));
    return muckle_file_write(path, muckle_text(note.text), MUCKLE_WRITE_REPLACE | MUCKLE_WRITE_INHERIT, err);
}

/* The folder is the daemon's, and root reads it too: nothing there may lead it elsewhere, or stall a revocation. */
static muckle_result drop_replaced(const struct muckle_settings *s, struct muckle_peer_settings *peer,
                                   muckle_error *err)
{
    struct note note = { "" };
    char path[PATH_MAX];

    MUCKLE_TRY(muckle_card_note_path(path, s, peer->head.name, err));
    MUCKLE_DEFER(muckle_close) int fd = open(path, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
    if (fd < 0 && errno != ENOENT && errno != ELOOP && errno != ENXIO)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot read %s: %s", path, strerror(errno));
    if (fd >= 0 && read(fd, note.text, sizeof note.text - 1) > 0 &&
        strcmp(note.text, note_of(&peer->cards.items[1]).text) == 0)
        peer->cards = (struct muckle_cards){ peer->cards.items + 1, 1 };
    return MUCKLE_OK;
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

muckle_result muckle_peer_cards_read(struct muckle_settings *s, struct muckle_peer_settings *peer, muckle_error *err)
{
    MUCKLE_TRY(muckle_cards_read(&peer->cards, &s->ini.arena, peer->card, err));
    for (size_t i = 0; i < peer->cards.count; i++)
        if (strcmp(peer->cards.items[i].name, peer->head.name) != 0)
            return muckle_fail(err, MUCKLE_ERR_WRONG_PEER, "%s holds the card of '%s', which cannot vouch for '%s'",
                               peer->card, peer->cards.items[i].name, peer->head.name);
    if (peer->cards.count > 1)
        MUCKLE_TRY(drop_replaced(s, peer, err));
    if (peer->sae_id == NULL)
        peer->sae_id = peer->cards.items[0].sae_id;
    if (peer->wireguard_peer_key == NULL && peer->wireguard_interface != NULL)
        peer->wireguard_peer_key = peer->cards.items[0].wireguard_key;
    return peer->addresses.count == 0 ? take_addresses(s, peer, err) : MUCKLE_OK;
}
