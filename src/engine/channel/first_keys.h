/*
 * The memory of used keys ends with the process, so a KME that always gives the same key would pass at each start, and
 * in each run of `connect`. The state folder therefore keeps a mark of the first stage key that a process gets from
 * each KME. Pads leave none.
 *
 *     first-qkd-keys    version u8 = 1, then up to 64 marks, oldest first
 *     a mark            the first 8 bytes of H("muckle first key" ‖ key)
 */
#ifndef MUCKLE_ENGINE_CHANNEL_FIRST_KEYS_H
#define MUCKLE_ENGINE_CHANNEL_FIRST_KEYS_H

#include "engine/channel/node.h"

struct muckle_first_keys;

/* Reads the file; one that is missing or damaged counts as empty. NULL without memory. */
struct muckle_first_keys *muckle_first_keys_open(struct muckle_node *node);
/* Takes NULL. The disk's workers must have ended. */
void muckle_first_keys_free(struct muckle_first_keys *keys);
/* False if the key has left its mark before. With `is_first` it leaves one. */
bool muckle_first_keys_admit(struct muckle_first_keys *keys, const uint8_t key[MUCKLE_QKD_KEY_LEN], bool is_first);

#endif
