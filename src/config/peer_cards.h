/*
 * The cards of a configured peer. Its file holds one, or two while its keys are being replaced. The daemon cannot write
 * to the configuration, so a note in the state folder names the card that the peer uses. The first of two counts only
 * while the note names it: a state folder that is lost brings no card back.
 */
#ifndef MUCKLE_CONFIG_PEER_CARDS_H
#define MUCKLE_CONFIG_PEER_CARDS_H

#include "config/settings.h"

/* Starts a file with two cards. Without it, the first counts until the note names the second. */
#define MUCKLE_CARD_PAIR_HEAD "muckle-card-pair-v1: the first card counts until the peer has used the second\n"

/* Each is a file in the state folder that names one card. */
enum muckle_card_note {
    MUCKLE_CARD_USED, /* the peer's own, which it uses */
    MUCKLE_CARD_HELD, /* ours, which the peer has accepted */
    MUCKLE_CARD_NOTES
};

/* Reads the cards that still count, and takes from them what the peer's section leaves unset. */
MUCKLE_MUST_USE muckle_result muckle_peer_cards_read(struct muckle_settings *s, struct muckle_peer_settings *peer,
                                                     const struct muckle_card_source *source, muckle_error *err);

/* All of these may block. The first gives an empty fingerprint if there is no note. */
MUCKLE_MUST_USE muckle_result muckle_card_note_read(struct muckle_fingerprint *card, const struct muckle_settings *s,
                                                    const char *peer, enum muckle_card_note kind, muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_card_note_write(const struct muckle_fingerprint *card,
                                                     const struct muckle_settings *s, const char *peer,
                                                     enum muckle_card_note kind, muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_card_notes_remove(const struct muckle_settings *s, const char *peer,
                                                       muckle_error *err);

#endif
