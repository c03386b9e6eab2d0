/*
 * Drives one muckle_conn over TCP: carries its bytes, answers its needs, keeps its deadlines and starts its later
 * stages. What the stream is for is up to a user: listen and connect, a link, or a forward.
 */
#ifndef MUCKLE_ENGINE_CHANNEL_CHANNEL_H
#define MUCKLE_ENGINE_CHANNEL_CHANNEL_H

#include "crypto/buffer.h"
#include "engine/channel/backoff.h"
#include "engine/channel/broker.h"
#include "io/dial.h"
#include "util/note.h"

#define MUCKLE_LINK_PURPOSE "muckle-link-1"
#define MUCKLE_FORWARD_PURPOSE "muckle-forward-1"
#define MUCKLE_QUEUE_TIMEOUTS 6 /* a new connection waits for its turn for this many handshake timeouts */

struct muckle_channel;

/* `conn` is away on a worker at times. A user may touch it inside these calls, and nowhere else. Each may be NULL. */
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
    /* The last call, after which the channel is freed. `err` is NULL if both directions were closed in good order. */
    void (*ended)(void *user, struct muckle_channel *channel, const muckle_error *err);
};

struct muckle_channel {
    /* The user may set these. */
    const struct muckle_channel_user *calls;
    void *user;
    muckle_resume resume;
    bool from_link;   /* resume from the link's stage, or fail; otherwise from the newest, or run a full stage */
    bool is_link;     /* its stages go first, and have a deadline even when nobody waits for them */
    bool hold_rekey;  /* start no stage while this is set */
    bool check_waits; /* put off the check under a new configuration, until this is cleared or a stage begins */
    unsigned lead;    /* start the next stage early, by so many of MUCKLE_LEAD_UNIT */
    size_t crowd;     /* a responder's rank for the strangers' budget */

    /* The user may read these. */
    struct muckle_node *node;
    struct muckle_remote *remote; /* NULL for a responder until m1 names a peer */
    muckle_conn *conn;
    struct muckle_alarm *alarm;
    struct sockaddr_storage far; /* the other end, once there is a socket */
    bool initiator, proven;
    bool drew_key;   /* the latest stage has used up a QKD key */
    bool shrank;     /* its failure has made the next connection use small segments */
    uint64_t stages; /* accepted so far */

    /* channel.c: the wire */
    struct muckle_list link, peer_link;
    struct muckle_socket *socket;
    struct muckle_buffer backlog; /* input that the connection could not take yet */
    bool input_ended, old_config;
    uint64_t trim_at;
    struct muckle_note verdict; /* why it must end */

    /* channel_stage.c: the stage under way */
    bool in_stage, holds_state, has_state;
    bool waited_in_vain; /* for its QKD key, so far */
    uint64_t stage_began, deadline, do_without_at;
    struct muckle_pass pass;
    struct muckle_key_ask request;
    struct muckle_job job;

    /* channel_timing.c: the next stage */
    uint64_t keyed_at, last_rekey, retry_at, volume;
    struct muckle_backoff backoff;

    /* channel_path.c: the way to the peer */
    struct muckle_dial *dial;
    bool met_silence; /* the first stage timed out while it was the peer's turn */
    size_t address_count;
    struct muckle_address addresses[];
};

/* Both give NULL on failure. Nothing happens before the loop's next turn, so the user can set its members first. */
struct muckle_channel *muckle_channel_dial(struct muckle_remote *remote, const struct muckle_addresses *addresses,
                                           const char *purpose, muckle_error *err);
/* Takes over `fd`. */
struct muckle_channel *muckle_channel_accept(struct muckle_node *node, int fd, const struct sockaddr_storage *from);
/* With NULL, the channel makes no more calls. */
void muckle_channel_attach(struct muckle_channel *channel, const struct muckle_channel_user *calls, void *user);

/* For the callback of a user's own socket or job. Anywhere else, ring the alarm. */
void muckle_channel_run(void *owner);
/* Ends the channel soon, with an alert to the peer. The first reason counts. */
void muckle_channel_abort(struct muckle_channel *channel, muckle_result code, const char *format, ...) MUCKLE_PRINTF(3);
void muckle_channels_abort(struct muckle_remote *remote, muckle_result code, const char *why);
/* After muckle_node_commit(): checks each connection's peer again, and ends those that no longer pass. */
void muckle_channels_reconfigure(struct muckle_node *node);
void muckle_channel_rekey_by(struct muckle_channel *channel, uint64_t time);

/* For a pump. When the channel can send, it takes up to MUCKLE_CHUNK bytes whole. */
bool muckle_channel_can_send(const struct muckle_channel *channel);
void muckle_channel_send(struct muckle_channel *channel, struct muckle_bytes data);
struct muckle_bytes muckle_channel_data(const struct muckle_channel *channel);
void muckle_channel_take(struct muckle_channel *channel, size_t len);

#endif
