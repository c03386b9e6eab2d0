/* What the table of settings cannot say. For this folder alone. */
#ifndef MUCKLE_CONFIG_SETTINGS_RULES_H
#define MUCKLE_CONFIG_SETTINGS_RULES_H

#include "config/settings.h"

/* Checks names and references, and fills in the defaults that follow from other settings. */
MUCKLE_MUST_USE muckle_result muckle_settings_complete(struct muckle_settings *s,
                                                       const struct muckle_card_source *cards, muckle_error *err);
/* The part of that for state_dir and control_socket. */
MUCKLE_MUST_USE muckle_result muckle_settings_complete_paths(struct muckle_settings *s, muckle_error *err);
/* The peer that a section's setting `peer` names. */
MUCKLE_MUST_USE muckle_result muckle_settings_named_peer(const struct muckle_settings *s,
                                                         const struct muckle_ini_head *head, const char *name,
                                                         const struct muckle_peer_settings **peer, muckle_error *err);
/* Refuses two uses of one port, key file or WireGuard peer, and a key file that would overwrite an input. */
MUCKLE_MUST_USE muckle_result muckle_settings_find_clashes(const struct muckle_settings *s, muckle_error *err);

#endif
