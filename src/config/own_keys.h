/*
 * The files of a node that replaces its keys. Each stands beside the one that [node] names.
 *
 *     KEY.next, CARD.next              from `card new`
 *     KEY.former, CERTIFICATE.former   the old keys, which serve the peers that lack the new card
 *     CERTIFICATE.next                 only while `card use` runs
 *
 * `card use` takes effect when KEY.former appears. From then on, a file that still ends in .next counts as moved.
 */
#ifndef MUCKLE_CONFIG_OWN_KEYS_H
#define MUCKLE_CONFIG_OWN_KEYS_H

#include "config/settings.h"

#define MUCKLE_NEXT_ENDING ".next"
#define MUCKLE_FORMER_ENDING ".former"

/* Looks for those files, and sets the node's paths by them. */
MUCKLE_MUST_USE muckle_result muckle_own_keys_find(struct muckle_settings *s, muckle_error *err);
/* The same configuration as muckle_load_config() gives, but with the former keys, which the node must have. */
MUCKLE_MUST_USE muckle_result muckle_load_former_config(muckle_config **config, const struct muckle_settings *s,
                                                        muckle_error *err);
/* The card that `card` under [node] names; it lives in the settings' arena. */
MUCKLE_MUST_USE muckle_result muckle_own_card_read(const struct muckle_card **card, struct muckle_settings *s,
                                                   muckle_error *err);

#endif
