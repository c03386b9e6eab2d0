#include "config/bridges.h"

#include <inttypes.h>
#include <stdlib.h>

#include "base/text.h"
#include "config/settings.h"

#define REFUSE(record, setting, ...) muckle_ini_fail(&s->ini, &(record)->head, (setting), err, __VA_ARGS__)
#define AT(record, setting, call) MUCKLE_TRY(muckle_ini_at(&s->ini, &(record)->head, (setting), (call), err))

const struct muckle_ini_setting muckle_bridge_table[2] = {
    { MUCKLE_INI(struct muckle_bridge_settings, allow, TEXTS), .required = true, .max = MUCKLE_NODE_PEERS_MAX },
    { MUCKLE_INI(struct muckle_bridge_settings, keys_per_second, NUMBER), .min = 1, .max = MUCKLE_BRIDGE_RATE_MAX },
};
const struct muckle_bridge_settings muckle_bridge_defaults = { .keys_per_second = 100 };

static muckle_result parse_end(struct muckle_bridge_end *end, struct muckle_arena *arena, const char *text,
                               muckle_error *err)
{
    char *site = muckle_arena_text(arena, muckle_text(text));

    if (site == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    muckle_lower(site, muckle_text(text));
    char *at = strchr(site, '@');
    if (at != NULL)
        *at = '\0';
    *end = (struct muckle_bridge_end){ site, at != NULL ? at + 1 : site };
    if (!muckle_is_name(muckle_text(end->site), MUCKLE_NAME_MAX) ||
        !muckle_is_name(muckle_text(end->peer), MUCKLE_NAME_MAX))
        return muckle_fail(err, MUCKLE_ERR_CONFIG,
                           "'%.140s' is not a site; write its name, or SITE@PEER for one behind another bridge", text);
    return MUCKLE_OK;
}

muckle_result muckle_bridge_ends_parse(struct muckle_bridge_end ends[2], struct muckle_arena *arena,
                                       struct muckle_texts allow, muckle_error *err)
{
    if (allow.count != 2)
        return muckle_fail(err, MUCKLE_ERR_CONFIG,
                           "a bridge joins two sites, as in 'allow = north, south'; give each further pair a section "
                           "[bridge NAME] of its own");
    MUCKLE_TRY(parse_end(&ends[0], arena, allow.items[0], err));
    MUCKLE_TRY(parse_end(&ends[1], arena, allow.items[1], err));
    if (strcmp(ends[0].site, ends[1].site) == 0 || strcmp(ends[0].peer, ends[1].peer) == 0)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "both sites are at '%s'; a bridge must join two different peers",
                           strcmp(ends[0].site, ends[1].site) == 0 ? ends[0].site : ends[0].peer);
    if (strcmp(ends[0].site, ends[1].site) > 0) {
        struct muckle_bridge_end first = ends[0];
        ends[0] = ends[1];
        ends[1] = first;
    }
    return MUCKLE_OK;
}

static muckle_result check_neighbour(const struct muckle_peer_settings *peer, muckle_error *err)
{
    if (peer == NULL || (peer->qkd != MUCKLE_OFF && peer->via_name == NULL && peer->network_count == 1))
        return MUCKLE_OK;
    return muckle_fail(err, MUCKLE_ERR_CONFIG,
                       "a path over a bridge needs QKD keys from one network with '%s', but that peer has %s",
                       peer->head.name,
                       peer->qkd == MUCKLE_OFF  ? "qkd = off"
                       : peer->via_name != NULL ? "a 'via' of its own"
                                                : "several in its 'kme'");
}

/* The peer's keys are fetched as if the bridge had drawn them for a stage of its own. */
static muckle_result complete_via(struct muckle_settings *s, struct muckle_peer_settings *peer, muckle_error *err)
{
    const struct muckle_peer_settings *via = peer->via = muckle_settings_peer(s, peer->via_name);

    if (via == peer)
        return REFUSE(peer, "via", "'%s' cannot be its own bridge; name the peer that is in both networks",
                      peer->head.name);
    if (!muckle_is_name(muckle_text(peer->via_name), MUCKLE_NAME_MAX))
        return REFUSE(peer, "via", "'%s' is not the name of a peer; name one, the first bridge on the path",
                      peer->via_name);
    if (peer->qkd == MUCKLE_OFF || s->kme_count == 0)
        return REFUSE(peer, "via", "a bridge gives QKD keys, but %s; remove this line",
                      s->kme_count == 0 ? "there is no [kme] section" : "this peer has qkd = off");
    if (peer->sae_ids.count > 0 || (peer->kme_names.count > 0 && !muckle_ini_inherits(&peer->head, "kme")))
        return REFUSE(peer, "via",
                      "a peer behind a bridge uses the bridge's network alone; remove 'kme' and 'sae_ids'");
    AT(peer, "via", check_neighbour(via, err));
    /* With no such peer, the engine asks no KME. */
    peer->networks[0] = via != NULL ? via->networks[0] : (struct muckle_network_settings){ s->kmes, peer->via_name };
    peer->network_count = 1;
    s->kmes[peer->networks->kme - s->kmes].peer_count++;
    if (via != NULL) {
        peer->via_name = via->head.name;
        s->peers[via - s->peers].is_bridge = true;
    }
    return MUCKLE_OK;
}

static int compare_pairs(const void *first, const void *second)
{
    const struct muckle_bridge_settings *a = *(const struct muckle_bridge_settings *const *)first;
    const struct muckle_bridge_settings *b = *(const struct muckle_bridge_settings *const *)second;
    int order = strcmp(a->ends[0].site, b->ends[0].site);

    return order != 0 ? order : strcmp(a->ends[1].site, b->ends[1].site);
}

static muckle_result complete_bridge(struct muckle_settings *s, struct muckle_bridge_settings *bridge,
                                     muckle_error *err)
{
    AT(bridge, "allow", muckle_bridge_ends_parse(bridge->ends, &s->ini.arena, bridge->allow, err));
    for (const struct muckle_bridge_end *end = bridge->ends; end < bridge->ends + 2; end++) {
        if (strcmp(end->site, s->node->name) == 0)
            return REFUSE(bridge, "allow", "'%s' is this node's own name; name the two sites that it joins", end->site);
        AT(bridge, "allow", check_neighbour(muckle_settings_peer(s, end->peer), err));
    }
    /* Each site knows only its own network, and names the key's source by that. */
    const struct muckle_peer_settings *a = muckle_settings_peer(s, bridge->ends[0].peer);
    const struct muckle_peer_settings *b = muckle_settings_peer(s, bridge->ends[1].peer);
    if (a != NULL && b != NULL && strcmp(a->networks->kme->kind, b->networks->kme->kind) != 0)
        return REFUSE(bridge, "allow", "the KMEs for '%s' and '%s' differ in 'kind'; a bridge joins two of one kind",
                      a->head.name, b->head.name);
    return MUCKLE_OK;
}

muckle_result muckle_bridges_complete(struct muckle_settings *s, muckle_error *err)
{
    const struct muckle_bridge_settings **sorted = muckle_arena_alloc(&s->ini.arena, s->bridge_count * sizeof(void *));

    if ((s->bridges_by_pair = sorted) == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    for (size_t i = 0; i < s->peer_count; i++)
        if (s->peers[i].via_name != NULL)
            MUCKLE_TRY(complete_via(s, &s->peers[i], err));
    for (size_t i = 0; i < s->bridge_count; i++) {
        MUCKLE_TRY(complete_bridge(s, &s->bridges[i], err));
        sorted[i] = &s->bridges[i];
    }
    qsort(sorted, s->bridge_count, sizeof(void *), compare_pairs);
    for (size_t i = 1; i < s->bridge_count; i++)
        if (compare_pairs(&sorted[i - 1], &sorted[i]) == 0)
            return REFUSE(sorted[i], "allow", "'%s' and '%s' are joined on %s too; keep one of the two sections",
                          sorted[i]->ends[0].site, sorted[i]->ends[1].site,
                          muckle_ini_place(&s->ini, sorted[i - 1]->head.line, sorted[i]->head.line).text);
    return MUCKLE_OK;
}

muckle_result muckle_via_check(const struct muckle_settings *s, const struct muckle_peer_settings *peer,
                               muckle_error *err)
{
    const struct muckle_peer_settings *via;

    if (peer->via_name != NULL)
        AT(peer, "via", muckle_settings_need_peer(s, peer->via_name, &via, err));
    return MUCKLE_OK;
}

muckle_result muckle_bridge_check(const struct muckle_settings *s, const struct muckle_bridge_settings *bridge,
                                  muckle_error *err)
{
    const struct muckle_peer_settings *peer;

    for (size_t i = 0; i < MUCKLE_COUNT(bridge->ends); i++)
        AT(bridge, "allow", muckle_settings_need_peer(s, bridge->ends[i].peer, &peer, err));
    return MUCKLE_OK;
}

void muckle_bridge_print(FILE *out, const struct muckle_bridge_settings *bridge)
{
    fprintf(out, "bridge: %s and %s; up to %" PRIu64 " keys a second for each\n", bridge->allow.items[0],
            bridge->allow.items[1], bridge->keys_per_second);
}

const struct muckle_bridge_settings *muckle_settings_bridge(const struct muckle_settings *s, const char *site,
                                                            const char *other)
{
    bool in_order = strcmp(site, other) < 0;
    const struct muckle_bridge_settings pair = { .ends = { { .site = in_order ? site : other },
                                                           { .site = in_order ? other : site } } };
    const struct muckle_bridge_settings *const *found =
        bsearch(&(const struct muckle_bridge_settings *){ &pair }, s->bridges_by_pair, s->bridge_count, sizeof(void *),
                compare_pairs);

    return found != NULL ? *found : NULL;
}
