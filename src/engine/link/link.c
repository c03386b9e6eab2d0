/* A link's life: its start, the outcome of each rekey, and the end of its connection. */
#include "engine/link/link_parts.h"

#include <stdlib.h>

#include "engine/channel/qkd_network.h"
#include "engine/channel/report.h"
#include "util/log.h"

uint64_t muckle_link_retry_time(const struct muckle_link *link, struct muckle_backoff *backoff)
{
    return muckle_node_now(link->remote->node) + muckle_backoff_next(backoff, true, link->remote->settings->rekey);
}

static void settled(struct muckle_link *link)
{
    struct muckle_channel *channel = link->channel;

    if (link->talk.failure.code != MUCKLE_OK) {
        muckle_error err;
        muckle_error_restore(&err, &link->talk.failure);
        muckle_link_fail(link, "rekey failed", &err);
        muckle_link_check_replaced_stage(link);
        if (!link->talk.will_ask && !link->talk.peer_will_ask && (channel->initiator || link->talk.failed_late))
            muckle_channel_rekey_by(channel, muckle_link_retry_time(link, &link->redial.backoff));
        return;
    }
    /* Links that begin or recover together would otherwise rekey together for ever. */
    if (!link->rekeyed)
        link->jitter = muckle_node_is_hub(channel->node) ? muckle_jitter_for(channel->node->jitters++) : 0;
    channel->jitter = muckle_jitter_take(&link->jitter);
    link->rekeyed = true;
    muckle_kept_stage_clear(&link->replaced);
    muckle_link_forget_apart(link);
    muckle_saved_error_clear(&link->why);
    link->stages++;
    link->redial = (struct muckle_redial){ 0 };
    link->asks = (struct muckle_backoff){ 0 };
    if (channel->stages > 1)
        link->ousted = (struct muckle_backoff){ 0 };
    muckle_log("%s: link %s; both ends have the key", link->remote->name,
               muckle_stage_text(muckle_conn_stage(channel->conn), channel->remote->settings).text);
    muckle_networks_refresh(link->remote, MUCKLE_STOCK_EVERY_MS);
}

static void ask_when_ready(struct muckle_link *link)
{
    struct muckle_link_talk *talk = &link->talk;

    if (talk->phase != MUCKLE_LINK_SETTLED || muckle_keyring_lacks_a_place(link->keyring) ||
        !(muckle_keyring_take_wish(link->keyring) || talk->will_ask))
        return;
    talk->will_ask = false;
    muckle_channel_rekey_by(link->channel, muckle_link_retry_time(link, &link->asks));
}

static bool pump(void *user, struct muckle_channel *channel)
{
    struct muckle_link *link = user;
    bool has_settled = false;

    if (channel != link->channel)
        return false;
    bool moved = muckle_link_talk(link, &has_settled);
    if (has_settled)
        settled(link);
    ask_when_ready(link);
    muckle_link_look_for_twin(link);
    return moved;
}

/* A resumed stage would make an old QKD key look like a new one. */
bool muckle_link_takes_stage(struct muckle_channel *channel)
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
    else if (muckle_link_takes_stage(channel))
        muckle_link_talk_begin(user);
}

static void stage_failed(void *user, struct muckle_channel *channel, const muckle_error *err)
{
    (void)channel;
    muckle_link_fail(user, "rekey failed", err);
}

static void reconfigured(void *user, struct muckle_channel *channel)
{
    struct muckle_link *link = user;

    /* A rekey that is under way replaces the keys as soon as a withdrawal would. Its failure checks the rest. */
    if (channel == link->channel && link->talk.phase == MUCKLE_LINK_SETTLED) {
        link->unchecked = false;
        muckle_link_check_replaced_stage(link);
    }
}

static void ended(void *user, struct muckle_channel *channel, const muckle_error *err)
{
    static const muckle_error closed = { MUCKLE_ERR_BUSY, .text = "the peer is stopping, or restarting the link" };
    static const muckle_error ousted = {
        MUCKLE_ERR_SUPERSEDED,
        .text = "the peer has again replaced our link with another one that uses this node's name, so a duplicate of "
                "this node may be running; the peer's log has both addresses",
    };
    struct muckle_link *link = user;
    bool was_link = channel == link->channel;
    /* A connection that breaks between stages has wasted no key. */
    bool costly = muckle_channel_spent_key(channel) &&
                  (muckle_channel_in_stage(channel) || link->talk.phase != MUCKLE_LINK_SETTLED);

    if (err == NULL || (was_link && err->from_peer && err->code == MUCKLE_ERR_BUSY))
        err = &closed;
    if (was_link) {
        if (!err->from_peer && err->code == MUCKLE_ERR_REVOKED)
            muckle_link_revoke_keys(link);
        if (link->unchecked)
            muckle_link_check_kept_stage(link);
        muckle_link_talk_clear(link);
        link->twin = (struct muckle_twin){ 0 };
        link->channel = NULL;
        if (muckle_channel_pause(channel) > link->redial.backoff.last_costly)
            link->redial.backoff.last_costly = muckle_channel_pause(channel);
    } else {
        muckle_link_end_dial(link);
    }
    if (link->channel != NULL || link->stopped || link->remote->settings == NULL)
        return;
    /* The peer has chosen the connection of ours that is about to succeed. */
    if (link->dialing != NULL && err->code == MUCKLE_ERR_SUPERSEDED)
        return;
    /* Two nodes of one name would oust each other for ever, each time after a success. */
    if (err->code == MUCKLE_ERR_SUPERSEDED && link->ousted.last_costly != 0)
        err = &ousted;
    muckle_link_fail(link, was_link ? "link lost" : "no link", err);
    muckle_link_redial(link, err, was_link, costly);
}

const struct muckle_channel_user muckle_link_callbacks = {
    .pump = pump,
    .accepted = accepted,
    .stage_failed = stage_failed,
    .reconfigured = reconfigured,
    .ended = ended,
};

muckle_result muckle_link_make(struct muckle_remote *remote, struct muckle_keeper_client *keeper, muckle_error *err)
{
    if (remote->keying != NULL)
        return MUCKLE_OK;
    struct muckle_link *link = remote->keying = calloc(1, sizeof *link);
    if (link == NULL || (link->alarm = muckle_alarm_new(remote->node->loop, muckle_link_run, link)) == NULL ||
        (link->keyring = muckle_keyring_new(remote, keeper, link->alarm)) == NULL) {
        muckle_link_free(remote);
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    }
    link->remote = remote;
    muckle_link_bridge_init(&link->bridge, remote);
    link->pass.alarm = link->alarm;
    muckle_alarm_ring(link->alarm);
    return MUCKLE_OK;
}

void muckle_link_free(struct muckle_remote *remote)
{
    if (remote->keying == NULL)
        return;
    muckle_link_bridge_close(&remote->keying->bridge);
    muckle_keyring_free(remote->keying->keyring);
    muckle_link_forget_apart(remote->keying);
    muckle_saved_error_clear(&remote->keying->why);
    muckle_saved_error_clear(&remote->keying->talk.failure);
    muckle_kept_stage_clear(&remote->keying->kept);
    muckle_kept_stage_clear(&remote->keying->replaced);
    muckle_list_remove(&remote->keying->recheck);
    muckle_gate_leave(&remote->keying->pass);
    muckle_alarm_free(remote->keying->alarm);
    free(remote->keying);
    remote->keying = NULL;
}
