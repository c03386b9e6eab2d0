/* Which connection keys a peer's outputs, and when to make a new one. */
#include "engine/link/link.h"

#include <stdlib.h>
#include <time.h>

#include "engine/channel/qkd_network.h"
#include "engine/channel/report.h"
#include "util/log.h"

#define UNANSWERED_MS 500
#define SLOW_DIAL_MS 3000

static uint64_t retry_time(const struct muckle_link *link, struct muckle_backoff *backoff)
{
    return muckle_node_now(link->remote->node) + muckle_backoff_next(backoff, true, link->remote->settings->rekey);
}

static void fail(struct muckle_link *link, const char *what, const muckle_error *err)
{
    link->rekeyed = false;
    muckle_error_save(&link->why, err);
    link->failures++;
    muckle_log("%s: %s: %s", link->remote->name, what, err->text);
    if (err->code != MUCKLE_ERR_BUSY)
        muckle_networks_refresh(link->remote, MUCKLE_STOCK_EVERY_MS);
}

static void forget_apart(struct muckle_link *link)
{
    free(link->apart);
    link->apart = NULL;
}

static void withdraw(struct muckle_link *link)
{
    link->remote->has_parent = false;
    muckle_kept_stage_clear(&link->replaced);
    muckle_keyring_withdraw(link->keyring);
}

void muckle_link_revoke_keys(struct muckle_link *link)
{
    muckle_kept_stage_clear(&link->kept);
    muckle_supply_revoke(&link->supply);
    withdraw(link);
}

void muckle_link_keep_stage(struct muckle_link *link)
{
    const muckle_conn *conn = link->channel->conn;

    if (link->kept.peer_name[0] != '\0' && !muckle_kept_stage_is_like(&link->kept, conn)) {
        /* We remember two, so the keys of a third could not be judged. */
        if (link->replaced.peer_name[0] != '\0' && !muckle_kept_stage_is_like(&link->replaced, conn))
            withdraw(link);
        muckle_kept_stage_clear(&link->replaced);
        link->replaced = link->kept;
        link->kept = (struct muckle_kept_stage){ 0 };
    }
    muckle_kept_stage_take(&link->kept, conn);
    snprintf(link->kind, sizeof link->kind, "%s", muckle_stage_kind(muckle_conn_stage(conn), link->remote->settings));
}

/* An output that has failed to take the newest key may hold one from a certificate or PSK that has been replaced. */
static void check_replaced_stage(struct muckle_link *link)
{
    muckle_error err;

    if (link->replaced.peer_name[0] == '\0' ||
        muckle_kept_stage_check(&link->replaced, link->remote->node->setup->config, time(NULL), &err) == MUCKLE_OK)
        return;
    muckle_log("%s: withdrawing its keys, since an output may hold an older one that is not allowed: %s",
               link->remote->name, err.text);
    withdraw(link);
}

/* With no connection to check, the stage that the keys came from is judged by the new configuration. */
static void check_kept_stage(struct muckle_link *link)
{
    struct muckle_remote *remote = link->remote;
    muckle_error err;

    link->unchecked = false;
    if (link->kept.peer_name[0] == '\0' ||
        muckle_kept_stage_check(&link->kept, remote->node->setup->config, time(NULL), &err) == MUCKLE_OK) {
        check_replaced_stage(link);
        return;
    }
    if (remote->settings != NULL)
        muckle_log("%s: withdrawing its keys, which the new configuration does not allow: %s", remote->name, err.text);
    muckle_link_revoke_keys(link);
}

static void settled(struct muckle_link *link)
{
    struct muckle_channel *channel = link->channel;

    if (link->talk.failure.code != MUCKLE_OK) {
        muckle_error err;
        muckle_error_restore(&err, &link->talk.failure);
        fail(link, "rekey failed", &err);
        check_replaced_stage(link);
        if (!link->talk.will_ask && !link->talk.peer_will_ask && (channel->initiator || link->talk.failed_late))
            muckle_channel_rekey_by(channel, retry_time(link, &link->redial.backoff));
        return;
    }
    /* Links that begin or recover together would otherwise rekey together for ever. */
    if (!link->rekeyed)
        link->jitter = muckle_node_is_hub(channel->node) ? muckle_jitter_for(channel->node->jitters++) : 0;
    channel->jitter = muckle_jitter_take(&link->jitter);
    link->rekeyed = true;
    muckle_kept_stage_clear(&link->replaced);
    forget_apart(link);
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
    muckle_channel_rekey_by(link->channel, retry_time(link, &link->asks));
}

static void look_for_twin(struct muckle_link *link)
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
    look_for_twin(link);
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

    /* A rekey that is under way replaces the keys as soon as a withdrawal would. Its failure checks the rest. */
    if (channel == link->channel && link->talk.phase == MUCKLE_LINK_SETTLED) {
        link->unchecked = false;
        check_replaced_stage(link);
    }
}

static void end_dial(struct muckle_link *link)
{
    link->dialing = NULL;
    muckle_gate_leave(&link->pass);
}

/* An end that has replaced its keys is refused once, and then shows its old card. */
static bool other_card_may_do(const struct muckle_remote *remote, const muckle_error *err)
{
    return err->from_peer ? muckle_cards_fell_back(remote)
                          : err->code == MUCKLE_ERR_UNTRUSTED && remote->settings->cards.count > 0;
}

static void ended(void *user, struct muckle_channel *channel, const muckle_error *err)
{
    static const muckle_error closed = { MUCKLE_ERR_BUSY, .text = "the peer is stopping, or starting the link anew" };
    static const muckle_error ousted = {
        MUCKLE_ERR_SUPERSEDED,
        .text = "superseded again: the peer keeps another link in our name, as from a duplicate of this node; its "
                "log has both addresses",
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
            check_kept_stage(link);
        muckle_link_talk_clear(link);
        link->twin = (struct muckle_twin){ 0 };
        link->channel = NULL;
        if (muckle_channel_pause(channel) > link->redial.backoff.last_costly)
            link->redial.backoff.last_costly = muckle_channel_pause(channel);
    } else {
        end_dial(link);
    }
    if (link->channel != NULL || link->stopped || link->remote->settings == NULL)
        return;
    /* The peer has chosen the connection of ours that is about to succeed. */
    if (link->dialing != NULL && err->code == MUCKLE_ERR_SUPERSEDED)
        return;
    /* Two nodes of one name would oust each other for ever, each time after a success. */
    if (err->code == MUCKLE_ERR_SUPERSEDED && link->ousted.last_costly != 0)
        err = &ousted;
    fail(link, was_link ? "link lost" : "no link", err);
    uint64_t now = muckle_node_now(channel->node), rekey = link->remote->settings->rekey;
    if (err->code == MUCKLE_ERR_SUPERSEDED)
        link->redial.at = retry_time(link, &link->ousted);
    else if (costly)
        muckle_redial_spent(&link->redial, other_card_may_do(link->remote, err) ? MUCKLE_OK : err->code, now, rekey);
    else
        muckle_redial_failed(&link->redial, err->code, now, was_link ? 0 : now - link->dialed_at + 1, rekey);
    muckle_alarm_ring(link->alarm);
}

static const struct muckle_channel_user link_callbacks = {
    .pump = pump,
    .accepted = accepted,
    .stage_failed = stage_failed,
    .reconfigured = reconfigured,
    .ended = ended,
};

static void dismiss(struct muckle_channel *channel)
{
    muckle_channel_attach(channel, NULL, NULL);
    muckle_channel_abort(channel, MUCKLE_ERR_SUPERSEDED, "the two nodes keep another link in place of this one");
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
    if (!takes_stage(channel))
        return;
    if (channel == link->dialing || link->dialing == NULL)
        end_dial(link);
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
        end_dial(link);
    }
    muckle_link_talk_clear(link);
    link->channel = channel;
    if (link->unchecked)
        check_kept_stage(link);
    channel->use = MUCKLE_FOR_LINK;
    muckle_channel_attach(channel, &link_callbacks, link);
    muckle_link_talk_begin(link);
}

static void dial(struct muckle_link *link)
{
    muckle_error err;

    link->dialing = muckle_channel_dial(link->remote, &link->remote->settings->addresses, MUCKLE_LINK_PURPOSE, &err);
    if (link->dialing == NULL) {
        end_dial(link);
        fail(link, "no link", &err);
        muckle_redial_failed(&link->redial, err.code, muckle_node_now(link->remote->node), 0,
                             link->remote->settings->rekey);
        muckle_alarm_by(link->alarm, link->redial.at);
        return;
    }
    link->dialed_at = muckle_node_now(link->remote->node);
    link->dialing->use = MUCKLE_FOR_LINK;
    muckle_channel_attach(link->dialing, &link_callbacks, link);
}

/* Peers that are down or slow must not keep the others waiting. */
static bool dial_has_had_its_time(struct muckle_link *link)
{
    return muckle_alarm_due(link->alarm, link->dialed_at + UNANSWERED_MS) &&
           (!muckle_channel_connected(link->dialing) || muckle_alarm_due(link->alarm, link->dialed_at + SLOW_DIAL_MS));
}

static void run(void *owner)
{
    struct muckle_link *link = owner;
    const struct muckle_peer_settings *peer = link->remote->settings;
    bool dials = link->channel == NULL && !link->stopped && peer != NULL && peer->addresses.count > 0;

    if (link->channel != NULL)
        muckle_alarm_ring(link->channel->alarm);
    if (link->dialing == NULL && dials && muckle_alarm_due(link->alarm, link->redial.at) &&
        muckle_gate_enter(&link->remote->node->dialing, &link->pass, false))
        dial(link);
    if (link->dialing != NULL ? dial_has_had_its_time(link) : !dials)
        muckle_gate_leave(&link->pass);
}

void muckle_link_hear_of(struct muckle_link *link, const muckle_error *err, bool verified)
{
    const struct muckle_peer_settings *peer = link->remote->settings;

    if (link->channel != NULL || peer == NULL)
        return;
    muckle_redial_peer_failed(&link->redial, muckle_node_now(link->remote->node), peer->rekey);
    /* Our own connections may not reach a peer that has moved to a new machine, and must not hide what its connections
     * show. */
    if (verified) {
        forget_apart(link);
        link->apart = strdup(err->text);
        link->apart_until = muckle_node_now(link->remote->node) + 2 * peer->rekey + MUCKLE_RETRY_FREE_MAX_MS;
    }
    if (peer->addresses.count == 0) {
        muckle_error why;
        muckle_error_set(&why, err->code, "a handshake in its name failed: %s", err->text);
        muckle_error_save(&link->why, &why);
    }
}

void muckle_link_start_over(struct muckle_link *link)
{
    link->redial = (struct muckle_redial){ 0 };
    link->ousted = (struct muckle_backoff){ 0 };
    forget_apart(link);
    if (link->channel != NULL && muckle_channel_pause(link->channel) > 0) {
        muckle_channel_end_pause(link->channel);
        muckle_channel_rekey_by(link->channel, 0);
    }
    muckle_alarm_ring(link->alarm);
}

/* Each try may cost a QKD key, and every `peer add` reloads. So only a change that could repair the link ends a pause.
 */
static void retry_if_changed(struct muckle_link *link)
{
    const struct muckle_node *node = link->remote->node;

    if (link->rekeyed)
        return;
    if (muckle_setup_changes_peer(muckle_node_former_setup(node), node->setup, link->remote->name))
        muckle_link_start_over(link);
    else if (node->setup->node_changed && muckle_is_about_credentials(link->why.code))
        link->redial.at = 0;
}

void muckle_link_reconfigure(struct muckle_link *link)
{
    bool removed = link->remote->settings == NULL, changed = muckle_keyring_has_changed(link->keyring);

    if (removed && changed)
        muckle_log("%s: removed; withdrawing its keys", link->remote->name);
    if (removed) {
        link->rekeyed = false;
        muckle_saved_error_clear(&link->why);
        muckle_store_unload(link->remote->store);
    }
    if (changed)
        withdraw(link);
    if (changed && link->channel != NULL)
        muckle_channel_abort(link->channel, MUCKLE_ERR_BUSY, "the outputs have changed, and need a new stage");
    link->unchecked = true;
    if (link->channel != NULL)
        muckle_channel_defer_check(link->channel);
    if (removed)
        muckle_link_recheck(link);
    else
        retry_if_changed(link);
    muckle_alarm_ring(link->alarm);
}

void muckle_link_recheck(struct muckle_link *link)
{
    if (link->channel != NULL)
        muckle_channel_check_now(link->channel);
    else if (link->unchecked)
        check_kept_stage(link);
}

void muckle_link_stop(struct muckle_link *link)
{
    link->stopped = true;
}

muckle_result muckle_link_health(const struct muckle_link *link, muckle_error *err)
{
    const struct muckle_link_talk *talk = &link->talk;
    uint64_t now = muckle_node_now(link->remote->node);

    MUCKLE_TRY(muckle_twin_check(&link->twin, link->remote->name, now, err));
    if (!link->rekeyed && link->apart != NULL && now < link->apart_until)
        return muckle_fail(err, MUCKLE_ERR_CONTINUITY, "%s", link->apart);
    if (!link->rekeyed && (link->why.code == MUCKLE_OK || link->why.from_peer))
        MUCKLE_TRY(muckle_link_bridge_health(&link->bridge, err));
    if (!link->rekeyed && link->why.code != MUCKLE_OK)
        return muckle_fail(err, link->why.code, "%s", muckle_saved_text(&link->why));
    if (!link->rekeyed)
        return muckle_fail(err, MUCKLE_ERR_BUSY, "no stage yet");
    MUCKLE_TRY(muckle_keyring_health(link->keyring, err));
    if (muckle_link_talk_is_silent(link))
        return muckle_fail(err, MUCKLE_ERR_TIMEOUT, "the peer does not answer");
    if (talk->peer_lapsed)
        return muckle_fail(err, MUCKLE_ERR_REFUSED, "an output at the peer lacks the key; see its status");
    /* While an output activates a key, the one before stays in use, and the keeper reports any trouble. */
    if (talk->phase != MUCKLE_LINK_SETTLED && talk->phase != MUCKLE_LINK_ACTIVATING &&
        now >= talk->accepted_at + MUCKLE_READ_EVERY_MS + MUCKLE_READ_PATIENCE_MS)
        return muckle_fail(err, MUCKLE_ERR_BUSY, "an output %s is slow to take the new key",
                           talk->phase == MUCKLE_LINK_REPORTED ? "at the peer" : "here");
    return MUCKLE_OK;
}

muckle_result muckle_link_make(struct muckle_remote *remote, struct muckle_keeper_client *keeper, muckle_error *err)
{
    if (remote->keying != NULL)
        return MUCKLE_OK;
    struct muckle_link *link = remote->keying = calloc(1, sizeof *link);
    if (link == NULL || (link->alarm = muckle_alarm_new(remote->node->loop, run, link)) == NULL ||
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
    forget_apart(remote->keying);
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
