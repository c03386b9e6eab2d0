/*
 * Drives one muckle_conn over TCP: carries its bytes, answers its needs, keeps its deadlines and starts its later
 * stages. What the stream is for is up to a user: listen and connect, a link, or a forward.
 */
#ifndef MUCKLE_ENGINE_CHANNEL_CHANNEL_H
#define MUCKLE_ENGINE_CHANNEL_CHANNEL_H

#include "engine/channel/node.h"

#define MUCKLE_LINK_PURPOSE "muckle-link-1"
#define MUCKLE_FORWARD_PURPOSE "muckle-forward-1"
#define MUCKLE_QUEUE_TIMEOUTS 6 /* a new connection waits for its turn for this many handshake timeouts */

struct muckle_channel;

/* `conn` is away on a worker at times. A user may touch it inside these callbacks, and nowhere else. Each may be NULL.
 */
struct muckle_channel_user {
    /* For a responder, once m1 is in: whether this node serves the purpose. */
    bool (*admits)(void *user, const char *purpose);
    /* Moves data both ways. True if it moved any. */
    bool (*pump)(void *user, struct muckle_channel *channel);
    void (*accepted)(void *user, struct muckle_channel *channel, const muckle_stage *stage);
    /* A later stage failed, and the connection goes on under its old keys. */
    void (*stage_failed)(void *user, struct muckle_channel *channel, const muckle_error *err);
    /* The peer has passed under a new configuration. */
    void (*reconfigured)(void *user, struct muckle_channel *channel);
    /* The last callback, after which the channel is freed. `err` is NULL if both directions were closed in good order.
     */
    void (*ended)(void *user, struct muckle_channel *channel, const muckle_error *err);
};

enum muckle_channel_use {
    MUCKLE_FOR_STREAM,  /* resumes from the newest stage, or else runs a full one */
    MUCKLE_FOR_LINK,    /* its stages go first, and have a deadline even when nobody waits for them */
    MUCKLE_FOR_FORWARD, /* resumes from the link's stage, or fails */
};

struct muckle_channel {
    /* The user may set these. */
    enum muckle_channel_use use;
    muckle_resume resume;
    unsigned jitter;  /* start the next stage early, by so many of MUCKLE_JITTER_UNIT */
    size_t strangers; /* for a responder: how many its address had when it came. See muckle_broker_fetch() */

    /* The user may read these. */
    struct muckle_node *node;
    struct muckle_remote *remote; /* NULL for a responder until m1 names a peer */
    muckle_conn *conn;
    struct muckle_alarm *alarm;
    struct sockaddr_storage far; /* the other end, once it is connected */
    bool initiator, proven;
    uint64_t stages; /* accepted so far */

    /* Private. channel_parts.h has them. */
    struct muckle_channel_life *life;
    struct muckle_channel_wire *wire;
    struct muckle_channel_stage *stage;
    struct muckle_channel_timing *timing;
    struct muckle_channel_path *path;
};

/* Both give NULL on failure. Nothing happens before the loop's next turn, so the user can set its members first. */
struct muckle_channel *muckle_channel_dial(struct muckle_remote *remote, const struct muckle_addresses *addresses,
                                           const char *purpose, muckle_error *err);
/* Takes over `fd`. */
struct muckle_channel *muckle_channel_accept(struct muckle_node *node, int fd, const struct sockaddr_storage *from);
/* With NULL, the channel makes no more callbacks. */
void muckle_channel_attach(struct muckle_channel *channel, const struct muckle_channel_user *callbacks, void *user);

/* For the callback of a user's own socket or job. Anywhere else, ring the alarm. */
void muckle_channel_run(void *owner);
/* Ends the channel soon, with an alert to the peer. The first reason counts. */
void muckle_channel_abort(struct muckle_channel *channel, muckle_result code, const char *format, ...) MUCKLE_PRINTF(3);
void muckle_channels_abort(struct muckle_remote *remote, muckle_result code, const char *why);
/* Ends the peer's connections, erases its state, and refuses it until the settings are read anew. `ask` may be NULL. */
void muckle_channels_remove_peer(struct muckle_remote *remote, struct muckle_ask *ask);
/* The same, but its state stays. */
void muckle_channels_shut_out(struct muckle_remote *remote);
/* After muckle_node_commit(): removes the peers that are gone, and checks each connection's peer again. */
void muckle_channels_reconfigure(struct muckle_node *node);
/* Puts that check off until muckle_channel_check_now(), or until a stage begins. */
void muckle_channel_defer_check(struct muckle_channel *channel);
void muckle_channel_check_now(struct muckle_channel *channel);
/* No stage starts sooner for this while the channel pauses after a failure that cost a QKD key. */
void muckle_channel_rekey_by(struct muckle_channel *channel, uint64_t time);
void muckle_channel_end_pause(struct muckle_channel *channel);
/* While it is held, this end starts no stage. */
void muckle_channel_hold_rekey(struct muckle_channel *channel, bool held);

bool muckle_channel_connected(const struct muckle_channel *channel);
bool muckle_channel_in_stage(const struct muckle_channel *channel);
/* Whether the latest stage, which has ended, may have used up a QKD key. */
bool muckle_channel_spent_key(const struct muckle_channel *channel);
/* How long its later stages have come to pause after failures that cost a key; 0 if the latest succeeded. */
uint64_t muckle_channel_pause(const struct muckle_channel *channel);
/* What would be lost with a stranger's connection. */
enum muckle_stake {
    MUCKLE_STAKE_NONE,
    MUCKLE_STAKE_WORK, /* a fetch or public-key work of ours, though anyone can bring that about */
    MUCKLE_STAKE_KEY,  /* the QKD key of a peer, which has shown that it holds the key or the state */
};
enum muckle_stake muckle_channel_stake(const struct muckle_channel *channel);
/* Whether its fetch of a QKD key waits for the strangers' budget. */
bool muckle_channel_waits_for_budget(const struct muckle_channel *channel);
/* Whether its failure has made the next connection use small segments. */
bool muckle_channel_shrank(const struct muckle_channel *channel);

/* For a pump. When the channel can send, it takes up to MUCKLE_CHUNK bytes whole. */
bool muckle_channel_can_send(const struct muckle_channel *channel);
void muckle_channel_send(struct muckle_channel *channel, struct muckle_bytes data);
struct muckle_bytes muckle_channel_data(const struct muckle_channel *channel);
void muckle_channel_take(struct muckle_channel *channel, size_t len);

#endif
