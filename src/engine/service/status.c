#include "engine/service/order.h"

#include "base/text.h"
#include "engine/channel/report.h"

/* A pad has a key from every network, and a stage under `preferred` may not. */
const char *muckle_supply_qkd_kind(const struct muckle_supply *supply)
{
    const struct muckle_peer_settings *peer = supply->peer;
    const char *kind = NULL;

    if (peer == NULL || supply->bases == NULL || muckle_supply_kind(supply) == MUCKLE_KEYS_PADDED)
        return muckle_peer_kind(peer);
    for (const struct muckle_network_settings *n = peer->networks; n < peer->networks + peer->network_count; n++)
        if (muckle_network_set_has(&supply->bases->stage.standing.networks, n->kme->head.name) &&
            !muckle_same_text(kind, MUCKLE_KIND_QKD))
            kind = n->kme->kind;
    return kind != NULL ? kind : muckle_peer_kind(peer);
}

json_t *muckle_supply_source_names(const struct muckle_supply *supply)
{
    json_t *names = json_array();

    for (size_t i = 0; i < MUCKLE_KEY_SOURCE_COUNT; i++)
        if (muckle_supply_sources(supply) & muckle_key_sources[i].bit)
            json_array_append_new(names, json_string(muckle_key_source_name(i, muckle_supply_qkd_kind(supply))));
    return names;
}

const char *muckle_supply_kind_name(const struct muckle_supply *supply)
{
    const char *const names[] = {
        [MUCKLE_KEYS_PADDED] = muckle_peer_kind(supply->peer), [MUCKLE_KEYS_DERIVED] = "derived"
    };

    return names[muckle_supply_kind(supply)];
}

static json_t *own_status(const struct muckle_sae *sae)
{
    return json_pack("{ss sI sI sI sI}", "name", sae->id, "drawn", (json_int_t)sae->drawn, "fetched",
                     (json_int_t)sae->fetched, "refused", (json_int_t)sae->refused, "waiting",
                     (json_int_t)sae->party.as_slave);
}

static json_t *far_status(const struct muckle_sae *sae)
{
    const struct muckle_supply *supply = sae->supply;
    muckle_error why;
    bool ready = muckle_sae_readiness(sae, &why) == MUCKLE_OK;
    uint64_t limit = muckle_supply_limit(supply);

    /* clang-format off */
    return json_pack("{ss ss sb ss? ss? so so? sI}",
        "name", sae->id,
        "peer", supply->name,
        "ready", ready,
        "reason", ready ? NULL : why.text,
        "kind", muckle_supply_kind_name(supply),
        "sources", muckle_supply_source_names(supply),
        "keys_per_stage", limit != 0 ? json_integer((json_int_t)limit) : NULL,
        "waiting", (json_int_t)sae->party.as_master);
    /* clang-format on */
}

json_t *muckle_service_status(const struct muckle_service *service)
{
    if (service->plan.tls == NULL)
        return NULL;
    json_t *own = json_array(), *far = json_array();
    for (size_t i = 0; i < service->plan.sae_count; i++) {
        const struct muckle_sae *sae = service->plan.saes[i];
        json_array_append_new(sae->supply != NULL ? far : own, sae->supply != NULL ? far_status(sae) : own_status(sae));
    }
    /* clang-format off */
    return json_pack("{sI sI sI sI sI sI sI so so}",
        "connections", (json_int_t)service->server.connections,
        "turned_away", (json_int_t)service->server.turned_away,
        "waiting", (json_int_t)service->waiting.count,
        "expired", (json_int_t)service->expired,
        "abandoned", (json_int_t)service->abandoned,
        "lost_replies", (json_int_t)service->lost_replies,
        "wasted_qkd_keys", (json_int_t)service->wasted,
        "saes", own,
        "far_saes", far);
    /* clang-format on */
}
