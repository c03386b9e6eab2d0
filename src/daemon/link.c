/* Which connection keys a peer's outputs, and when to make a new one. */
#include "daemon/link.h"

#include <stdlib.h>

#include "channel/report.h"
#include "util/log.h"

static uint64_t retry_time(const struct muckle_link *link, struct muckle_backoff *backoff, bool costly)
{
    return muckle_node_now(link->remote->node) + muckle_backoff_next(backoff, costly, link->remote->settings->rekey);
}

static void fail(struct muckle_link *link, const char *what, const muckle_error *err)
{
    link->up = false;
    link->why = *err;
    link->failures++;
    muckle_log("%s: %s: %s", link->remote->name, what, err->text);
    muckle_stock_refresh(&link->stock, link->remote);
}

static void withdraw(struct muckle_link *link)
{
    link->remote->has_parent = false;
    muckle_keyring_withdraw(link->keyring);
}

static void settled(struct muckle_link *link)
{
    struct muckle_channel *channel = link->channel;

    if (link->talk.failure.code != MUCKLE_OK) {
        fail(link, "rekey failed", &link->talk.failure);
        if (channel->initiator)
            muckle_channel_rekey_by(channel, retry_time(link, &link->backoff, true));
        return;
    }
    link->up = true;
    link->stages++;
    link->backoff = (struct muckle_backoff){ 0 };
    if (channel->stages > 1)
        link->ousted = (struct muckle_backoff){ 0 };
    muckle_log("%s: link %s; both ends have the key", link->remote->name,
               muckle_stage_text(muckle_conn_stage(channel->conn)).text);
    muckle_stock_refresh(&link->stock, link->remote);
}

static bool pump(void *user, struct muckle_channel *channel)
{
    struct muckle_link *link = user;
    bool has_settled = false, moved = channel == link->channel && muckle_link_talk(link, &has_settled);

    if (has_settled)
        settled(link);
    return moved;
}

/* A resumed stage would make an old QKD key look like a new one. */
static bool takes_stage(struct muckle_channel *channel)
{
    bool resumed = muckle_conn_stage(channel->conn)->sources & MUCKLE_SOURCE_RESUMPTION;

    if (resumed)
        muckle_channel_abort(channel, MUCKLE_ERR_REFUSED, "the peer resumed, but a link takes full stages");
    return !resumed;
}

static void accepted(void *user, struct muckle_channel *channel, const muckle_stage *stage)
{
    if (stage->number == 1)
        muckle_link_adopt(user, channel);
    else if (takes_stage(channel))
        muckle_link_talk_begin(user);
}

static void stage_failed(void *user, struct muckle_channel *channel, const muckle_error *err)
{
    (void)channel;
    fail(user, "rekey failed", err);
}

static void reconfigured(void *user, struct muckle_channel *channel)
{
    struct muckle_link *link = user;

    if (channel == link->channel)
        link->unchecked = false;
}

static void ended(void *user, struct muckle_channel *channel, const muckle_error *err)
{
    static const muckle_error closed = { MUCKLE_ERR_BUSY, .text = "the peer is stopping, or starting the link anew" };
    struct muckle_link *link = user;
    bool was_link = channel == link->channel;
    /* A connection that breaks between stages has wasted no key. */
    bool costly = channel->drew_key && (channel->in_stage || link->talk.phase != MUCKLE_LINK_SETTLED);

    if (err == NULL || (was_link && err->from_peer && err->code == MUCKLE_ERR_BUSY))
        err = &closed;
    if (was_link) {
        if (link->unchecked || (!err->from_peer && err->code == MUCKLE_ERR_REVOKED))
            withdraw(link);
        muckle_link_talk_clear(link);
        link->channel = NULL;
    } else {
        link->dialing = NULL;
    }
    if (link->channel != NULL || link->stopped || link->remote->settings == NULL)
        return;
    /* The peer has chosen the call of ours that is about to succeed. */
    if (link->dialing != NULL && err->code == MUCKLE_ERR_SUPERSEDED)
        return;
    fail(link, was_link ? "link lost" : "no link", err);
    /* Two nodes of one name would oust each other for ever, each time after a success. */
    link->dial_at = err->code == MUCKLE_ERR_SUPERSEDED ? retry_time(link, &link->ousted, true)
                                                       : retry_time(link, &link->backoff, costly);
    muckle_alarm_ring(link->alarm);
}

static const struct muckle_channel_user link_calls = {
    .pump = pump,
    .accepted = accepted,
    .stage_failed = stage_failed,
    .reconfigured = reconfigured,
    .ended = ended,
};

static void dismiss(struct muckle_channel *channel)
{
    muckle_channel_attach(channel, NULL, NULL);
    muckle_channel_abort(channel, MUCKLE_ERR_SUPERSEDED, "another link between the two has won");
}

static bool from_lower_name(const struct muckle_channel *channel)
{
    return channel->initiator == muckle_node_outranks(channel->remote);
}

/* Both ends decide alike: the lower name's link wins, and of two from one end the newer. */
void muckle_link_adopt(struct muckle_link *link, struct muckle_channel *channel)
{
    if (!takes_stage(channel))
        return;
    if (channel == link->dialing)
        link->dialing = NULL;
    if (link->channel != NULL && from_lower_name(link->channel) && !from_lower_name(channel)) {
        /* The peer may have called because it lost the winner without our noticing. */
        muckle_link_talk_ping(link);
        dismiss(channel);
        return;
    }
    if (link->channel != NULL)
        dismiss(link->channel);
    if (link->dialing != NULL && !from_lower_name(link->dialing)) {
        dismiss(link->dialing);
        link->dialing = NULL;
    }
    muckle_link_talk_clear(link);
    link->channel = channel;
    link->unchecked = false;
    channel->is_link = true;
    muckle_channel_attach(channel, &link_calls, link);
    muckle_link_talk_begin(link);
}

static void dial(struct muckle_link *link)
{
    muckle_error err;

    link->dialing = muckle_channel_dial(link->remote, &link->remote->settings->address, MUCKLE_LINK_PURPOSE, &err);
    if (link->dialing == NULL) {
        fail(link, "no link", &err);
        link->dial_at = retry_time(link, &link->backoff, false);
        muckle_alarm_by(link->alarm, link->dial_at);
        return;
    }
    link->dialing->is_link = true;
    muckle_channel_attach(link->dialing, &link_calls, link);
}

static void run(void *owner)
{
    struct muckle_link *link = owner;
    const struct muckle_peer_settings *peer = link->remote->settings;

    muckle_keyring_run(link->keyring);
    if (link->channel != NULL)
        muckle_alarm_ring(link->channel->alarm);
    else if (link->dialing == NULL && !link->stopped && peer != NULL && peer->address.port != 0 &&
             muckle_alarm_due(link->alarm, link->dial_at))
        dial(link);
}

void muckle_link_hear_of(struct muckle_link *link, const muckle_error *err)
{
    if (link->channel == NULL && link->remote->settings != NULL && link->remote->settings->address.port == 0)
        muckle_error_set(&link->why, err->code, "a handshake in its name failed: %s", err->text);
}

void muckle_link_start_over(struct muckle_link *link)
{
    link->backoff = link->ousted = (struct muckle_backoff){ 0 };
    link->dial_at = 0;
    muckle_alarm_ring(link->alarm);
}

void muckle_link_reconfigure(struct muckle_link *link)
{
    bool removed = link->remote->settings == NULL, changed = muckle_keyring_outputs_changed(link->keyring);

    if (removed && changed)
        muckle_log("%s: removed; withdrawing its keys", link->remote->name);
    if (removed) {
        link->up = false;
        muckle_error_set(&link->why, MUCKLE_ERR_BUSY, "no stage yet");
        muckle_store_unload(link->remote->store);
    }
    /* With no connection there is no certificate to check, so the peer may just have been revoked. */
    if (changed || link->channel == NULL)
        withdraw(link);
    if (changed && link->channel != NULL)
        muckle_channel_abort(link->channel, MUCKLE_ERR_BUSY, "the outputs have changed, and need a new stage");
    link->unchecked = link->channel != NULL;
    muckle_link_start_over(link);
}

void muckle_link_stop(struct muckle_link *link)
{
    link->stopped = true;
    muckle_keyring_close(link->keyring);
}

muckle_result muckle_link_make(struct muckle_remote *remote, muckle_error *err)
{
    if (remote->keying != NULL)
        return MUCKLE_OK;
    struct muckle_link *link = remote->keying = calloc(1, sizeof *link);
    if (link == NULL || (link->alarm = muckle_alarm_new(&remote->node->loop, run, link)) == NULL ||
        (link->keyring = muckle_keyring_new(remote, link->alarm)) == NULL) {
        muckle_link_free(remote);
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    }
    link->remote = remote;
    muckle_error_set(&link->why, MUCKLE_ERR_BUSY, "no stage yet");
    muckle_alarm_ring(link->alarm);
    return MUCKLE_OK;
}

void muckle_link_free(struct muckle_remote *remote)
{
    if (remote->keying == NULL)
        return;
    muckle_keyring_free(remote->keying->keyring);
    muckle_alarm_free(remote->keying->alarm);
    free(remote->keying);
    remote->keying = NULL;
}
