/* The files behind the settings, other than the main one. */
#ifndef MUCKLE_CONFIG_SETTINGS_FILES_H
#define MUCKLE_CONFIG_SETTINGS_FILES_H

#include "config/settings.h"

#define MUCKLE_DROP_IN_ENDING ".conf"
#define MUCKLE_CARD_ENDING ".card"

/* The files with this ending, sorted and without it. A folder that is missing has none. */
MUCKLE_MUST_USE muckle_result muckle_folder_names(struct muckle_texts *names, struct muckle_arena *arena,
                                                  const char *folder, const char *ending, muckle_error *err);
/* Adds each file of `peer_dir` to `ini`, in the order of their names. */
MUCKLE_MUST_USE muckle_result muckle_drop_ins_read(struct muckle_ini *ini, struct muckle_node_settings *node,
                                                   muckle_error *err);
/*
 * A number that changes when one of the certificates, CRLs, cards or their keys does, or a link on the way to it.
 * It may block.
 */
uint64_t muckle_credentials_stamp(const struct muckle_settings *s);
/* The same for the CRLs alone. */
uint64_t muckle_crls_stamp(const struct muckle_settings *s);
/* The same for the configuration's own files too. */
uint64_t muckle_settings_stamp(const struct muckle_settings *s);

#endif
