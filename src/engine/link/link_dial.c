/* When a link dials its peer. */
#include "engine/link/link_parts.h"

#define UNANSWERED_MS 500
#define SLOW_DIAL_MS 3000

void muckle_link_end_dial(struct muckle_link *link)
{
    link->dialing = NULL;
    muckle_gate_leave(&link->pass);
}

static void dial(struct muckle_link *link)
{
    muckle_error err;

    link->dialing = muckle_channel_dial(link->remote, &link->remote->settings->addresses, MUCKLE_LINK_PURPOSE, &err);
    if (link->dialing == NULL) {
        muckle_link_end_dial(link);
        muckle_link_fail(link, "no link", &err);
        muckle_redial_failed(&link->redial, err.code, muckle_node_now(link->remote->node), 0,
                             link->remote->settings->rekey);
        muckle_alarm_by(link->alarm, link->redial.at);
        return;
    }
    link->dialed_at = muckle_node_now(link->remote->node);
    link->dialing->use = MUCKLE_FOR_LINK;
    muckle_channel_attach(link->dialing, &muckle_link_callbacks, link);
}

/* Peers that are down or slow must not keep the others waiting. */
static bool dial_has_had_its_time(struct muckle_link *link)
{
    return muckle_alarm_due(link->alarm, link->dialed_at + UNANSWERED_MS) &&
           (!muckle_channel_connected(link->dialing) || muckle_alarm_due(link->alarm, link->dialed_at + SLOW_DIAL_MS));
}

void muckle_link_run(void *owner)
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

/* An end that has replaced its keys is refused once, and then shows its old card. */
static bool other_card_may_do(const struct muckle_remote *remote, const muckle_error *err)
{
    return err->from_peer ? muckle_cards_fell_back(remote)
                          : err->code == MUCKLE_ERR_UNTRUSTED && remote->settings->cards.count > 0;
}

void muckle_link_redial(struct muckle_link *link, const muckle_error *err, bool was_link, bool costly)
{
    uint64_t now = muckle_node_now(link->remote->node), rekey = link->remote->settings->rekey;

    if (err->code == MUCKLE_ERR_SUPERSEDED)
        link->redial.at = muckle_link_retry_time(link, &link->ousted);
    else if (costly)
        muckle_redial_spent(&link->redial, other_card_may_do(link->remote, err) ? MUCKLE_OK : err->code, now, rekey);
    else
        muckle_redial_failed(&link->redial, err->code, now, was_link ? 0 : now - link->dialed_at + 1, rekey);
    muckle_alarm_ring(link->alarm);
}

void muckle_link_start_over(struct muckle_link *link)
{
    link->redial = (struct muckle_redial){ 0 };
    link->ousted = (struct muckle_backoff){ 0 };
    muckle_link_forget_apart(link);
    if (link->channel != NULL && muckle_channel_pause(link->channel) > 0) {
        muckle_channel_end_pause(link->channel);
        muckle_channel_rekey_by(link->channel, 0);
    }
    muckle_alarm_ring(link->alarm);
}

void muckle_link_stop(struct muckle_link *link)
{
    link->stopped = true;
}
