/*
 * One peer's state, with its file handled off the loop and one step at a time. A daemon keeps the state in memory until
 * it unloads it. The other commands share the file: they lock and read it for each stage, and let go of it between
 * stages.
 */
#ifndef MUCKLE_ENGINE_CHANNEL_STORE_H
#define MUCKLE_ENGINE_CHANNEL_STORE_H

#include "engine/channel/state_file.h"
#include "io/workers.h"

struct muckle_store;

/* The store borrows `folder` and `peer`. NULL without memory. */
struct muckle_store *muckle_store_new(uv_loop_t *loop, struct muckle_workers *disk,
                                      const struct muckle_state_folder *folder, const char *peer);
/* Takes NULL. The disk workers must be idle. */
void muckle_store_free(struct muckle_store *store);

/* After a yes, the state is there until the release. Every hold needs its release, whatever the answer. */
void muckle_store_hold(struct muckle_store *store, muckle_policy continuity, struct muckle_ask *ask);
muckle_state *muckle_store_state(const struct muckle_store *store);
void muckle_store_release(struct muckle_store *store);
/* True while a hold waits for another process. */
bool muckle_store_locked_out(const struct muckle_store *store);

/* For a holder. A yes means that an export made after this call is on disk. */
void muckle_store_save(struct muckle_store *store, struct muckle_ask *ask);
/* Erases the state. Those who hold it must have been told to stop. */
void muckle_store_reset(struct muckle_store *store, struct muckle_ask *ask);
/* The same for a peer that is removed: no file of its state stays. `ask` may be NULL. */
void muckle_store_erase(struct muckle_store *store, struct muckle_ask *ask);
/* Wipes the state from memory as soon as nobody holds it. */
void muckle_store_unload(struct muckle_store *store);

#endif
