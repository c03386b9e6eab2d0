/* The way to the peer: which address to dial, and what to learn and to say when a connection fails on its way. */
#include "engine/channel/channel_parts.h"

#include "engine/channel/detour.h"
#include "io/acceptor.h"
#include "io/segments.h"
#include "util/log.h"

#define WATCH_MS 500

static const union muckle_endpoint *far_end(const struct muckle_channel *channel)
{
    return (const void *)&channel->far;
}

static void fail_to_dial(struct muckle_channel *channel, muckle_error *err)
{
    const union muckle_endpoint *to;

    for (size_t i = 0; (to = muckle_dial_attempted(channel->path->dial, i)) != NULL; i++)
        if (muckle_detour_blame(channel->node->setup->settings, &to->any, err))
            break;
    muckle_channel_abort(channel, err->code, "%s", err->text);
}

void muckle_path_dial(struct muckle_channel *channel)
{
    muckle_error err;

    if (channel->path->dial == NULL && !muckle_stage_ready(channel)) {
        muckle_timing_check(channel);
        return;
    }
    if (channel->path->dial == NULL) {
        muckle_timing_stage_began(channel);
        channel->path->dial =
            muckle_dial_new(channel->node->outward, channel->path->addresses, channel->path->address_count,
                            &channel->remote->memory, channel->timing->deadline, channel->alarm);
    }
    if (channel->path->dial == NULL) {
        muckle_channel_abort(channel, MUCKLE_ERR_MEMORY, "out of memory");
    } else if (muckle_dial_poll(channel->path->dial, &channel->wire->socket, &err) != MUCKLE_OK) {
        fail_to_dial(channel, &err);
    } else if (channel->wire->socket != NULL) {
        muckle_socket_hand_over(channel->wire->socket, muckle_channel_run, channel);
        memcpy(&channel->far, muckle_dial_winner(channel->path->dial), sizeof(union muckle_endpoint));
        muckle_dial_free(channel->path->dial);
        channel->path->dial = NULL;
        /* A busy hub answers late, and what was left of the time would waste the QKD key. */
        if (channel->use == MUCKLE_FOR_LINK)
            muckle_timing_stage_began(channel);
    }
}

/* The first look comes late, so that a handshake that goes well costs no system call. */
void muckle_path_watch(struct muckle_channel *channel)
{
    if (channel->stages > 0 || !muckle_alarm_due(channel->alarm, channel->timing->stage_began + WATCH_MS))
        return;
    muckle_alarm_by(channel->alarm, muckle_node_now(channel->node) + WATCH_MS);
    if (muckle_segments_of(channel->wire->socket->fd) == MUCKLE_SEGMENTS_LOST)
        muckle_channel_abort(channel, MUCKLE_ERR_TIMEOUT, "the handshake has stalled");
}

void muckle_path_worked(struct muckle_channel *channel)
{
    struct muckle_remote *remote = channel->remote;
    muckle_error why;

    if (channel->initiator)
        muckle_dial_worked(&remote->memory, far_end(channel), true);
    if (channel->use != MUCKLE_FOR_LINK)
        return;
    /* Our forwards take the same path, whichever end has learnt of it. */
    remote->memory.small_segments |= muckle_segments_of(channel->wire->socket->fd) == MUCKLE_SEGMENTS_SMALL;
    if (muckle_detour_found(channel->node->setup->settings, &far_end(channel)->any, &why))
        muckle_log("%s: the link will not come back after a withdrawal: %s", remote->name, why.text);
}

void muckle_path_met_silence(struct muckle_channel *channel)
{
    channel->path->finding = MUCKLE_PATH_SILENT;
}

bool muckle_channel_shrank(const struct muckle_channel *channel)
{
    return channel->path->finding == MUCKLE_PATH_SHRUNK;
}

static void use_small_segments(struct muckle_channel *channel)
{
    if (channel->remote != NULL)
        channel->remote->memory.small_segments = true;
    if (!channel->initiator)
        muckle_acceptors_keep_segments_small(channel->node->outward);
    channel->path->finding = MUCKLE_PATH_SHRUNK;
}

/* Only the sender sees that its packets are lost. To the other end it is mere silence. */
static void blame_segments(struct muckle_channel *channel, muckle_error *err)
{
    enum muckle_segments segments = muckle_segments_of(channel->wire->socket->fd);
    const muckle_error before = *err;

    if (segments == MUCKLE_SEGMENTS_LOST) {
        use_small_segments(channel);
        /* An orderly end would queue behind what is lost. */
        muckle_socket_reset_on_close(channel->wire->socket, true);
        muckle_error_set(err, MUCKLE_ERR_TIMEOUT,
                         "%s; the path to %s seems to drop large packets, so new connections use segments of %d bytes; "
                         "check its MTU, and let ICMP pass",
                         before.text, muckle_sockaddr_text(&channel->far).text, MUCKLE_SMALL_SEGMENT);
    } else if (segments == MUCKLE_SEGMENTS_LARGE && channel->path->finding == MUCKLE_PATH_SILENT) {
        use_small_segments(channel);
        muckle_error_set(err, before.code, "%s; in case the path drops large packets, new connections use smaller ones",
                         before.text);
    }
}

void muckle_path_failed(struct muckle_channel *channel, muckle_error *err)
{
    bool by_us = channel->life->verdict.code != MUCKLE_OK;

    if (err->code == MUCKLE_ERR_TIMEOUT && channel->remote != NULL &&
        muckle_detour_blame(channel->node->setup->settings, &far_end(channel)->any, err))
        return;
    blame_segments(channel, err);
    if (channel->initiator && channel->stages == 0 && !by_us)
        muckle_dial_failed(&channel->remote->memory, far_end(channel));
}
