/* The cards that a peer has retired. NAME.retired in `peer_dir` lists their roots, and outlives the peer. */
#ifndef MUCKLE_SITE_RETIRED_H
#define MUCKLE_SITE_RETIRED_H

#include "config/settings.h"

#define MUCKLE_RETIRED_ENDING ".retired"

/* Fills an empty buffer with the peer's list, which may have no card in it. */
MUCKLE_MUST_USE muckle_result muckle_retired_read(struct muckle_buffer *list, const struct muckle_settings *s,
                                                  const char *peer, muckle_error *err);
/* The buffer fails if the card cannot be added. */
void muckle_retired_add(struct muckle_buffer *list, const struct muckle_card *card);
/* Also true if that cannot be told. */
bool muckle_retired_has(const struct muckle_buffer *list, const struct muckle_card *card);

/* Moves the peer's `retired_card`, if it has one, from its file of cards to the list. */
MUCKLE_MUST_USE muckle_result muckle_retired_card_delete(const struct muckle_settings *s,
                                                         const struct muckle_peer_settings *peer, muckle_error *err);

#endif
