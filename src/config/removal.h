/*
 * Taking peers out of the text of the settings, with all that names them. The lines become comments, so that nothing is
 * lost, and a later peer of the same name inherits nothing.
 *
 * While `peer_dir` has an empty file NAME.removing, the settings are read as if this was done for that peer. So a
 * removal holds from its first step, even on a full disk.
 */
#ifndef MUCKLE_CONFIG_REMOVAL_H
#define MUCKLE_CONFIG_REMOVAL_H

#include "config/settings.h"

#define MUCKLE_REMOVING_ENDING ".removing"

/* The files load after each step, and within one they may be written in any order. */
enum muckle_removal_step {
    MUCKLE_REMOVE_GRANTS, /* `allow`, and forwards */
    MUCKLE_REMOVE_SAES,   /* of the peer */
    MUCKLE_REMOVE_PEER,
    MUCKLE_REMOVE_CRL, /* of the node, if the last root went with the peer */
    MUCKLE_REMOVAL_STEPS
};

struct muckle_removal_edit {
    const struct muckle_ini_head *head;
    enum muckle_removal_step step;
    const char *setting;      /* NULL for the whole section */
    struct muckle_texts rest; /* what stays of that setting */
};

/* It lives in the settings' arena. */
struct muckle_removal {
    struct muckle_settings *settings;
    struct muckle_texts names;
    struct muckle_removal_edit *edits; /* in the order of their lines */
    size_t count;
};

/* The settings need only be surveyed. */
MUCKLE_MUST_USE muckle_result muckle_removal_plan(struct muckle_removal *removal, struct muckle_settings *s,
                                                  struct muckle_texts names, muckle_error *err);
/* The same for one SAE of complete settings, with the SAEs that it leaves with no partner. */
MUCKLE_MUST_USE muckle_result muckle_removal_plan_sae(struct muckle_removal *removal, struct muckle_settings *s,
                                                      const struct muckle_sae_settings *sae, muckle_error *err);
/* Appends the text of one file as it is after a step. */
MUCKLE_MUST_USE muckle_result muckle_removal_text(struct muckle_buffer *out, const struct muckle_removal *removal,
                                                  const struct muckle_ini_file *file, enum muckle_removal_step step,
                                                  muckle_error *err);
/* Puts the text after the last step in place of each of the settings' files, in memory. */
MUCKLE_MUST_USE muckle_result muckle_removal_apply(const struct muckle_removal *removal, muckle_error *err);

#endif
