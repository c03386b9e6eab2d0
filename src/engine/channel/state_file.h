/*
 * The files in a node's state folder. Every call here may block.
 *
 *     NAME.state              what muckle_state_export() gave
 *     NAME.state.damaged.N    a file that could not be read, set aside
 *     NAME.blocked            remembers that this happened under continuity = required
 *     NAME.lock               locked by listen, connect and reset while they use the state
 *     first-qkd-keys          see first_keys.h
 *
 * The folder itself is locked too: by a daemon for itself alone, and by the other commands together.
 */
#ifndef MUCKLE_ENGINE_CHANNEL_STATE_FILE_H
#define MUCKLE_ENGINE_CHANNEL_STATE_FILE_H

#include <muckle/muckle.h>

#include "base/error.h"

struct muckle_state_folder {
    char *path, *config_path;
    char own_name[MUCKLE_NAME_MAX + 1];
    bool exclusive;
    int fd;
};

struct muckle_settings;

/* Makes the folder if need be. MUCKLE_ERR_BUSY means that another process has it. Close it after a failure too. */
MUCKLE_MUST_USE muckle_result muckle_state_folder_open(struct muckle_state_folder *folder,
                                                       const struct muckle_settings *settings, bool exclusive,
                                                       muckle_error *err);
void muckle_state_folder_close(struct muckle_state_folder *folder);

/* Never waits: MUCKLE_ERR_BUSY means that another process has the lock. Closing `*fd` gives it up. */
MUCKLE_MUST_USE muckle_result muckle_state_file_lock(const struct muckle_state_folder *folder, const char *peer,
                                                     int *fd, muckle_error *err);
/* A missing file gives the empty state. So does a damaged one, once it is set aside, unless continuity is required. */
MUCKLE_MUST_USE muckle_result muckle_state_file_load(const struct muckle_state_folder *folder, const char *peer,
                                                     muckle_policy continuity, muckle_state **state, muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_state_file_save(const struct muckle_state_folder *folder, const char *peer,
                                                     muckle_state *state, muckle_error *err);
/* Erases the state but for its tokens, and lifts a block. Files that were set aside stay. */
MUCKLE_MUST_USE muckle_result muckle_state_file_reset(const struct muckle_state_folder *folder, const char *peer,
                                                      muckle_error *err);
/* Removes every file of the list above, with no lock, and sets `*found` if there was one. */
MUCKLE_MUST_USE muckle_result muckle_state_file_erase(const char *state_dir, const char *peer, bool *found,
                                                      muckle_error *err);

#endif
