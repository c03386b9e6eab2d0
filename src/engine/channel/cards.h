/*
 * What a running node learns about cards. After `card use` it shows each peer the new card, unless the peer says that
 * it has another or refuses it; that peer is shown the former one. docs/cards.md has the whole.
 */
#ifndef MUCKLE_ENGINE_CHANNEL_CARDS_H
#define MUCKLE_ENGINE_CHANNEL_CARDS_H

#include "config/peer_cards.h"

struct muckle_remote;

/* Each member is muckle_card_tag() of a card, or 0. */
struct muckle_card_news {
    uint64_t heard, refused, accepted; /* ours: the peer's newest by its own word, and how our last tries ended */
    uint64_t used, told;               /* the peer's: its next card once it has used it, and our word on this link */
    uint64_t noted[MUCKLE_CARD_NOTES]; /* as the state folder has them */
};

/* What a stage has shown, while the node has former keys. */
struct muckle_card_shown {
    uint64_t card;
    bool former; /* in its place */
};

/* The configuration for the peer's next stage. `remote` may be NULL. */
struct muckle_setup;
muckle_config *muckle_cards_choose(struct muckle_card_shown *shown, const struct muckle_setup *setup,
                                   const struct muckle_remote *remote);
void muckle_cards_accepted(struct muckle_remote *remote, struct muckle_card_shown shown, const muckle_conn *conn);
void muckle_cards_failed(struct muckle_remote *remote, struct muckle_card_shown shown, const muckle_error *err);
/* Whether the peer's next stage would try the new card, which it has yet to accept. */
bool muckle_cards_on_trial(const struct muckle_remote *remote);
/* Whether the peer has refused the new card, and is shown the former one. */
bool muckle_cards_fell_back(const struct muckle_remote *remote);
/* The card that this note should name and does not yet, or NULL. It lives in the node's setup. */
const struct muckle_fingerprint *muckle_cards_note_due(const struct muckle_remote *remote, enum muckle_card_note kind);

#endif
