/* Whether a link is up, and why not. */
#include "engine/link/link_parts.h"

#include <stdlib.h>

#include "engine/channel/qkd_network.h"
#include "util/log.h"

void muckle_link_fail(struct muckle_link *link, const char *what, const muckle_error *err)
{
    link->rekeyed = false;
    muckle_error_save(&link->why, err);
    link->failures++;
    muckle_log("%s: %s: %s", link->remote->name, what, err->text);
    if (err->code != MUCKLE_ERR_BUSY)
        muckle_networks_refresh(link->remote, MUCKLE_STOCK_EVERY_MS);
}

void muckle_link_forget_apart(struct muckle_link *link)
{
    free(link->apart);
    link->apart = NULL;
}

void muckle_link_hear_of(struct muckle_link *link, const muckle_error *err, bool verified)
{
    const struct muckle_peer_settings *peer = link->remote->settings;

    if (link->channel != NULL || peer == NULL)
        return;
    muckle_redial_peer_failed(&link->redial, muckle_node_now(link->remote->node), peer->rekey);
    /* Our dials may not reach a peer that has moved to a new machine, and must not hide what its own show. */
    if (verified) {
        muckle_link_forget_apart(link);
        link->apart = strdup(err->text);
        link->apart_until = muckle_node_now(link->remote->node) + 2 * peer->rekey + MUCKLE_RETRY_FREE_MAX_MS;
    }
    if (peer->addresses.count == 0) {
        muckle_error why;
        muckle_error_set(&why, err->code, "a handshake in its name failed: %s", err->text);
        muckle_error_save(&link->why, &why);
    }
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
