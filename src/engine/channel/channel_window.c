/*
 * A hub answers only a window of first stages at a time. An m2 spends the peer's QKD key, so a stage that gets one must
 * be able to finish. The others wait or are displaced, which costs no key.
 */
#include "engine/channel/channel_parts.h"

#define SLOW_PEER_MS 3000

static bool has_place(const struct muckle_channel *channel)
{
    return channel->stage->pass.gate == &channel->node->answering && !muckle_listed(&channel->stage->pass.link);
}

/* A recorded m1 can be sent many times, so only one connection in a peer's name counts. */
static bool stand_for_peer(struct muckle_channel *channel)
{
    if (channel->initiator || channel->stages > 0 || !muckle_node_is_hub(channel->node) || channel->remote->in_window ||
        strcmp(muckle_conn_purpose(channel->conn), MUCKLE_LINK_PURPOSE) != 0)
        return false;
    return channel->remote->in_window = true;
}

bool muckle_window_admits(struct muckle_channel *channel)
{
    struct muckle_channel_stage *stage = channel->stage;
    struct muckle_gate *window = &channel->node->answering;

    if (stage->window == MUCKLE_WINDOW_UNASKED)
        stage->window = stand_for_peer(channel) ? MUCKLE_WINDOW_OUTSIDE : MUCKLE_WINDOW_EXEMPT;
    if (stage->window != MUCKLE_WINDOW_OUTSIDE)
        return true;
    /* Anyone can send an m1 that shows neither state nor a key. Those never queue, and get at most half the places. */
    bool is_peer = channel->proven || muckle_qkd_has_all_keys(channel);
    if (!is_peer && muckle_conn_need(channel->conn) != MUCKLE_NEED_WORK)
        return true;
    if ((is_peer || window->room > (int)window->size / 2) && !muckle_gate_enter(window, &stage->pass, false))
        return false;
    stage->window = MUCKLE_WINDOW_ADMITTED;
    muckle_timing_leave_time(channel);
    return true;
}

void muckle_window_watch(struct muckle_channel *channel)
{
    if (has_place(channel) && muckle_conn_need(channel->conn) == MUCKLE_NEED_NOTHING &&
        muckle_alarm_due(channel->alarm, channel->timing->admitted_at + SLOW_PEER_MS))
        muckle_gate_leave(&channel->stage->pass);
}

void muckle_window_leave(struct muckle_channel *channel)
{
    if (channel->stage->window == MUCKLE_WINDOW_OUTSIDE || channel->stage->window == MUCKLE_WINDOW_ADMITTED)
        channel->remote->in_window = false;
    channel->stage->window = MUCKLE_WINDOW_UNASKED;
}

enum muckle_stake muckle_channel_stake(const struct muckle_channel *channel)
{
    bool admitted = channel->stage->window == MUCKLE_WINDOW_ADMITTED;

    if (admitted && (muckle_qkd_has_all_keys(channel) || (channel->proven && has_place(channel))))
        return MUCKLE_STAKE_KEY;
    if (has_place(channel) || (channel->stage->window == MUCKLE_WINDOW_OUTSIDE && muckle_qkd_waits_for_kme(channel)))
        return MUCKLE_STAKE_WORK;
    return MUCKLE_STAKE_NONE;
}
