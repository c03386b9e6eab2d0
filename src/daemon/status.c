#include "daemon/status.h"

#include "base/text.h"
#include "channel/report.h"
#include "daemon/daemon.h"

static json_t *seconds(uint64_t ms)
{
    return json_real((double)ms / 1000);
}

static json_t *sources_of(const struct muckle_key_facts *key)
{
    json_t *names = json_array();

    for (size_t i = 0; key != NULL && i < MUCKLE_KEY_SOURCE_COUNT; i++)
        if (key->sources & muckle_key_sources[i].bit)
            json_array_append_new(names, json_string(muckle_key_sources[i].name));
    return names;
}

static bool is_up(const struct muckle_link *link)
{
    return link->up && muckle_keyring_installed(link->keyring) != NULL;
}

static const char *reason_of(const struct muckle_link *link)
{
    if (is_up(link))
        return NULL;
    return link->up ? "the key was withdrawn" : link->why.text;
}

static json_t *peer_status(const struct muckle_remote *remote)
{
    const struct muckle_link *link = remote->keying;
    const struct muckle_key_facts *key = muckle_keyring_installed(link->keyring);
    const char *role = link->channel == NULL ? NULL : link->channel->initiator ? "initiator" : "responder";
    uint64_t now = muckle_node_now(remote->node);
    char id[2 * MUCKLE_STAGE_ID_LEN + 1];

    if (key != NULL)
        muckle_hex(id, MUCKLE_ARRAY(key->id));
    /* clang-format off */
    return json_pack("{ss ss ss? ss? sI sI so? so ss? ss? ss? so so? so? so?}",
        "name", remote->name,
        "state", is_up(link) ? "up" : "down",
        "reason", reason_of(link),
        "role", role,
        "stages", (json_int_t)link->stages,
        "failures", (json_int_t)link->failures,
        "key_age", key != NULL ? seconds(now - key->time) : NULL,
        "max_key_age", seconds(remote->settings->max_key_age),
        "stage_id", key != NULL ? id : NULL,
        "mode", key != NULL ? key->mode : NULL,
        "kem", key != NULL ? key->kem : NULL,
        "sources", sources_of(key),
        "certificate_expires", key != NULL && key->peer_not_after != 0 ? json_integer(key->peer_not_after) : NULL,
        "kme_stock", link->stock.known ? json_integer(link->stock.keys) : NULL,
        "kme_stock_age", link->stock.known ? seconds(now - link->stock.asked_at) : NULL);
    /* clang-format on */
}

json_t *muckle_status_of(const struct muckle_daemon *daemon)
{
    const struct muckle_node *node = daemon->node;
    const muckle_error *reload = &daemon->reload.failure;
    json_t *peers = json_array();
    bool healthy = true;

    for (size_t i = 0; i < node->setup->settings->peer_count; i++) {
        healthy &= is_up(node->remotes[i]->keying);
        if (json_array_append_new(peers, peer_status(node->remotes[i])) != 0) {
            json_decref(peers);
            return NULL;
        }
    }
    /* clang-format off */
    return json_pack("{si ss sb ss? so s{sI sI sI} s{sI sI sI}}",
        "version", 1,
        "name", node->folder.own_name,
        "healthy", healthy,
        "reload_error", reload->code != MUCKLE_OK ? reload->text : NULL,
        "peers", peers,
        "forwarded",
            "open", (json_int_t)daemon->tunnels.open,
            "total", (json_int_t)daemon->tunnels.opened,
            "failures", (json_int_t)daemon->tunnels.failed,
        "strangers",
            "open", (json_int_t)muckle_listener_strangers(daemon->listener),
            "failures", (json_int_t)muckle_listener_failures(daemon->listener),
            "kme_requests", (json_int_t)muckle_broker_stranger_fetches(node->broker));
    /* clang-format on */
}
