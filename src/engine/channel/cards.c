#include "engine/channel/cards.h"

#include "crypto/library.h"
#include "engine/channel/node.h"
#include "protocol/kept.h"
#include "util/log.h"

/* 0 unless the node has former keys. */
static uint64_t new_card(const struct muckle_setup *setup)
{
    return setup->former_config != NULL ? muckle_card_tag(&setup->card->fingerprint) : 0;
}

static bool lacks(const struct muckle_card_news *news, uint64_t card)
{
    return card != 0 && news->accepted != card && (news->heard != 0 ? news->heard != card : news->refused == card);
}

muckle_config *muckle_cards_choose(struct muckle_card_shown *shown, const struct muckle_setup *setup,
                                   const struct muckle_remote *remote)
{
    shown->card = new_card(setup);
    shown->former = remote != NULL && lacks(&remote->cards, shown->card);
    return shown->former ? setup->former_config : setup->config;
}

static bool used_next_card(const struct muckle_cards *cards, const muckle_conn *conn)
{
    const struct muckle_hash *leaf = muckle_conn_peer_leaf(conn);
    struct muckle_hash next;

    return cards->count > 1 && leaf != NULL && muckle_digest(&next, cards->items[1].certificate) == MUCKLE_OK &&
           muckle_equal(muckle_hash_bytes(leaf), muckle_hash_bytes(&next));
}

void muckle_cards_accepted(struct muckle_remote *remote, struct muckle_card_shown shown, const muckle_conn *conn)
{
    if (used_next_card(&remote->settings->cards, conn))
        remote->cards.used = muckle_card_tag(&remote->settings->cards.items[1].fingerprint);
    if (shown.card != 0 && !shown.former && !(muckle_conn_stage(conn)->sources & MUCKLE_SOURCE_RESUMPTION))
        remote->cards.accepted = shown.card;
}

/* Anyone can forge such an alert. That only makes the next stage show our other card. */
void muckle_cards_failed(struct muckle_remote *remote, struct muckle_card_shown shown, const muckle_error *err)
{
    struct muckle_card_news *news = &remote->cards;

    if (shown.card == 0 || !err->from_peer ||
        (err->code != MUCKLE_ERR_UNTRUSTED && err->code != MUCKLE_ERR_CERTIFICATE))
        return;
    if (!shown.former && news->refused != shown.card && news->accepted != shown.card)
        muckle_log("%s: it refuses our new card, so the next handshake uses the old one", remote->name);
    news->heard = 0;
    news->refused = shown.former ? 0 : shown.card;
}

bool muckle_cards_on_trial(const struct muckle_remote *remote)
{
    uint64_t card = new_card(remote->node->setup);

    return card != 0 && remote->cards.accepted != card && !lacks(&remote->cards, card);
}

bool muckle_cards_fell_back(const struct muckle_remote *remote)
{
    return lacks(&remote->cards, new_card(remote->node->setup));
}

const struct muckle_fingerprint *muckle_cards_note_due(const struct muckle_remote *remote, enum muckle_card_note kind)
{
    const struct muckle_cards *cards = &remote->settings->cards;
    const struct muckle_card *next = cards->count > 1 ? &cards->items[1] : NULL;
    const struct muckle_card *card = kind == MUCKLE_CARD_HELD ? remote->node->setup->card : next;
    uint64_t news = kind == MUCKLE_CARD_HELD ? remote->cards.accepted : remote->cards.used;

    return news != remote->cards.noted[kind] && card != NULL && muckle_card_tag(&card->fingerprint) == news
               ? &card->fingerprint
               : NULL;
}
