/* The engine's end of the socket to the keeper. What concerns one peer goes through its keyring. */
#ifndef MUCKLE_ENGINE_KEEPER_CLIENT_H
#define MUCKLE_ENGINE_KEEPER_CLIENT_H

#include "engine/channel/node.h"
#include "io/messages.h"

/* Starts as { 0 }. */
struct muckle_keeper_client {
    struct muckle_node *node;
    struct muckle_messenger keeper;
    struct muckle_alarm *alarm;
    struct muckle_alarm *news; /* optional: rung when the keeper has died */

    uint64_t ping, ping_at;
    unsigned missed; /* pings */

    struct muckle_ask *ask; /* for a reading or a commit */
    uint64_t awaited_pong;
    uint64_t readings, digest; /* so far; and of the settings that the keeper read last */
};

/* Takes over `fd`. Close it after a failure too. */
MUCKLE_MUST_USE muckle_result muckle_keeper_client_open(struct muckle_keeper_client *client, struct muckle_node *node,
                                                        int fd, muckle_error *err);
/* Blocks until each keyring has its first report. From then on the two processes watch each other. */
MUCKLE_MUST_USE muckle_result muckle_keeper_client_await(struct muckle_keeper_client *client, muckle_error *err);
void muckle_keeper_client_say(struct muckle_keeper_client *client, enum muckle_say type,
                              const struct muckle_buffer *body);
/* Whether we cannot vouch for the outputs any more. */
bool muckle_keeper_client_is_silent(const struct muckle_keeper_client *client);

/* A reload. Each reading that was answered needs its commit, which is answered once the reports are up to date. */
void muckle_keeper_client_read(struct muckle_keeper_client *client, enum muckle_reread what, struct muckle_ask *ask);
void muckle_keeper_client_commit(struct muckle_keeper_client *client, bool takes, struct muckle_ask *ask);

/* Has all keys withdrawn. The keeper ends once that is done, and this is closed. */
void muckle_keeper_client_stop(struct muckle_keeper_client *client);
void muckle_keeper_client_close(struct muckle_keeper_client *client);

#endif
