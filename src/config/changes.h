/* What differs between two readings of the settings. */
#ifndef MUCKLE_CONFIG_CHANGES_H
#define MUCKLE_CONFIG_CHANGES_H

#include "crypto/buffer.h"
#include "util/file_copies.h"
#include "util/ini.h"

#define MUCKLE_CHANGES_LISTED 10 /* lines for one setting, or for the sections of one kind that came or went */

/*
 * Appends lines that each end with a NUL. They compare the values in force, so a default or a card counts as a line in
 * the file does. Sections with the same change share a line. Each setting has lines of its own, so that a hub's
 * thousands of new addresses cannot hide one weaker policy.
 */
void muckle_list_changes(struct muckle_buffer *lines, const struct muckle_ini *before, const struct muckle_ini *after);

/* One section as one reading has it, with the files that were read then. */
struct muckle_reading {
    const struct muckle_ini_head *section;
    const struct muckle_file_copies *files;
};
/* Whether the values in force are the same, and so is what the files hold that they name. */
bool muckle_section_is_unchanged(struct muckle_reading before, struct muckle_reading after);

#endif
