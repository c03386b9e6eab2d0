/* What a link's keys rest on, and whether a new configuration still allows them. */
#include "engine/link/link_parts.h"

#include <time.h>

#include "engine/channel/report.h"
#include "util/log.h"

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
void muckle_link_check_replaced_stage(struct muckle_link *link)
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
void muckle_link_check_kept_stage(struct muckle_link *link)
{
    struct muckle_remote *remote = link->remote;
    muckle_error err;

    link->unchecked = false;
    if (link->kept.peer_name[0] == '\0' ||
        muckle_kept_stage_check(&link->kept, remote->node->setup->config, time(NULL), &err) == MUCKLE_OK) {
        muckle_link_check_replaced_stage(link);
        return;
    }
    if (remote->settings != NULL)
        muckle_log("%s: withdrawing its keys, which the new configuration does not allow: %s", remote->name, err.text);
    muckle_link_revoke_keys(link);
}

/* Each try may cost a QKD key, and every `peer add` reloads. So only a change that could help ends a pause. */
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

/* A stage from a single network keeps no name to judge it by. A new name or a new URL alone is the same network. */
static bool has_another_network(const struct muckle_remote *remote)
{
    const struct muckle_peer_settings *is = remote->settings,
                                      *was = muckle_settings_peer(muckle_node_former_setup(remote->node)->settings,
                                                                  remote->name);

    if (was == NULL || is == NULL || was->network_count != 1 || is->network_count != 1)
        return false;
    return strcmp(was->networks->kme->head.name, is->networks->kme->head.name) != 0 &&
           strcmp(was->networks->kme->url, is->networks->kme->url) != 0;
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
    if ((link->kept.sources & MUCKLE_SOURCE_QKD) && has_another_network(link->remote)) {
        muckle_log("%s: withdrawing its keys, which are from a QKD network that it does not use any more",
                   link->remote->name);
        muckle_kept_stage_clear(&link->kept);
        withdraw(link);
        if (link->channel != NULL)
            muckle_channel_abort(link->channel, MUCKLE_ERR_BUSY, "the QKD network has changed, and needs a new stage");
    }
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
        muckle_link_check_kept_stage(link);
}
