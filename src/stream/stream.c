#include "stream/stream.h"

#include <unistd.h>

#include "engine/channel/listener.h"
#include "engine/channel/report.h"
#include "io/backoff.h"
#include "stream/follow.h"
#include "stream/stdio_pump.h"
#include "util/log.h"

#define BUSY_RETRIES 3
#define FALL_BACK_MS 200 /* so that a refusal arrives before the next connection */

struct stream {
    const struct muckle_stream_options *options;
    struct muckle_node *node;
    struct muckle_alarm *alarm;
    struct muckle_stdio *stdio;
    struct muckle_follower *follower;
    struct muckle_listener *listener;

    struct muckle_remote *remote;
    struct muckle_addresses addresses;
    muckle_resume resume;
    uint64_t dial_at;
    struct muckle_backoff backoff;
    unsigned retries;
    bool fell_back; /* it has tried again for an old card */

    struct muckle_progress progress;
    bool on_terminal, typed_input, shown_output, hinted;
    bool ended;
    muckle_error err;
};

/* The line would get in the way of what is typed, or of what arrives on the same terminal. */
static bool shows_progress(const struct stream *stream)
{
    return stream->on_terminal && stream->progress.stages > 0 && !stream->ended && !stream->hinted &&
           !(stream->shown_output && (stream->typed_input || stream->progress.received > 0));
}

static bool pump(void *user, struct muckle_channel *channel)
{
    struct stream *stream = user;
    unsigned waits_for_us = MUCKLE_PEER_CLOSED | MUCKLE_CAN_SEND;

    if (stream->shown_output && muckle_channel_data(channel).len > 0)
        muckle_progress_hide(&stream->progress);
    if (stream->on_terminal && stream->typed_input && !stream->hinted &&
        (muckle_conn_status(channel->conn) & waits_for_us) == waits_for_us) {
        muckle_progress_hide(&stream->progress);
        muckle_log("%s has finished sending; press Ctrl-D when you have finished too", channel->remote->name);
        stream->hinted = true;
    }
    return channel->stages > 0 && muckle_stdio_pump(stream->stdio, channel);
}

/* It blocks the loop, which has this one connection, once for each card. */
static void note_cards(struct stream *stream, struct muckle_remote *remote)
{
    muckle_error err;

    for (enum muckle_card_note kind = 0; kind < MUCKLE_CARD_NOTES; kind++) {
        const struct muckle_fingerprint *card = muckle_cards_note_due(remote, kind);
        if (card == NULL)
            continue;
        remote->cards.noted[kind] = muckle_card_tag(card);
        if (muckle_card_note_write(card, stream->node->setup->settings, remote->name, kind, &err) != MUCKLE_OK)
            muckle_log("%s: an old card stays in use, since the use of the new card cannot be saved: %s", remote->name,
                       err.text);
        else if (stream->options->card_noted != NULL)
            stream->options->card_noted(stream->node->setup->settings);
    }
}

static void accepted(void *user, struct muckle_channel *channel, const muckle_stage *stage)
{
    struct stream *stream = user;
    bool without_qkd = stage->qkd_time == 0 && channel->remote->settings->qkd != MUCKLE_OFF;

    note_cards(stream, channel->remote);
    if (stream->progress.stages++ == 0) {
        stream->progress.began = muckle_node_now(stream->node);
        muckle_alarm_by(stream->alarm, stream->progress.began + MUCKLE_PROGRESS_EVERY_MS);
    }
    if (!without_qkd && (stream->options->quiet || (stream->on_terminal && stage->number > 1)))
        return;
    muckle_progress_hide(&stream->progress);
    muckle_log("%s: %s", channel->remote->name, muckle_stage_text(stage, channel->remote->settings).text);
}

static void stage_failed(void *user, struct muckle_channel *channel, const muckle_error *err)
{
    muckle_progress_hide(&((struct stream *)user)->progress);
    muckle_log("%s: a new stage failed, so the old keys stay for now: %s", channel->remote->name, err->text);
    if (err->code == MUCKLE_ERR_RESUMPTION)
        channel->resume = MUCKLE_RESUME_NO;
}

/* These alerts are not authenticated. That does no harm, as the next attempt asks for the same or for more. */
static bool tries_again(struct stream *stream, const struct muckle_channel *channel, const muckle_error *err)
{
    const struct muckle_peer_settings *peer = channel->remote->settings;
    /* An end that has replaced its keys shows its old card once the new one was refused. */
    bool other_card = err->from_peer ? muckle_cards_fell_back(channel->remote)
                                     : err->code == MUCKLE_ERR_UNTRUSTED && peer != NULL && peer->cards.count > 0;

    if (!channel->initiator || channel->stages > 0 || !(err->from_peer || other_card || muckle_channel_shrank(channel)))
        return false;
    if (muckle_channel_shrank(channel)) {
        muckle_log("%s: %s; trying again", channel->remote->name, err->text);
        stream->dial_at = 0;
    } else if (err->code == MUCKLE_ERR_RESUMPTION && stream->resume != MUCKLE_RESUME_NO) {
        muckle_log("%s: the peer cannot resume, so a full stage is run", channel->remote->name);
        stream->resume = MUCKLE_RESUME_NO;
        stream->dial_at = 0;
    } else if (other_card && !stream->fell_back) {
        stream->fell_back = true;
        stream->dial_at = muckle_node_now(stream->node) + FALL_BACK_MS;
    } else if (err->code == MUCKLE_ERR_BUSY && stream->retries++ < BUSY_RETRIES) {
        muckle_log("%s: the peer is busy; trying again", channel->remote->name);
        stream->dial_at = muckle_node_now(stream->node) + muckle_backoff_next(&stream->backoff, true, MUCKLE_MINUTE);
    } else {
        return false;
    }
    muckle_alarm_ring(stream->alarm);
    return true;
}

static void ended(void *user, struct muckle_channel *channel, const muckle_error *err)
{
    struct stream *stream = user;

    if (err != NULL && tries_again(stream, channel, err))
        return;
    stream->ended = true;
    muckle_stdio_stop(stream->stdio);
    muckle_progress_hide(&stream->progress);
    if (err != NULL)
        muckle_error_set(&stream->err, err->code, "%s: %s", channel->remote->name, err->text);
    else if (stream->on_terminal)
        muckle_log("%s", muckle_progress_text(&stream->progress, muckle_node_now(stream->node)).text);
}

static const struct muckle_channel_user stream_callbacks = {
    .pump = pump,
    .accepted = accepted,
    .stage_failed = stage_failed,
    .ended = ended,
};

static void dial(struct stream *stream)
{
    struct muckle_channel *channel = muckle_channel_dial(stream->remote, &stream->addresses, "", &stream->err);

    stream->dial_at = MUCKLE_NEVER;
    stream->ended = channel == NULL;
    if (channel == NULL)
        return;
    channel->resume = stream->resume;
    muckle_channel_attach(channel, &stream_callbacks, stream);
}

static void run(void *owner)
{
    struct stream *stream = owner;
    uint64_t now = muckle_node_now(stream->node);

    if (muckle_alarm_due(stream->alarm, stream->dial_at))
        dial(stream);
    if (shows_progress(stream)) {
        muckle_progress_show(&stream->progress, now);
        muckle_alarm_by(stream->alarm, now + MUCKLE_PROGRESS_EVERY_MS);
    }
}

static muckle_result open_stream(struct stream *stream, const struct muckle_stream_options *options, muckle_error *err)
{
    stream->options = options;
    stream->dial_at = MUCKLE_NEVER;
    stream->on_terminal = isatty(STDERR_FILENO) && !options->quiet;
    stream->typed_input = isatty(STDIN_FILENO);
    stream->shown_output = isatty(STDOUT_FILENO);
    MUCKLE_TRY(muckle_node_new(&stream->node, options->config_path, false, err));
    stream->alarm = muckle_alarm_new(stream->node->loop, run, stream);
    stream->stdio = muckle_stdio_new(stream->node->loop, &stream->progress);
    stream->follower = muckle_follower_new(stream->node);
    return muckle_explain(err, stream->alarm != NULL && stream->stdio != NULL && stream->follower != NULL
                                   ? MUCKLE_OK
                                   : MUCKLE_ERR_MEMORY);
}

static void close_stream(struct stream *stream)
{
    muckle_stdio_free(stream->stdio);
    muckle_follower_free(stream->follower);
    muckle_alarm_free(stream->alarm);
    muckle_node_free(&stream->node);
}

static bool is_done(void *owner)
{
    const struct stream *stream = owner;

    return stream->ended && muckle_stdio_idle(stream->stdio);
}

static muckle_result run_stream(struct stream *stream, muckle_error *err)
{
    muckle_node_run(stream->node, is_done, stream);
    *err = stream->err;
    return err->code;
}

static bool admits(const char *purpose)
{
    return purpose[0] == '\0';
}

static void adopt(void *user, struct muckle_channel *channel, const muckle_stage *stage)
{
    struct stream *stream = user;

    muckle_listener_free(stream->listener);
    stream->listener = NULL;
    muckle_channel_attach(channel, &stream_callbacks, stream);
    accepted(stream, channel, stage);
}

muckle_result muckle_stream_listen(const struct muckle_stream_options *options, muckle_error *err)
{
    static const struct muckle_listener_user callbacks = { .admits = admits, .adopt = adopt };
    MUCKLE_DEFER(close_stream) struct stream stream = { 0 };
    struct muckle_address given = options->address;

    MUCKLE_TRY(open_stream(&stream, options, err));
    struct muckle_addresses addresses = muckle_node_settings(stream.node)->listen;
    if (given.port != 0)
        addresses = (struct muckle_addresses){ &given, 1 };
    if (addresses.count == 0)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "%s has no 'listen' under [node]; add one, or give --address",
                           options->config_path);
    MUCKLE_TRY(muckle_listener_new(&stream.listener, stream.node, &addresses, &callbacks, &stream, err));
    if (!options->quiet)
        muckle_listener_announce(stream.listener, &addresses);
    return run_stream(&stream, err);
}

muckle_result muckle_stream_connect(const struct muckle_stream_options *options, muckle_error *err)
{
    MUCKLE_DEFER(close_stream) struct stream stream = { 0 };
    struct muckle_address given = options->address;
    const struct muckle_peer_settings *peer;

    MUCKLE_TRY(open_stream(&stream, options, err));
    MUCKLE_TRY(muckle_settings_need_peer(stream.node->setup->settings, options->peer, &peer, err));
    stream.remote = muckle_node_remote(stream.node, peer->head.name);
    stream.addresses = given.port != 0 ? (struct muckle_addresses){ &given, 1 } : peer->addresses;
    stream.resume = options->resume;
    if (stream.addresses.count == 0)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "%s has no 'address' under [peer %s]; add one, or give --address",
                           options->config_path, peer->head.name);
    dial(&stream);
    return run_stream(&stream, err);
}
