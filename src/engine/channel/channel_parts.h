/* What the files of the channel call in each other. */
#ifndef MUCKLE_ENGINE_CHANNEL_CHANNEL_PARTS_H
#define MUCKLE_ENGINE_CHANNEL_CHANNEL_PARTS_H

#include "engine/channel/channel.h"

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

/* Does what can be done towards an initiator's socket. */
void muckle_path_dial(struct muckle_channel *channel);
/* Ends a first stage whose large packets are lost, well before its deadline. */
void muckle_path_watch(struct muckle_channel *channel);
/* Both take note of how a connection with a socket has fared. The second adds to `err` what the path is to blame for.
 */
void muckle_path_worked(struct muckle_channel *channel);
void muckle_path_failed(struct muckle_channel *channel, muckle_error *err);

void muckle_timing_stage_began(struct muckle_channel *channel);
void muckle_timing_stage_ended(struct muckle_channel *channel, bool accepted);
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
    return channel->verdict.code == MUCKLE_OK &&
           ((muckle_conn_status(channel->conn) & (MUCKLE_FAILED | MUCKLE_FINISHED)) == 0 ||
            muckle_channel_takes_receipt(channel));
}

static inline uint64_t muckle_handshake_timeout(const struct muckle_channel *channel)
{
    return muckle_node_settings(channel->node)->handshake_timeout;
}

#endif
