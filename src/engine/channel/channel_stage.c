/* Answers what a stage needs: its turn, the state, QKD keys, public-key work and a save. */
#include "engine/channel/channel_parts.h"

#include <time.h>

#include "protocol/brief_work.h"
#include "util/log.h"

#define BUSY_RETRY_MS 10

bool muckle_channel_in_stage(const struct muckle_channel *channel)
{
    return channel->stage->phase != MUCKLE_STAGE_NONE;
}

void muckle_stage_end(struct muckle_channel *channel)
{
    muckle_qkd_end(channel);
    muckle_window_leave(channel);
    muckle_ask_clear(&channel->stage->ask);
    muckle_gate_leave(&channel->stage->pass);
    if (channel->stage->phase >= MUCKLE_STAGE_LOADING)
        muckle_store_release(channel->remote->store);
    channel->stage->phase = MUCKLE_STAGE_NONE;
}

void muckle_stage_failed(struct muckle_channel *channel, const muckle_error *err)
{
    if (channel->remote == NULL)
        return;
    muckle_cards_failed(channel->remote, channel->stage->shown, err);
    muckle_qkd_failed(channel, err);
}

/* A hub reads it anew for each stage. Not after a failure, or any stranger could keep the disk busy. */
static void unload_state(const struct muckle_channel *channel)
{
    if (muckle_node_is_hub(channel->node) && !channel->remote->resumes)
        muckle_store_unload(channel->remote->store);
}

static void accepted(struct muckle_channel *channel, const muckle_stage *stage)
{
    bool first = channel->stages == 0;

    channel->stages = stage->number;
    channel->remote->resumes |= strcmp(muckle_conn_purpose(channel->conn), MUCKLE_FORWARD_PURPOSE) == 0;
    muckle_qkd_accepted(channel, stage);
    if (stage->afresh)
        muckle_log("%s: no state in common, so the state starts afresh", channel->remote->name);
    muckle_cards_accepted(channel->remote, channel->stage->shown, channel->conn);
    muckle_stage_end(channel);
    unload_state(channel);
    muckle_timing_stage_ended(channel, MUCKLE_OK);
    if (channel->life->callbacks->accepted != NULL)
        channel->life->callbacks->accepted(channel->life->user, channel, stage);
    if (first)
        muckle_path_worked(channel);
}

void muckle_stage_observe(struct muckle_channel *channel)
{
    const muckle_stage *stage = muckle_conn_stage(channel->conn);
    unsigned status = muckle_conn_status(channel->conn);
    muckle_error err;

    if (channel->life->verdict.code != MUCKLE_OK)
        return;
    channel->proven = status & MUCKLE_PROVEN;
    if (stage != NULL && stage->number != channel->stages)
        accepted(channel, stage);
    if (muckle_conn_take_stage_error(channel->conn, &err)) {
        muckle_stage_failed(channel, &err);
        muckle_stage_end(channel);
        muckle_timing_stage_ended(channel, err.code);
        if (channel->life->callbacks->stage_failed != NULL)
            channel->life->callbacks->stage_failed(channel->life->user, channel, &err);
    }
    bool busy = (status & MUCKLE_IN_STAGE) || muckle_channel_takes_receipt(channel);
    if (muckle_channel_in_stage(channel) && !busy && !(status & MUCKLE_FAILED)) {
        muckle_stage_end(channel);
        unload_state(channel);
    }
    if (!muckle_channel_in_stage(channel) && busy) {
        channel->stage->phase = MUCKLE_STAGE_BEGUN;
        channel->stage->spent_key = false;
        muckle_timing_stage_began(channel);
    }
}

/* True once the answer is a yes. A no ends the stage. */
static bool granted(struct muckle_channel *channel)
{
    struct muckle_ask *ask = &channel->stage->ask;
    bool yes = ask->answered && ask->err.code == MUCKLE_OK;

    if (ask->answered && !yes)
        muckle_conn_abort_stage(channel->conn, ask->err.code, ask->err.text);
    if (ask->answered)
        muckle_ask_clear(ask);
    return yes;
}

static bool has_parent(struct muckle_channel *channel)
{
    struct muckle_ask *ask = &channel->stage->ask;

    if (channel->stage->phase >= MUCKLE_STAGE_LOADING || channel->resume == MUCKLE_RESUME_NO ||
        channel->use != MUCKLE_FOR_FORWARD)
        return true;
    muckle_ask_clear(ask);
    if (!channel->remote->has_parent)
        muckle_list_append(&channel->remote->parent_asks, &ask->link);
    return channel->remote->has_parent;
}

static bool has_turn(struct muckle_channel *channel)
{
    if (channel->resume != MUCKLE_RESUME_WITHOUT_QKD)
        return muckle_gate_enter(&channel->remote->turn, &channel->stage->pass, channel->use == MUCKLE_FOR_LINK);
    return channel->stages > 0 || muckle_gate_enter(&channel->remote->opening, &channel->stage->pass, false);
}

static bool has_state(struct muckle_channel *channel)
{
    struct muckle_remote *remote = channel->remote;

    if (channel->stage->phase < MUCKLE_STAGE_LOADING) {
        channel->stage->phase = MUCKLE_STAGE_LOADING;
        muckle_store_hold(remote->store, remote->settings->continuity, &channel->stage->ask);
    }
    if (channel->stage->phase == MUCKLE_STAGE_LOADING && granted(channel))
        channel->stage->phase = MUCKLE_STAGE_LOADED;
    return channel->stage->phase == MUCKLE_STAGE_LOADED;
}

bool muckle_stage_ready(struct muckle_channel *channel)
{
    return has_parent(channel) && has_turn(channel) && has_state(channel);
}

static bool admit(struct muckle_channel *channel)
{
    const char *name = muckle_conn_peer_name(channel->conn), *purpose = muckle_conn_purpose(channel->conn);
    struct muckle_remote *remote = muckle_node_remote(channel->node, name);

    if (remote == NULL || muckle_remote_is_removed(remote)) {
        muckle_channel_abort(channel, MUCKLE_ERR_UNKNOWN_PEER, "'%s' is not among the peers", name);
        return false;
    }
    channel->remote = remote;
    muckle_list_append(&channel->remote->channels, &channel->life->peer_link);
    if (channel->life->callbacks->admits != NULL && channel->life->callbacks->admits(channel->life->user, purpose))
        return true;
    muckle_channel_abort(channel, MUCKLE_ERR_REFUSED,
                         "refused a connection for '%s': 'muckle connect' talks to 'muckle listen', and a daemon to a "
                         "daemon",
                         purpose[0] != '\0' ? purpose : "muckle listen");
    return false;
}

static bool choose_card(struct muckle_channel *channel)
{
    muckle_config *config = muckle_cards_choose(&channel->stage->shown, channel->node->setup, channel->remote);

    return channel->stage->shown.card == 0 || muckle_conn_set_config(channel->conn, config, time(NULL)) == MUCKLE_OK;
}

static bool give_state_to_initiator(struct muckle_channel *channel)
{
    struct muckle_remote *remote = channel->remote;
    bool resumes = channel->resume != MUCKLE_RESUME_NO;
    muckle_error err;

    muckle_conn_resume(channel->conn, channel->resume,
                       resumes && channel->use == MUCKLE_FOR_FORWARD ? remote->parent : NULL);
    muckle_result result = muckle_conn_set_state(channel->conn, muckle_store_state(remote->store), time(NULL), &err);
    if (result == MUCKLE_ERR_BUSY) {
        muckle_alarm_by(channel->alarm, muckle_node_now(channel->node) + BUSY_RETRY_MS);
        return false;
    }
    if (result == MUCKLE_ERR_RESUMPTION && channel->use == MUCKLE_FOR_FORWARD)
        muckle_conn_abort_stage(channel->conn, result, err.text);
    else if (result == MUCKLE_ERR_RESUMPTION)
        channel->resume = MUCKLE_RESUME_NO;
    else if (result == MUCKLE_ERR_USAGE)
        muckle_channel_abort(
            channel, MUCKLE_ERR_INTERNAL,
            "internal error: the handshake did not accept the saved state at this step; please report this bug");
    return true;
}

static bool serve_state(struct muckle_channel *channel)
{
    /* Forwards resume from the link's stage, which their own full stages must not push out. */
    muckle_conn_set_resumable(channel->conn, strcmp(muckle_conn_purpose(channel->conn), MUCKLE_FORWARD_PURPOSE) != 0);
    if (channel->initiator)
        return muckle_stage_ready(channel) && choose_card(channel) && give_state_to_initiator(channel);
    if ((channel->remote == NULL && !admit(channel)) || !has_state(channel) || !choose_card(channel))
        return false;
    if (muckle_conn_set_state(channel->conn, muckle_store_state(channel->remote->store), time(NULL), NULL) ==
        MUCKLE_ERR_USAGE)
        muckle_channel_abort(
            channel, MUCKLE_ERR_INTERNAL,
            "internal error: the handshake did not accept the saved state at this step; please report this bug");
    return true;
}

static bool serve_save(struct muckle_channel *channel)
{
    if (!muckle_ask_made(&channel->stage->ask))
        muckle_store_save(channel->remote->store, &channel->stage->ask);
    if (!channel->stage->ask.answered)
        return false;
    if (granted(channel))
        muckle_conn_saved(channel->conn);
    return true;
}

static void work(void *owner)
{
    muckle_conn_work(((struct muckle_channel *)owner)->conn, time(NULL));
}

/* Waking a thread and then the loop costs about as much as brief work. Past the loop's share, other cores help. */
static bool work_on_loop(struct muckle_channel *channel)
{
    struct muckle_share *share = &channel->node->brief_work;
    uint64_t began = uv_hrtime() / 1000;

    if (!muckle_conn_work_is_brief(channel->conn) || !muckle_share_is_left(share, began))
        return false;
    work(channel);
    muckle_share_use(share, began, uv_hrtime() / 1000);
    return true;
}

bool muckle_stage_serve(struct muckle_channel *channel)
{
    switch (muckle_conn_need(channel->conn)) {
    case MUCKLE_NEED_STATE:
        /* A refusal of the state has ended the stage, which is news too. */
        return serve_state(channel) || muckle_conn_need(channel->conn) != MUCKLE_NEED_STATE;
    case MUCKLE_NEED_QKD_KEY:
        return muckle_window_admits(channel) && muckle_qkd_serve(channel);
    case MUCKLE_NEED_SAVE:
        return serve_save(channel);
    case MUCKLE_NEED_WORK:
        return work_on_loop(channel);
    default:
        return false;
    }
}

void muckle_stage_work(struct muckle_channel *channel)
{
    if (channel->use == MUCKLE_FOR_LINK && channel->stages == 0 && channel->timing->admitted_at == 0 &&
        muckle_conn_qkd_key_spent(channel->conn, 0)) {
        muckle_timing_leave_time(channel);
    }
    channel->stage->job = (struct muckle_job){
        .work = work, .done = muckle_channel_run, .owner = channel, .urgent = channel->use == MUCKLE_FOR_LINK
    };
    muckle_job_start(channel->node->crypto, &channel->stage->job,
                     !channel->initiator && !channel->proven && channel->stages == 0);
}
