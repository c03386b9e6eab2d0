/* When a stage has taken too long, when the next one is due, and when the keys are too old to go on. */
#include "engine/channel/channel_parts.h"

#include "engine/channel/kme_call.h"

#define RECHECK_MS 1000
#define QUEUED_MS 1000   /* a stage that took this long to fail as busy has stood in a queue */
#define OVERLOAD_TRIES 8 /* at least, between a rekey's time and max_key_age */
#define OVERLOAD_PAUSE_MAX_MS 30000
#define YIELD_SHARE 5 /* of the handshake timeout */

void muckle_timing_stage_began(struct muckle_channel *channel)
{
    channel->timing->stage_began = muckle_node_now(channel->node);
    channel->timing->deadline = channel->timing->stage_began + muckle_handshake_timeout(channel);
    channel->timing->volume = 0;
}

void muckle_timing_leave_time(struct muckle_channel *channel)
{
    struct muckle_channel_timing *timing = channel->timing;

    timing->admitted_at = muckle_node_now(channel->node);
    timing->deadline = timing->admitted_at + muckle_handshake_timeout(channel);
}

/* Each try takes time from a hub that is behind. */
static uint64_t pause_for_overload(struct muckle_channel *channel, uint64_t waited)
{
    const struct muckle_peer_settings *peer = channel->remote->settings;
    struct muckle_backoff *overload = &channel->timing->overload;
    uint64_t longest = muckle_min((peer->max_key_age - peer->rekey) / OVERLOAD_TRIES, OVERLOAD_PAUSE_MAX_MS);

    if (overload->last_costly == 0)
        overload->last_costly = waited / 2;
    return muckle_backoff_next(overload, true, longest);
}

/* Only the initiator retries: both ends learn of a failure, and each attempt may cost a QKD key. */
void muckle_timing_stage_ended(struct muckle_channel *channel, muckle_result result)
{
    struct muckle_channel_timing *timing = channel->timing;
    uint64_t now = muckle_node_now(channel->node);
    bool costly = muckle_channel_spent_key(channel);

    timing->last_rekey = now;
    timing->retry_at = MUCKLE_NEVER;
    if (result == MUCKLE_OK) {
        timing->keyed_at = now;
        muckle_channel_end_pause(channel);
        return;
    }
    uint64_t waited = now - timing->stage_began;
    uint64_t next = now + (result == MUCKLE_ERR_BUSY && !costly && waited >= QUEUED_MS
                               ? pause_for_overload(channel, waited)
                               : muckle_backoff_next(&timing->backoff, costly, channel->remote->settings->rekey));
    timing->paused_until = costly ? next : 0;
    if (channel->initiator)
        timing->retry_at = next;
}

void muckle_channel_rekey_by(struct muckle_channel *channel, uint64_t time)
{
    channel->timing->retry_at = time > channel->timing->paused_until ? time : channel->timing->paused_until;
    muckle_alarm_ring(channel->alarm);
}

uint64_t muckle_channel_pause(const struct muckle_channel *channel)
{
    return channel->timing->backoff.last_costly;
}

void muckle_channel_end_pause(struct muckle_channel *channel)
{
    channel->timing->backoff = channel->timing->overload = (struct muckle_backoff){ 0 };
    channel->timing->paused_until = 0;
}

void muckle_channel_hold_rekey(struct muckle_channel *channel, bool held)
{
    channel->timing->held = held;
}

static bool is_locked_out(const struct muckle_channel *channel)
{
    return channel->stage->phase == MUCKLE_STAGE_LOADING && muckle_store_locked_out(channel->remote->store);
}

static void describe_wait(const struct muckle_channel *channel, muckle_error *err)
{
    muckle_need need = muckle_conn_need(channel->conn);
    struct muckle_quantity_text limit = muckle_quantity_text(MUCKLE_DURATION, muckle_handshake_timeout(channel));

    if (muckle_listed(&channel->stage->pass.link))
        muckle_error_set(err, MUCKLE_ERR_BUSY,
                         "timed out in the queue, behind other key exchanges with %s; if this continues, check this "
                         "node's load and its KME",
                         channel->initiator ? "this peer" : "other peers");
    else if (is_locked_out(channel))
        muckle_error_set(err, MUCKLE_ERR_BUSY, "another muckle process keeps %s/%s.lock locked; try again",
                         channel->node->folder.path, channel->remote->name);
    else if (need == MUCKLE_NEED_STATE && channel->initiator && channel->stage->phase == MUCKLE_STAGE_BEGUN)
        muckle_error_set(err, MUCKLE_ERR_RESUMPTION, "the link has no stage to resume from; see 'muckle status'");
    else if (need == MUCKLE_NEED_STATE || need == MUCKLE_NEED_SAVE)
        muckle_error_set(err, MUCKLE_ERR_TIMEOUT, "timed out after %s, waiting for the disk", limit.text);
    else if (muckle_channel_waits_for_budget(channel))
        muckle_error_set(
            err, MUCKLE_ERR_BUSY,
            "unauthenticated connections have used up stranger_kme_requests; raise it if they are real peers");
    else if (need == MUCKLE_NEED_QKD_KEY)
        muckle_error_set(err, MUCKLE_ERR_TIMEOUT, "timed out after %s, waiting for the key manager", limit.text);
    else
        muckle_error_set(err, MUCKLE_ERR_TIMEOUT, "timed out: the peer did not complete the handshake within %s",
                         limit.text);
}

static uint64_t deadline_of(const struct muckle_channel *channel)
{
    uint64_t timeout = muckle_handshake_timeout(channel);

    if (!muckle_channel_connected(channel) && muckle_listed(&channel->stage->pass.link))
        return channel->timing->stage_began + MUCKLE_QUEUE_TIMEOUTS * timeout;
    /* When two nodes dial at once, each one's connect holds the lock that its listen needs. One gives way. */
    if (!channel->initiator && channel->stage->phase == MUCKLE_STAGE_LOADING && !channel->node->folder.exclusive &&
        muckle_node_outranks(channel->remote))
        return channel->timing->stage_began + timeout / YIELD_SHARE;
    return channel->timing->deadline;
}

/* Stage records queue behind data, so a slow reader slows a later stage. That is no failure while it harms nobody. */
static bool may_take_longer(const struct muckle_channel *channel)
{
    return channel->stages > 0 && channel->use != MUCKLE_FOR_LINK &&
           muckle_conn_need(channel->conn) != MUCKLE_NEED_STATE &&
           (channel->stage->pass.gate == NULL || muckle_list_empty(&channel->stage->pass.gate->waiting));
}

static bool check_stage(struct muckle_channel *channel)
{
    muckle_error err;

    if (!muckle_alarm_due(channel->alarm, deadline_of(channel)))
        return false;
    if (may_take_longer(channel)) {
        muckle_alarm_by(channel->alarm, muckle_node_now(channel->node) + RECHECK_MS);
        return false;
    }
    describe_wait(channel, &err);
    if (muckle_conn_need(channel->conn) == MUCKLE_NEED_QKD_KEY && channel->stage->qkd != NULL)
        muckle_qkd_blame(channel, &err);
    /* An initiator that has sent its key's ID may be waiting for the peer's KME. */
    if (err.code == MUCKLE_ERR_TIMEOUT &&
        (muckle_conn_need(channel->conn) == MUCKLE_NEED_QKD_KEY ||
         (channel->initiator && muckle_conn_need(channel->conn) == MUCKLE_NEED_NOTHING &&
          muckle_qkd_has_all_keys(channel))))
        muckle_advise_patience(&err);
    if (channel->stages == 0 && muckle_conn_need(channel->conn) == MUCKLE_NEED_NOTHING)
        muckle_path_met_silence(channel);
    muckle_conn_abort_stage(channel->conn, err.code, err.text);
    return true;
}

/* A responder asks a little late, so that between like-minded ends the initiator has always begun already. */
static bool check_rekey(struct muckle_channel *channel)
{
    const struct muckle_peer_settings *peer = channel->remote->settings;
    uint64_t interval = channel->jitter > 0 ? peer->rekey - peer->rekey * channel->jitter / MUCKLE_JITTER_UNIT
                                            : peer->rekey + (channel->initiator ? 0 : peer->rekey / 8);
    uint64_t volume = peer->rekey_volume * (channel->initiator ? 1 : 2);
    bool retries = channel->timing->retry_at != MUCKLE_NEVER;

    if (channel->timing->held || ((retries || channel->timing->volume < volume) &&
                                  !muckle_alarm_due(channel->alarm, retries ? channel->timing->retry_at
                                                                            : channel->timing->last_rekey + interval)))
        return false;
    channel->timing->last_rekey = muckle_node_now(channel->node);
    channel->timing->retry_at = MUCKLE_NEVER;
    channel->timing->volume = 0;
    muckle_conn_rekey(channel->conn);
    return true;
}

static bool check_key_age(struct muckle_channel *channel)
{
    uint64_t limit = channel->remote->settings->max_key_age;

    if (!muckle_alarm_due(channel->alarm, channel->timing->keyed_at + limit))
        return false;
    muckle_channel_abort(channel, MUCKLE_ERR_TIMEOUT, "no new stage succeeded before the keys reached max_key_age (%s)",
                         muckle_quantity_text(MUCKLE_DURATION, limit).text);
    return true;
}

bool muckle_timing_check(struct muckle_channel *channel)
{
    if (!muckle_channel_alive(channel))
        return false;
    bool acted = (channel->stages > 0 && check_key_age(channel)) ||
                 (muckle_channel_in_stage(channel) ? check_stage(channel) : check_rekey(channel));
    if (acted)
        muckle_stage_observe(channel);
    return acted;
}
