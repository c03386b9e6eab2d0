/* Which of two connections with the peer becomes the link. */
#include "engine/link/link_parts.h"

#include "util/log.h"

static void dismiss(struct muckle_channel *channel)
{
    muckle_channel_attach(channel, NULL, NULL);
    muckle_channel_abort(channel, MUCKLE_ERR_SUPERSEDED, "a second link between the two nodes has replaced this one");
}

static bool from_lower_name(const struct muckle_channel *channel)
{
    return channel->initiator == muckle_node_outranks(channel->remote);
}

/* Both ends decide alike: the lower name's link wins, and of two from one end the newer, unless that is a twin's. */
static bool loses(struct muckle_link *link, const struct muckle_channel *channel)
{
    if (link->channel == NULL)
        return false;
    bool again =
        !channel->initiator && muckle_twin_note_connection(&link->twin, &channel->far, muckle_node_now(channel->node),
                                                           link->remote->settings->rekey);
    if (from_lower_name(link->channel) != from_lower_name(channel))
        return from_lower_name(link->channel);
    return again && !muckle_link_talk_is_silent(link);
}

void muckle_link_adopt(struct muckle_link *link, struct muckle_channel *channel)
{
    if (!muckle_link_takes_stage(channel))
        return;
    if (channel == link->dialing || link->dialing == NULL)
        muckle_link_end_dial(link);
    if (loses(link, channel)) {
        /* The peer may have dialled because it lost the winner without our noticing. */
        muckle_link_talk_ping(link);
        dismiss(channel);
        return;
    }
    link->twin.suspected = false;
    if (link->channel != NULL)
        dismiss(link->channel);
    /* A connection that the peer has not seen need not win, and would cost another QKD key. */
    if (link->dialing != NULL && (!from_lower_name(link->dialing) || !muckle_channel_connected(link->dialing))) {
        dismiss(link->dialing);
        muckle_link_end_dial(link);
    }
    muckle_link_talk_clear(link);
    link->channel = channel;
    if (link->unchecked)
        muckle_link_check_kept_stage(link);
    channel->use = MUCKLE_FOR_LINK;
    muckle_channel_attach(channel, &muckle_link_callbacks, link);
    muckle_link_talk_begin(link);
}

void muckle_link_look_for_twin(struct muckle_link *link)
{
    const struct muckle_remote *remote = link->remote;
    uint64_t now = muckle_node_now(remote->node);
    muckle_error err;

    if (link->talk.pinged_at != 0 ||
        !muckle_twin_note_answer(&link->twin, &link->channel->far, now, remote->settings->rekey))
        return;
    muckle_twin_check(&link->twin, remote->name, now, &err);
    muckle_log("%s: %s", remote->name, err.text);
    link->failures++;
}
