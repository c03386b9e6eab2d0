/* The cards that a peer has retired. NAME.retired in `peer_dir` lists their roots, and outlives the peer. */
#ifndef MUCKLE_CONFIG_RETIRED_H
#define MUCKLE_CONFIG_RETIRED_H

#include <limits.h>

#include "config/settings.h"

#define MUCKLE_RETIRED_ENDING ".retired"

MUCKLE_MUST_USE muckle_result muckle_retired_path(char path[PATH_MAX], const struct muckle_settings *s,
                                                  const char *peer, muckle_error *err);
/* Fills an empty buffer with the peer's list, which may have no card in it. */
MUCKLE_MUST_USE muckle_result muckle_retired_read(struct muckle_buffer *list, const struct muckle_settings *s,
                                                  const char *peer, muckle_error *err);
/* The buffer fails if the card cannot be added. */
void muckle_retired_add(struct muckle_buffer *list, const struct muckle_card *card);
/* Also true if that cannot be told. */
bool muckle_retired_has(const struct muckle_buffer *list, const struct muckle_card *card);

#endif
