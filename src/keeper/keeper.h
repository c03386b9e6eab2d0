/*
 * The keeper's end of the socket to the engine, and the peers behind it. The engine reads the network, so each of its
 * messages counts as a stranger's: it can give a key to a configured output, and can name nothing else.
 */
#ifndef MUCKLE_KEEPER_KEEPER_H
#define MUCKLE_KEEPER_KEEPER_H

#include "keeper/peer.h"

enum muckle_keeper_reload {
    MUCKLE_KEEPER_IDLE,
    MUCKLE_KEEPER_READING,
    MUCKLE_KEEPER_HAS_READ,
    MUCKLE_KEEPER_HAS_ANSWERED,
};

/* Starts as { 0 }, but for its first three members. It must outlast a job that hangs. */
struct muckle_keeper {
    struct muckle_outputs *outputs;
    struct muckle_workers *disk;
    /* Optional: hears of each change of `settings`, `next` or `stopping`, before the engine does. */
    void (*changed)(struct muckle_keeper *keeper);

    struct muckle_messenger engine;
    struct muckle_alarm *alarm;
    struct muckle_settings *settings;
    struct muckle_list old_settings;
    struct muckle_list peers, unreported;
    void *peers_by_name;
    bool stopping;

    uint64_t ping, pong; /* the last numbers that were heard and said */
    uint64_t tick_at;
    unsigned missed; /* pings */

    enum muckle_keeper_reload reload;
    struct muckle_job job; /* it has the next three while it runs */
    enum muckle_reread rereads;
    struct muckle_settings *next;
    muckle_error err;
};

/* Takes over the settings and `fd`, and begins by withdrawing every key. Close it after a failure too. */
MUCKLE_MUST_USE muckle_result muckle_keeper_open(struct muckle_keeper *keeper, struct muckle_settings *settings, int fd,
                                                 muckle_error *err);
/* Whether the engine is gone, and every output has been given up. */
bool muckle_keeper_ended(const struct muckle_keeper *keeper);
/* Then: fails if one of them could not be withdrawn. */
MUCKLE_MUST_USE muckle_result muckle_keeper_result(const struct muckle_keeper *keeper, muckle_error *err);
/* No step and no job may be running. */
void muckle_keeper_close(struct muckle_keeper *keeper);

#endif
