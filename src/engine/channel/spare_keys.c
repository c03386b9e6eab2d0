#include "engine/channel/spare_keys.h"

#include "crypto/buffer.h"

/* It exists only while it holds a key. */
struct muckle_spare_keys {
    struct muckle_alarm *alarm;
    struct muckle_drawn_key keys[MUCKLE_NETWORKS_MAX];
};

static uint64_t end_of(const struct muckle_remote *remote, const struct muckle_drawn_key *drawn)
{
    return muckle_remote_is_removed(remote) ? 0 : drawn->drawn_at + remote->settings->rekey;
}

void muckle_spare_keys_wipe(struct muckle_remote *remote)
{
    if (remote->spare_keys != NULL)
        muckle_alarm_free(remote->spare_keys->alarm);
    muckle_release(remote->spare_keys, sizeof *remote->spare_keys);
    remote->spare_keys = NULL;
}

static void expire(void *owner)
{
    struct muckle_remote *remote = owner;
    struct muckle_spare_keys *spare = remote->spare_keys;
    bool any_left = false;

    for (struct muckle_drawn_key *drawn = spare->keys; drawn < spare->keys + MUCKLE_NETWORKS_MAX; drawn++) {
        if (drawn->network != NULL && muckle_alarm_due(spare->alarm, end_of(remote, drawn)))
            muckle_wipe(drawn, sizeof *drawn);
        any_left |= drawn->network != NULL;
    }
    if (!any_left)
        muckle_spare_keys_wipe(remote);
}

static struct muckle_drawn_key *find(const struct muckle_remote *remote, const struct muckle_network_state *network)
{
    for (size_t i = 0; remote->spare_keys != NULL && i < MUCKLE_NETWORKS_MAX; i++)
        if (remote->spare_keys->keys[i].network == network)
            return &remote->spare_keys->keys[i];
    return NULL;
}

bool muckle_spare_key_keep(struct muckle_remote *remote, const struct muckle_drawn_key *drawn)
{
    if (muckle_node_now(remote->node) >= end_of(remote, drawn))
        return false;
    if (remote->spare_keys == NULL && (remote->spare_keys = muckle_alloc(sizeof *remote->spare_keys)) != NULL &&
        (remote->spare_keys->alarm = muckle_alarm_new(remote->node->loop, expire, remote)) == NULL)
        muckle_spare_keys_wipe(remote);
    struct muckle_drawn_key *place = find(remote, NULL);
    if (place == NULL || remote->spare_keys == NULL)
        return false;
    *place = *drawn;
    muckle_alarm_by(remote->spare_keys->alarm, end_of(remote, drawn));
    return true;
}

bool muckle_spare_key_take(struct muckle_remote *remote, const struct muckle_network_state *network,
                           struct muckle_drawn_key *drawn)
{
    struct muckle_drawn_key *kept = network != NULL ? find(remote, network) : NULL;

    if (kept == NULL || muckle_node_now(remote->node) >= end_of(remote, kept))
        return false;
    *drawn = *kept;
    muckle_wipe(kept, sizeof *kept);
    expire(remote);
    return true;
}
