/*
 * Keeps track of the key that each of a peer's outputs really holds. An output that holds no key of ours, or one that
 * is too old, has it withdrawn, again and again until that works.
 */
#ifndef MUCKLE_DAEMON_KEYRING_H
#define MUCKLE_DAEMON_KEYRING_H

#include "daemon/output.h"

#define MUCKLE_WIREGUARD_CHECK_LEN 16

/* Of the stage that a key came from. */
struct muckle_key_facts {
    uint64_t time; /* on the loop's clock */
    uint8_t id[MUCKLE_STAGE_ID_LEN];
    unsigned sources;
    int64_t peer_not_after;
    char mode[16], kem[32];
};

struct muckle_keyring;

/* The keyring has no alarm of its own: call muckle_keyring_run() whenever `alarm` rings. NULL without memory. */
struct muckle_keyring *muckle_keyring_new(struct muckle_remote *remote, struct muckle_alarm *alarm);
/* Takes NULL. */
void muckle_keyring_free(struct muckle_keyring *keyring);
void muckle_keyring_run(struct muckle_keyring *keyring);

/* Exports a key for each output from the stage accepted at `time`. Call it until it gives true. */
bool muckle_keyring_install(struct muckle_keyring *keyring, const muckle_conn *conn, uint64_t time);
/* MUCKLE_ERR_BUSY until each output has taken its key or failed. */
muckle_result muckle_keyring_result(const struct muckle_keyring *keyring, muckle_error *err);
/* Equal at two ends that have the same WireGuard key; empty without WireGuard. */
struct muckle_bytes muckle_keyring_check(const struct muckle_keyring *keyring);

void muckle_keyring_withdraw(struct muckle_keyring *keyring);
/* After a reload: whether the outputs are other ones now. The old ones lose their keys by themselves. */
bool muckle_keyring_outputs_changed(const struct muckle_keyring *keyring);
/* Withdraws for good. */
void muckle_keyring_close(struct muckle_keyring *keyring);
bool muckle_keyring_closed(const struct muckle_keyring *keyring);
/* True if we gave up on withdrawing a key. */
bool muckle_keyring_left_a_key(const struct muckle_keyring *keyring);

/* The oldest key that an output holds; NULL if one holds none. */
const struct muckle_key_facts *muckle_keyring_installed(const struct muckle_keyring *keyring);

#endif
