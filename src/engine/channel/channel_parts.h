/* A channel's private parts. Each has a file of its own, and these are the functions that they call in each other. */
#ifndef MUCKLE_ENGINE_CHANNEL_CHANNEL_PARTS_H
#define MUCKLE_ENGINE_CHANNEL_CHANNEL_PARTS_H

#include "crypto/buffer.h"
#include "engine/channel/broker.h"
#include "engine/channel/channel.h"
#include "io/backoff.h"
#include "io/dial.h"
#include "util/saved_error.h"

/* channel.c: whose it is, under which configuration it runs, and why it ends. */
struct muckle_channel_life {
    struct muckle_channel *channel;
    struct muckle_list link, peer_link;
    const struct muckle_channel_user *callbacks;
    void *user;
    enum {
        MUCKLE_CONFIG_CURRENT,
        MUCKLE_CONFIG_OLD,      /* the peer is checked under the new one at the next turn */
        MUCKLE_CONFIG_DEFERRED, /* or, in this state, when a stage begins */
    } config;
    struct muckle_saved_error verdict; /* why it must end */
};

/* channel_wire.c: the bytes on the socket. */
struct muckle_channel_wire {
    struct muckle_socket *socket;
    struct muckle_buffer backlog; /* input that the connection could not take yet */
    bool input_ended;
    uint64_t trim_at;
};

/* channel_stage.c: what the stage under way holds or waits for. */
struct muckle_channel_stage {
    struct muckle_card_shown shown;
    enum {
        MUCKLE_STAGE_NONE,
        MUCKLE_STAGE_BEGUN,   /* an initiator waits for its turn, and a responder for the peer's name */
        MUCKLE_STAGE_LOADING, /* it holds the peer's store, which has yet to give the state */
        MUCKLE_STAGE_LOADED,
    } phase;
    enum {
        MUCKLE_WINDOW_UNASKED,
        MUCKLE_WINDOW_EXEMPT,   /* it is not the first stage of a link at a hub, or not the peer's only one */
        MUCKLE_WINDOW_OUTSIDE,  /* it stands for its peer, and has yet to get its m2 */
        MUCKLE_WINDOW_ADMITTED, /* with a place, unless it has no proof or its peer is slow */
    } window;
    bool spent_key; /* this outlasts the stage, until the next begins */
    struct muckle_channel_qkd *qkd;
    struct muckle_pass pass;
    struct muckle_ask ask; /* for the state, a parent or a save */
    struct muckle_job job;
};

/* channel_timing.c: the deadline of this stage, and the time for the next. */
struct muckle_channel_timing {
    uint64_t stage_began, deadline, admitted_at;
    uint64_t keyed_at, last_rekey, retry_at, paused_until, volume;
    struct muckle_backoff backoff, overload;
    bool held;
};

/* channel_path.c: the way to the peer. */
struct muckle_channel_path {
    struct muckle_dial *dial;
    struct muckle_address *addresses;
    size_t address_count;
    enum {
        MUCKLE_PATH_UNSUSPECTED,
        MUCKLE_PATH_SILENT, /* the first stage timed out while it was the peer's turn */
        MUCKLE_PATH_SHRUNK, /* the next connection uses small segments */
    } finding;
};

/* `fresh` is what is left of the last read, in the node's buffer. These two give true if they moved any bytes. */
bool muckle_wire_receive(struct muckle_channel *channel, struct muckle_reader *fresh);
bool muckle_wire_flush(struct muckle_channel *channel);
/* Keeps `fresh` for a later turn. False without memory. */
bool muckle_wire_keep(struct muckle_channel *channel, struct muckle_reader *fresh);
/* Gives the buffers back once nothing has moved for a while. */
void muckle_wire_trim(struct muckle_channel *channel, bool moved);
/* Sends what is left, and gives up the socket, if there is one. `err` is NULL after an orderly end. */
void muckle_wire_close(struct muckle_channel *channel, const muckle_error *err);

/* An initiator gets its turn and its state before it dials, so that it never keeps the peer waiting. */
bool muckle_stage_ready(struct muckle_channel *channel);
/* Notices that a stage has begun, was accepted or has failed. */
void muckle_stage_observe(struct muckle_channel *channel);
/* Answers the open need if it can, unless that is work. True if it did. */
bool muckle_stage_serve(struct muckle_channel *channel);
/* Sends the connection to a worker. */
void muckle_stage_work(struct muckle_channel *channel);
/* Learns from a stage, or a connection, that has failed. */
void muckle_stage_failed(struct muckle_channel *channel, const muckle_error *err);
/* Gives up all that the stage holds or waits for. */
void muckle_stage_end(struct muckle_channel *channel);

/* channel_qkd.c. The first answers the need for one key if it can, and is true if it did. */
bool muckle_qkd_serve(struct muckle_channel *channel);
bool muckle_qkd_waits_for_kme(const struct muckle_channel *channel);
bool muckle_qkd_has_all_keys(const struct muckle_channel *channel);
/* Adds to a timeout which network was awaited, and what may be wrong with the way to its KME. */
void muckle_qkd_blame(const struct muckle_channel *channel, muckle_error *err);
void muckle_qkd_accepted(struct muckle_channel *channel, const muckle_stage *stage);
void muckle_qkd_failed(struct muckle_channel *channel, const muckle_error *err);
void muckle_qkd_end(struct muckle_channel *channel);

/* channel_window.c. The first is for a stage that needs a QKD key or work, and is false while it must wait. */
bool muckle_window_admits(struct muckle_channel *channel);
/* Takes the place from a stage whose peer is slow. */
void muckle_window_watch(struct muckle_channel *channel);
void muckle_window_leave(struct muckle_channel *channel);

/* Does what can be done towards an initiator's socket. */
void muckle_path_dial(struct muckle_channel *channel);
/* Ends a first stage whose large packets are lost, well before its deadline. */
void muckle_path_watch(struct muckle_channel *channel);
/* Both note how a connection with a socket has fared. The second adds to `err` what the path is to blame for. */
void muckle_path_worked(struct muckle_channel *channel);
void muckle_path_failed(struct muckle_channel *channel, muckle_error *err);
/* The first stage has taken too long while we waited for the peer. */
void muckle_path_met_silence(struct muckle_channel *channel);

void muckle_timing_stage_began(struct muckle_channel *channel);
/* A link's first stage is about to spend its QKD key, so the time that it has waited must not make it fail. */
void muckle_timing_leave_time(struct muckle_channel *channel);
void muckle_timing_stage_ended(struct muckle_channel *channel, muckle_result result);
/* Acts on the times that have come, and sets the alarm for the others. True if it acted. */
bool muckle_timing_check(struct muckle_channel *channel);

/* A receipt needs the state and a save between stages, and is served like a short stage. */
static inline bool muckle_channel_takes_receipt(const struct muckle_channel *channel)
{
    return !(muckle_conn_status(channel->conn) & MUCKLE_IN_STAGE) &&
           muckle_conn_need(channel->conn) != MUCKLE_NEED_NOTHING;
}

static inline bool muckle_channel_alive(const struct muckle_channel *channel)
{
    return channel->life->verdict.code == MUCKLE_OK &&
           ((muckle_conn_status(channel->conn) & (MUCKLE_FAILED | MUCKLE_FINISHED)) == 0 ||
            muckle_channel_takes_receipt(channel));
}

static inline uint64_t muckle_handshake_timeout(const struct muckle_channel *channel)
{
    return muckle_node_settings(channel->node)->handshake_timeout;
}

#endif
