/*
 * The ledger lists the outputs that a running daemon looks after. One that is still in the state folder after the
 * daemon has gone says where keys may be left, whatever has become of the configuration.
 */
#ifndef MUCKLE_DAEMON_LEDGER_H
#define MUCKLE_DAEMON_LEDGER_H

#include "channel/node.h"

#define MUCKLE_LEDGER_NAME "outputs.json"

/* Starts as { 0 } but for `node`, and must outlast a job that hangs. */
struct muckle_ledger {
    struct muckle_node *node;
    struct muckle_job job;
    bool wanted, ended;
    char *text; /* the job's; NULL removes the file */
    muckle_error err;
};

/* Both work off the loop. The first follows the node's present settings. */
void muckle_ledger_update(struct muckle_ledger *ledger);
void muckle_ledger_end(struct muckle_ledger *ledger);

/* Blocks. Withdraws what a ledger in `state_dir` lists, but for the outputs of `except`, which may be NULL. */
MUCKLE_MUST_USE muckle_result muckle_ledger_withdraw(const char *state_dir, const struct muckle_settings *except,
                                                     muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_ledger_remove(const char *state_dir, muckle_error *err);

#endif
