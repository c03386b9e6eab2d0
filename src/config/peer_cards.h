/*
 * The cards of a configured peer. Its file holds one, or two while its keys are being replaced. Both are trusted until
 * the second has been used, which the daemon notes in the state folder, as it cannot write to the configuration.
 */
#ifndef MUCKLE_CONFIG_PEER_CARDS_H
#define MUCKLE_CONFIG_PEER_CARDS_H

#include <limits.h>

#include "config/settings.h"

/* Reads the cards that still count, and takes from them what the peer's section leaves unset. */
MUCKLE_MUST_USE muckle_result muckle_peer_cards_read(struct muckle_settings *s, struct muckle_peer_settings *peer,
                                                     muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_card_note_path(char path[PATH_MAX], const struct muckle_settings *s,
                                                    const char *peer_name, muckle_error *err);
/* From the next reading on, the peer's second card counts alone. It may block. */
MUCKLE_MUST_USE muckle_result muckle_card_note_use(const struct muckle_settings *s,
                                                   const struct muckle_peer_settings *peer, muckle_error *err);

#endif
