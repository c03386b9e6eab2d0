#include "kme/api.h"

#include <stdio.h>
#include <stdlib.h>

#include <gnutls/crypto.h>
#include <microhttpd.h>

#include "base/base64.h"
#include "qkd/json.h"

enum {
    KEYS_PER_REQUEST = 128,
    KEY_BITS_MIN = 64,
    KEY_BITS_MAX = MUCKLE_KME_KEY_MAX * 8
};
enum {
    OK = 200,
    BAD_REQUEST = 400,
    UNAUTHORIZED = 401,
    NOT_FOUND = 404,
    BAD_METHOD = 405,
    UNAVAILABLE = 503
};

#define PREFIX "/api/v1/keys/"
#define KEYS_NOT_FOUND "one or more keys specified are not found on KME"

/* One request on its way. Each step gives an HTTP status. */
struct call {
    struct muckle_kme_network *network;
    const struct muckle_kme_sae *caller, *other;
    json_t *arguments; /* the body of a POST, or a query in the same form */
    json_t *result;
    muckle_error *reason;
};

#define refuse(call, status, ...) \
    (muckle_error_set((call)->reason, MUCKLE_ERR_REFUSED, __VA_ARGS__), (unsigned)(status))
#define STEP(step)                \
    do {                          \
        unsigned status = (step); \
        if (status != OK)         \
            return status;        \
    } while (0)

static size_t index_of(const struct call *call, const struct muckle_kme_sae *sae)
{
    return (size_t)(sae - call->network->config.saes);
}

static unsigned get_status(struct call *call)
{
    const struct muckle_kme_node *nodes = call->network->config.nodes;
    struct muckle_kme_route route = { .from = call->caller->node, .to = call->other->node };
    muckle_error obstacle = { 0 };

    muckle_kme_find_route(call->network, &route, MUCKLE_KME_KEY_BITS, &obstacle);
    call->result = json_pack(
        "{ss ss ss ss si sI sI si si si si s{ss ss*}}", "source_KME_ID", nodes[route.from].head.name, "target_KME_ID",
        nodes[route.to].head.name, "master_SAE_ID", call->caller->id, "slave_SAE_ID", call->other->id, "key_size",
        MUCKLE_KME_KEY_BITS, "stored_key_count", (json_int_t)route.stored, "max_key_count", (json_int_t)route.capacity,
        "max_key_per_request", KEYS_PER_REQUEST, "max_key_size", KEY_BITS_MAX, "min_key_size", KEY_BITS_MIN,
        "max_SAE_ID_count", 0, "status_extension", "muckle_notice", "simulated: these keys are not quantum",
        "muckle_obstacle", obstacle.code != MUCKLE_OK ? obstacle.text : NULL);
    return OK;
}

/* A member that is null counts as absent. */
static const json_t *argument(const struct call *call, const char *name)
{
    const json_t *value = json_object_get(call->arguments, name);

    return json_is_null(value) ? NULL : value;
}

static unsigned read_count(struct call *call, const char *name, json_int_t min, json_int_t max, size_t *count)
{
    const json_t *value = argument(call, name);

    if (value == NULL)
        return OK;
    if (!json_is_integer(value) || json_integer_value(value) < min || json_integer_value(value) > max)
        return refuse(call, BAD_REQUEST, "%s shall be an integer from %lld to %lld", name, min, max);
    *count = (size_t)json_integer_value(value);
    return OK;
}

static unsigned check_extras(struct call *call)
{
    static const struct {
        const char *name, *refusal;
    } extras[] = {
        { "additional_slave_SAE_IDs", "additional_slave_SAE_IDs is not supported: max_SAE_ID_count is 0" },
        { "extension_mandatory", "not all extension_mandatory parameters are supported" },
        { "extension_optional", NULL },
    };

    for (size_t i = 0; i < MUCKLE_COUNT(extras); i++) {
        const json_t *value = argument(call, extras[i].name);
        if (value != NULL && !json_is_array(value))
            return refuse(call, BAD_REQUEST, "%s shall be an array", extras[i].name);
        if (json_array_size(value) > 0 && extras[i].refusal != NULL)
            return refuse(call, BAD_REQUEST, "%s", extras[i].refusal);
    }
    return OK;
}

static bool add_to_result(struct call *call, const uint8_t id[MUCKLE_UUID_LEN], struct muckle_bytes key)
{
    char hex[2 * MUCKLE_UUID_LEN + 1], uuid[MUCKLE_QKD_ID_LEN + 1], text[MUCKLE_BASE64_SIZE(MUCKLE_KME_KEY_MAX)];

    if (call->result == NULL)
        call->result = json_pack("{s[]}", "keys");
    muckle_hex(hex, muckle_bytes_at(id, MUCKLE_UUID_LEN));
    snprintf(uuid, sizeof uuid, "%.8s-%.4s-%.4s-%.4s-%.12s", hex, hex + 8, hex + 12, hex + 16, hex + 20);
    muckle_base64_encode(text, key);
    json_t *entry = json_pack("{ss ss}", "key_ID", uuid, "key", text);
    muckle_wipe(text, sizeof text);
    return json_array_append_new(json_object_get(call->result, "keys"), entry) == 0;
}

static bool issue_key(struct call *call, const struct muckle_kme_route *route, size_t len)
{
    struct muckle_kme_network *network = call->network;
    uint8_t masters[MUCKLE_KME_KEY_MAX];
    struct muckle_kme_key key = { .master = index_of(call, call->caller),
                                  .slave = index_of(call, call->other),
                                  .drawn_at = network->now,
                                  .arrives_at = network->now + route->delay,
                                  .len = len };
    bool issued = gnutls_rnd(GNUTLS_RND_RANDOM, key.id, sizeof key.id) >= 0;

    key.id[6] = (uint8_t)((key.id[6] & 0x0f) | 0x40); /* a version 4 UUID */
    key.id[8] = (uint8_t)((key.id[8] & 0x3f) | 0x80);
    issued = issued && muckle_kme_relay(network, route, masters, key.bytes, len) &&
             add_to_result(call, key.id, muckle_bytes_at(masters, len)) && muckle_kme_store_add(network->store, &key);
    muckle_wipe(masters, sizeof masters);
    muckle_wipe(&key, sizeof key);
    return issued;
}

static unsigned enc_keys(struct call *call)
{
    struct muckle_kme_network *network = call->network;
    struct muckle_kme_route route = { .from = call->caller->node, .to = call->other->node };
    size_t number = 1, bits = MUCKLE_KME_KEY_BITS;

    if (json_integer_value(argument(call, "size")) % 8 != 0)
        return refuse(call, BAD_REQUEST, "size shall be a multiple of 8");
    STEP(read_count(call, "size", KEY_BITS_MIN, KEY_BITS_MAX, &bits));
    STEP(read_count(call, "number", 1, KEYS_PER_REQUEST, &number));
    STEP(check_extras(call));
    if (number > muckle_kme_store_room(network->store, index_of(call, call->caller),
                                       (size_t)network->config.limits->undelivered))
        return refuse(call, UNAVAILABLE, "too many keys wait undelivered; fetch them, or wait until they expire");
    if (muckle_kme_find_route(network, &route, number * bits, call->reason) != MUCKLE_OK)
        return UNAVAILABLE;
    for (size_t i = 0; i < number; i++)
        if (!issue_key(call, &route, bits / 8))
            return refuse(call, UNAVAILABLE, "out of memory or randomness");
    return OK;
}

static unsigned find_key(struct call *call, const json_t *entry, struct muckle_kme_key **key)
{
    uint8_t id[MUCKLE_UUID_LEN];

    if (!muckle_parse_uuid(id, muckle_qkd_json_text(json_object_get(entry, "key_ID"))))
        return refuse(call, BAD_REQUEST, "each key_ID shall be a UUID, in an object of its own");
    *key = muckle_kme_store_find(call->network->store, id);
    if (*key != NULL && (*key)->slave != index_of(call, call->caller))
        return refuse(call, UNAUTHORIZED, "the key is meant for another SAE");
    if (*key == NULL || (*key)->master != index_of(call, call->other) || (*key)->arrives_at > call->network->now)
        return refuse(call, BAD_REQUEST, KEYS_NOT_FOUND);
    return OK;
}

/* All or nothing: a refused request uses up no key. */
static unsigned dec_keys(struct call *call)
{
    const json_t *ids = argument(call, "key_IDs");
    struct muckle_kme_key *keys[KEYS_PER_REQUEST];
    size_t count = json_array_size(ids);

    if (count == 0 || count > KEYS_PER_REQUEST)
        return refuse(call, BAD_REQUEST, "give key_ID, or key_IDs as an array of 1 to %d objects", KEYS_PER_REQUEST);
    for (size_t i = 0; i < count; i++) {
        STEP(find_key(call, json_array_get(ids, i), &keys[i]));
        for (size_t earlier = 0; earlier < i; earlier++)
            if (keys[earlier] == keys[i])
                return refuse(call, BAD_REQUEST, "a key_ID is given twice");
        if (!add_to_result(call, keys[i]->id, muckle_bytes_at(keys[i]->bytes, keys[i]->len)))
            return refuse(call, UNAVAILABLE, "out of memory");
    }
    for (size_t i = 0; i < count; i++)
        muckle_kme_store_remove(call->network->store, keys[i]);
    return OK;
}

static const struct route {
    const char *name;
    unsigned (*serve)(struct call *call);
    bool takes_post;
    const char *parameters[2]; /* of a GET */
} routes[] = {
    { "status", get_status, false, { "", "" } },
    { "enc_keys", enc_keys, true, { "number", "size" } },
    { "dec_keys", dec_keys, true, { "key_ID", "" } },
};

/* In place. False if that makes a NUL. */
static bool url_decode(char *text)
{
    size_t len = MHD_http_unescape(text);

    return len == strlen(text);
}

static unsigned read_query(struct call *call, const struct route *route, char *query)
{
    char *rest = NULL;

    call->arguments = json_object();
    for (char *name = strtok_r(query, "&", &rest); name != NULL; name = strtok_r(NULL, "&", &rest)) {
        char *value = name;
        strsep(&value, "=");
        if (value == NULL || name[0] == '\0' || !url_decode(value) ||
            (strcmp(name, route->parameters[0]) != 0 && strcmp(name, route->parameters[1]) != 0))
            return refuse(call, BAD_REQUEST, "%s does not take the parameter '%.40s' in this form", route->name, name);
        bool is_id = strcmp(name, "key_ID") == 0;
        const char *member = is_id ? "key_IDs" : name;
        if (json_object_get(call->arguments, member) != NULL)
            return refuse(call, BAD_REQUEST, "%s is given twice", name);
        json_t *parsed = is_id ? json_pack("[{ss}]", name, value) : json_loads(value, JSON_DECODE_ANY, NULL);
        if (json_object_set_new(call->arguments, member, parsed) != 0 || json_is_null(parsed))
            return refuse(call, BAD_REQUEST, "%s shall be %s", name, is_id ? "a UUID" : "an integer");
    }
    return OK;
}

static unsigned read_arguments(struct call *call, const struct muckle_kme_request *request, const struct route *route,
                               char *query)
{
    if (strcmp(request->method, "GET") == 0)
        return read_query(call, route, query);
    if (strcmp(request->method, "POST") != 0 || !route->takes_post)
        return refuse(call, BAD_METHOD, "%s takes GET%s", route->name, route->takes_post ? " or POST" : "");
    if (query[0] != '\0')
        return refuse(call, BAD_REQUEST, "a POST takes its parameters in the body");
    call->arguments = request->body.len > 0 ? muckle_qkd_json_object(request->body) : json_object();
    return call->arguments != NULL ? OK : refuse(call, BAD_REQUEST, "the body shall be one JSON object");
}

static unsigned identify(struct call *call, const struct muckle_kme_request *request)
{
    const struct muckle_kme_config *config = &call->network->config;

    if (request->caller == NULL)
        return refuse(call, UNAUTHORIZED, "no valid client certificate from a CA that this KME trusts");
    call->caller = muckle_kme_find_sae(config, request->caller);
    if (call->caller == NULL || call->caller->node != request->node)
        return refuse(call, UNAUTHORIZED, "SAE '%s' is not registered at node %s", request->caller,
                      config->nodes[request->node].head.name);
    return OK;
}

static unsigned serve(struct call *call, const struct muckle_kme_request *request)
{
    char target[MUCKLE_KME_TARGET_MAX + 1], no_query[] = "", *query = target;
    const struct route *route = NULL;

    STEP(identify(call, request));
    if (request->too_long || (size_t)snprintf(target, sizeof target, "%s", request->target) >= sizeof target)
        return refuse(call, BAD_REQUEST, "a URL has at most %d bytes, and a body %d", MUCKLE_KME_TARGET_MAX,
                      MUCKLE_KME_BODY_MAX);
    strsep(&query, "?");
    char *other = target + strlen(PREFIX);
    char *slash = strncmp(target, PREFIX, strlen(PREFIX)) == 0 ? strchr(other, '/') : NULL;
    for (size_t i = 0; slash != NULL && i < MUCKLE_COUNT(routes); i++)
        if (strcmp(slash + 1, routes[i].name) == 0)
            route = &routes[i];
    if (route == NULL)
        return refuse(call, NOT_FOUND, "the routes are " PREFIX "{SAE_ID}/status, enc_keys and dec_keys");
    *slash = '\0';
    STEP(read_arguments(call, request, route, query != NULL ? query : no_query));
    call->other = url_decode(other) ? muckle_kme_find_sae(&call->network->config, other) : NULL;
    if (call->other == NULL)
        return refuse(call, BAD_REQUEST, "there is no SAE '%.255s' in this network", other);
    if (call->other == call->caller)
        return refuse(call, BAD_REQUEST, "the path shall name the other SAE, not the caller");
    return route->serve(call);
}

void muckle_kme_answer(struct muckle_kme_network *network, const struct muckle_kme_request *request,
                       struct muckle_kme_reply *reply)
{
    struct call call = { .network = network, .reason = &reply->reason };

    muckle_qkd_json_init();
    reply->status = serve(&call, request);
    if (reply->status != OK) {
        muckle_qkd_json_release(&call.result);
        call.result = json_pack("{ss}", "message", reply->reason.text);
    }
    reply->body = json_dumps(call.result, JSON_COMPACT);
    muckle_qkd_json_release(&call.result);
    json_decref(call.arguments);
}

void muckle_kme_body_free(void *body)
{
    if (body != NULL)
        muckle_wipe(body, strlen(body));
    free(body);
}
