#include "kme/source.h"

#include "crypto/library.h"

/* The two ends of a request. SKIP names the far node alone. */
struct ends {
    const struct muckle_kme_desk *desk;
    struct muckle_party *caller, *other;
    struct muckle_kme_route route;
};

static struct muckle_party *party_of(const struct muckle_kme_network *network, const struct muckle_kme_sae *sae)
{
    return &network->parties[sae - network->config.saes];
}

static void admit(void *user, struct muckle_key_request *request)
{
    const struct muckle_kme_desk *desk = user;
    const struct muckle_kme_config *config = &desk->network->config;
    const struct muckle_kme_sae *caller = muckle_kme_find_sae(config, request->caller);

    if (caller == NULL || caller->node != desk->node)
        muckle_request_refuse(request, MUCKLE_HTTP_UNAUTHORIZED, "SAE '%s' is not registered at node %s",
                              request->caller, config->nodes[desk->node].head.name);
}

/* False if it has refused the request. */
static bool find_ends(struct ends *ends, const struct muckle_kme_desk *desk, struct muckle_key_request *request)
{
    const struct muckle_kme_config *config = &desk->network->config;
    const struct muckle_kme_sae *sae = request->skip ? NULL : muckle_kme_find_sae(config, request->other);
    const struct muckle_kme_node *node = request->skip ? muckle_kme_find_node(config, request->other) : NULL;
    const struct muckle_kme_sae *meant =
        request->skip && node == NULL ? muckle_kme_find_sae(config, request->other) : NULL;

    if (meant != NULL) {
        muckle_request_refuse(request, MUCKLE_HTTP_BAD_REQUEST,
                              "there is no system '%s'; the system of that SAE is '%s'", request->other,
                              config->nodes[meant->node].head.name);
        return false;
    }
    if (sae == NULL && (node == NULL || node->sae.count == 0)) {
        muckle_request_refuse(request, MUCKLE_HTTP_BAD_REQUEST, "there is no %s '%s' in this network",
                              request->skip ? "system" : "SAE", request->other);
        return false;
    }
    *ends = (struct ends){ desk,
                           party_of(desk->network, muckle_kme_find_sae(config, request->caller)),
                           sae != NULL ? party_of(desk->network, sae) : NULL,
                           { .from = desk->node, .to = sae != NULL ? sae->node : (size_t)(node - config->nodes) } };
    return true;
}

static void status(void *user, struct muckle_key_request *request)
{
    muckle_error obstacle = { 0 };
    struct ends ends;

    if (!find_ends(&ends, user, request))
        return;
    const struct muckle_kme_node *nodes = ends.desk->network->config.nodes;
    muckle_kme_find_route(ends.desk->network, &ends.route, MUCKLE_KME_KEY_BITS, &obstacle);
    json_t *extension = json_pack("{ss ss*}", "muckle_notice", "simulated: these keys are not quantum",
                                  "muckle_obstacle", obstacle.code != MUCKLE_OK ? obstacle.text : NULL);
    muckle_request_give_status(request, &(struct muckle_key_status){ nodes[ends.route.from].head.name,
                                                                     nodes[ends.route.to].head.name, ends.route.stored,
                                                                     ends.route.capacity, extension });
}

static void capabilities(void *user, struct muckle_key_request *request)
{
    const struct muckle_kme_desk *desk = user;
    const struct muckle_kme_config *config = &desk->network->config;
    json_t *systems = json_array();

    for (size_t i = 0; i < config->node_count; i++)
        if (config->nodes[i].sae.count > (i == desk->node ? 1 : 0))
            json_array_append_new(systems, json_string(config->nodes[i].head.name));
    muckle_request_give_capabilities(request, "simulated", config->nodes[desk->node].head.name, systems);
}

static bool issue_key(const struct ends *ends, struct muckle_key_request *request, size_t index)
{
    struct muckle_kme_network *network = ends->desk->network;
    uint8_t masters[MUCKLE_KME_KEY_MAX], slaves[MUCKLE_KME_KEY_MAX];
    struct muckle_waiting_key head = { .master = ends->caller,
                                       .slave = ends->other,
                                       .node = ends->route.to,
                                       .drawn_at = network->now,
                                       .arrives_at = network->now + ends->route.delay };
    bool issued = muckle_random(head.id, sizeof head.id) == MUCKLE_OK;

    muckle_key_id_mark(head.id);
    memcpy(request->ids[index], head.id, sizeof head.id);
    issued = issued && muckle_kme_relay(network, &ends->route, masters, slaves, request->len) &&
             muckle_waiting_add(&network->waiting, &head, muckle_bytes_at(slaves, request->len));
    if (issued)
        muckle_request_add_key(request, index, muckle_bytes_at(masters, request->len));
    muckle_wipe(masters, request->len);
    muckle_wipe(slaves, request->len);
    return issued;
}

static void draw(void *user, struct muckle_key_request *request)
{
    muckle_error err;
    struct ends ends;

    if (!find_ends(&ends, user, request))
        return;
    struct muckle_kme_network *network = ends.desk->network;
    if (ends.caller->as_master + request->count > network->config.limits->undelivered ||
        network->waiting.count + request->count > MUCKLE_KME_HELD_MAX) {
        muckle_request_refuse(request, MUCKLE_HTTP_UNAVAILABLE,
                              "too many keys wait undelivered; fetch them, or wait until they expire");
        return;
    }
    if (muckle_kme_find_route(network, &ends.route, 8 * request->count * request->len, &err) != MUCKLE_OK) {
        muckle_kme_count_refusal(&ends.route);
        muckle_request_refuse(request, MUCKLE_HTTP_UNAVAILABLE, "%s", err.text);
        return;
    }
    for (size_t i = 0; i < request->count; i++) {
        if (!issue_key(&ends, request, i)) {
            muckle_request_refuse(request, MUCKLE_HTTP_UNAVAILABLE, "out of memory or randomness");
            return;
        }
    }
    muckle_request_give_keys(request);
}

static enum muckle_claim judge(const void *user, const struct muckle_waiting_key *key)
{
    const struct ends *ends = user;
    const struct muckle_kme_network *network = ends->desk->network;
    size_t masters_node = network->config.saes[key->master - network->parties].node;

    if (key->slave != NULL ? key->slave != ends->caller : key->node != ends->desk->node || key->master == ends->caller)
        return MUCKLE_CLAIM_OTHERS;
    if ((ends->other != NULL && key->master != ends->other) || masters_node != ends->route.to ||
        key->arrives_at > network->now)
        return MUCKLE_CLAIM_UNKNOWN;
    return MUCKLE_CLAIM_GOOD;
}

static void fetch(void *user, struct muckle_key_request *request)
{
    struct ends ends;

    if (find_ends(&ends, user, request))
        muckle_waiting_deliver(&ends.desk->network->waiting, request, judge, &ends);
}

const struct muckle_keyapi_source muckle_kme_source = {
    .admit = admit,
    .status = status,
    .capabilities = capabilities,
    .draw = draw,
    .fetch = fetch,
};
