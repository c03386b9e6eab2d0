/*
 * The ledger lists the outputs that a running daemon looks after. One that is still there after the keeper has
 * gone says where keys may be left, whatever has become of the configuration.
 */
#ifndef MUCKLE_KEEPER_LEDGER_H
#define MUCKLE_KEEPER_LEDGER_H

#include <limits.h>

#include "keeper/outputs/entry.h"

/* It must outlast a job that hangs. Each set is an object of entries as text, by their identities. */
struct muckle_ledger {
    char path[PATH_MAX];
    struct muckle_workers *disk;
    json_t *current, *left; /* the second: no longer in the settings, and not known to be empty */
    bool changed;

    struct muckle_sweep sweep; /* of what an earlier daemon left. That gets this one more chance */
    json_t *swept, *parsed;    /* the second is an array of the same entries, whose texts the sweep borrows */
    struct muckle_settings *blank;

    struct muckle_job job;
    char *text; /* the job's */
    muckle_error err;
};

/* Reads the file, so it may block. Close it after a failure too. */
MUCKLE_MUST_USE muckle_result muckle_ledger_open(struct muckle_ledger *ledger, const char *state_dir,
                                                 struct muckle_workers *disk, struct muckle_outputs *outputs,
                                                 muckle_error *err);
/* At the start and after a reload, or with NULL when the daemon begins to stop. */
void muckle_ledger_update(struct muckle_ledger *ledger, const struct muckle_settings *settings);
/* After the first update: withdraws what an earlier daemon has left, and these settings do not name. */
MUCKLE_MUST_USE muckle_result muckle_ledger_sweep(struct muckle_ledger *ledger, muckle_error *err);
/* Call it every second or so, and at the end. It writes what has changed, off the loop. False while it still sweeps. */
bool muckle_ledger_run(struct muckle_ledger *ledger);
/* Takes one that is all zeros. */
void muckle_ledger_close(struct muckle_ledger *ledger);

/* Blocks. Withdraws what the ledger at `path` lists, but for the outputs of `except`, which may be NULL. */
MUCKLE_MUST_USE muckle_result muckle_ledger_withdraw(const char *path, const struct muckle_settings *except,
                                                     muckle_error *err);

#endif
