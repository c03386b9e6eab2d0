/*
 * The ledger names commands, so whoever writes it owns the keeper. It therefore lies outside state_dir, where the
 * engine can write: in a folder of the same name with ".ledger" behind it. Every call here may block.
 */
#ifndef MUCKLE_KEEPER_LEDGER_FOLDER_H
#define MUCKLE_KEEPER_LEDGER_FOLDER_H

#include <limits.h>

#include "config/settings.h"

#define MUCKLE_LEDGER_NAME "outputs.json"
#define MUCKLE_SERVICE_STATE_DIR "/var/lib/muckle" /* the systemd unit's */

MUCKLE_MUST_USE muckle_result muckle_ledger_folder_path(char path[PATH_MAX], const char *state_dir, const char *name,
                                                        muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_ledger_path(char path[PATH_MAX], const char *state_dir, muckle_error *err);
/* The ledger of a release with one process, in state_dir. False once an engine may have run, and so may have written
 * it. */
bool muckle_ledger_old_path(char path[PATH_MAX], const char *state_dir);
/* Gives no bytes for a file that is missing, and refuses one that another user could have written. */
MUCKLE_MUST_USE muckle_result muckle_ledger_read(struct muckle_buffer *text, const char *path, muckle_error *err);
/* No bytes remove the file. */
MUCKLE_MUST_USE muckle_result muckle_ledger_write(const char *path, struct muckle_bytes text, muckle_error *err);

/* Waits for an earlier keeper, which may still be withdrawing. Closing `*lock` lets the next one in. */
MUCKLE_MUST_USE muckle_result muckle_ledger_lock(int *lock, const struct muckle_node_settings *node, muckle_error *err);
/* The same with no wait: MUCKLE_ERR_BUSY while a keeper runs. */
MUCKLE_MUST_USE muckle_result muckle_ledger_try_lock(int *lock, const char *state_dir, muckle_error *err);
/* Before an engine runs: takes the old ledger over, if there is one, and closes that way for good. */
MUCKLE_MUST_USE muckle_result muckle_ledger_take_over(const char *state_dir, muckle_error *err);

#endif
