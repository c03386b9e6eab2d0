/* Deleting a card that a peer has retired. */
#ifndef MUCKLE_SITE_RETIRED_H
#define MUCKLE_SITE_RETIRED_H

#include "config/retired.h"

/* Moves the peer's `retired_card`, if it has one, from its file of cards to the list. */
MUCKLE_MUST_USE muckle_result muckle_retired_card_delete(const struct muckle_settings *s,
                                                         const struct muckle_peer_settings *peer, muckle_error *err);

#endif
