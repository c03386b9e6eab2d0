/*
 * Keeps secrets from one run of the daemon to the next, and off the disk. They lie in System V shared memory, which
 * needs no path, no privilege and no supervisor, and can be locked against swap. They are encrypted, and a small file
 * in state_dir has the key and the segment's ID. So the file alone is worth nothing, and neither is the segment once
 * the file is gone. Both calls may block.
 */
#ifndef MUCKLE_ENGINE_SERVICE_LOCKER_H
#define MUCKLE_ENGINE_SERVICE_LOCKER_H

#include "crypto/buffer.h"

#define MUCKLE_LOCKER_FILE "key-service.handover"

MUCKLE_MUST_USE muckle_result muckle_locker_put(const char *state_dir, struct muckle_bytes secrets, muckle_error *err);
/* Gives them out once. If nothing was put there, it succeeds and leaves `secrets` empty. */
MUCKLE_MUST_USE muckle_result muckle_locker_take(const char *state_dir, struct muckle_buffer *secrets,
                                                 muckle_error *err);

#endif
