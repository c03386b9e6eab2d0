/* The three routes of ETSI GS QKD 014. */
#include "keyapi/routes.h"

#include "qkd/json.h"

#define PREFIX "api/v1/keys/"

void muckle_call_give_status(struct muckle_key_call *call, const struct muckle_key_status *status)
{
    /* clang-format off */
    muckle_call_give_json(call, json_pack("{ss ss ss ss si sI sI si si si si so}",
        "source_KME_ID", status->source_kme,
        "target_KME_ID", status->target_kme,
        "master_SAE_ID", call->caller,
        "slave_SAE_ID", call->other,
        "key_size", MUCKLE_CALL_BITS_DEFAULT,
        "stored_key_count", (json_int_t)status->stored,
        "max_key_count", (json_int_t)status->capacity,
        "max_key_per_request", MUCKLE_CALL_KEYS_MAX,
        "max_key_size", MUCKLE_CALL_BITS_MAX,
        "min_key_size", MUCKLE_CALL_BITS_MIN,
        "max_SAE_ID_count", 0,
        "status_extension", status->extension));
    /* clang-format on */
}

static bool read_body(struct muckle_key_call *call, struct muckle_route_input *in)
{
    if (in->request->body.len == 0 || strcmp(in->request->method, "POST") != 0)
        return true;
    MUCKLE_DEFER(muckle_qkd_json_release) json_t *body = muckle_qkd_json_object(in->request->body);
    if (body == NULL)
        return MUCKLE_BAD_REQUEST(call, "the body shall be one JSON object");
    for (void *at = json_object_iter(body); at != NULL; at = json_object_iter_next(body, at)) {
        const char *name = json_object_iter_key(at);
        json_t *value = json_object_iter_value(at);
        const json_t *in_query = muckle_argument(in, name);
        if (in_query != NULL && !json_is_null(value) && !muckle_same_argument(in_query, value))
            return MUCKLE_BAD_REQUEST(call, "the query and the body differ in %.40s; give it once", name);
        if (in_query == NULL && json_object_set_new(in->arguments, name, json_deep_copy(value)) != 0)
            return MUCKLE_BAD_REQUEST(call, "cannot read %.40s", name);
    }
    return true;
}

static bool check_extras(struct muckle_key_call *call, const struct muckle_route_input *in)
{
    static const struct {
        const char *name, *refusal;
    } extras[] = {
        { "additional_slave_SAE_IDs", "additional_slave_SAE_IDs is not supported: max_SAE_ID_count is 0" },
        { "extension_mandatory", "not all extension_mandatory parameters are supported" },
        { "extension_optional", NULL },
    };

    for (size_t i = 0; i < MUCKLE_COUNT(extras); i++) {
        const json_t *value = muckle_argument(in, extras[i].name);
        if (value != NULL && !json_is_array(value) && !json_is_object(value))
            return MUCKLE_BAD_REQUEST(call, "%s shall be an array", extras[i].name);
        if (json_array_size(value) + json_object_size(value) > 0 && extras[i].refusal != NULL)
            return MUCKLE_BAD_REQUEST(call, "%s", extras[i].refusal);
    }
    return true;
}

static void status(struct muckle_key_call *call, struct muckle_route_input *in)
{
    (void)in;
    call->source->status(call->user, call);
}

static void enc_keys(struct muckle_key_call *call, struct muckle_route_input *in)
{
    call->kind = MUCKLE_CALL_DRAW;
    call->count = 1;
    if (!muckle_read_query(call, in) || !muckle_check_draw_query(call, in, "number") || !read_body(call, in) ||
        !muckle_read_size(call, in) || !muckle_read_number(call, in, "number", 1, MUCKLE_CALL_KEYS_MAX, &call->count) ||
        !check_extras(call, in))
        return;
    call->len = call->len != 0 ? call->len : MUCKLE_CALL_BITS_DEFAULT / 8;
    call->source->draw(call->user, call);
}

static bool read_ids(struct muckle_key_call *call, const struct muckle_route_input *in)
{
    const json_t *one = muckle_argument(in, "key_ID"), *list = muckle_argument(in, "key_IDs");

    call->count = list != NULL ? json_array_size(list) : one != NULL;
    if (call->count == 0 || call->count > MUCKLE_CALL_KEYS_MAX)
        return MUCKLE_BAD_REQUEST(call, "give key_ID, or key_IDs as an array of 1 to %d objects", MUCKLE_CALL_KEYS_MAX);
    for (size_t i = 0; i < call->count; i++) {
        const json_t *id = list != NULL ? json_object_get(json_array_get(list, i), "key_ID") : one;
        if (!muckle_parse_uuid(call->ids[i], muckle_qkd_json_text(id)))
            return MUCKLE_BAD_REQUEST(call, "each key_ID shall be a UUID%s",
                                      list != NULL ? ", in an object of its own" : "");
        if (one != NULL && !json_equal(one, id))
            return MUCKLE_BAD_REQUEST(call, "key_ID and key_IDs differ; give one of the two");
    }
    return true;
}

static void dec_keys(struct muckle_key_call *call, struct muckle_route_input *in)
{
    call->kind = MUCKLE_CALL_FETCH;
    if (muckle_read_query(call, in) && read_body(call, in) && muckle_read_size(call, in) && read_ids(call, in))
        call->source->fetch(call->user, call);
}

static const struct route {
    const char *name;
    void (*serve)(struct muckle_key_call *call, struct muckle_route_input *in);
    bool takes_post;
} routes[] = {
    { "status", status, false },
    { "enc_keys", enc_keys, true },
    { "dec_keys", dec_keys, true },
};

static void serve(struct muckle_key_call *call, struct muckle_route_input *in, const struct route *route, char *other)
{
    const char *method = in->request->method;

    if (strcmp(method, "GET") != 0 && !(route->takes_post && strcmp(method, "POST") == 0)) {
        call->takes_post = route->takes_post;
        muckle_call_refuse(call, MUCKLE_HTTP_BAD_METHOD, "%s takes GET%s", route->name,
                           route->takes_post ? " or POST" : "");
    } else if (!muckle_url_decode(other) || strlen(other) >= sizeof call->other) {
        muckle_call_refuse(call, MUCKLE_HTTP_BAD_REQUEST, "no SAE has such an ID");
    } else if (strcmp(other, call->caller) == 0) {
        muckle_call_refuse(call, MUCKLE_HTTP_BAD_REQUEST, "the path shall name the other SAE, not the caller");
    } else if (strcmp(method, "GET") == 0 && in->request->body.len > 0 && route->takes_post) {
        muckle_call_refuse(call, MUCKLE_HTTP_BAD_REQUEST, "a GET takes its parameters in the query; or use POST");
    } else {
        memcpy(call->other, other, strlen(other) + 1);
        route->serve(call, in);
    }
}

bool muckle_etsi_route(struct muckle_key_call *call, struct muckle_route_input *in)
{
    char *slash = strncmp(in->path, PREFIX, strlen(PREFIX)) == 0 ? strchr(in->path + strlen(PREFIX), '/') : NULL;

    for (size_t i = 0; slash != NULL && i < MUCKLE_COUNT(routes); i++) {
        if (strcmp(slash + 1, routes[i].name) == 0) {
            *slash = '\0';
            serve(call, in, &routes[i], in->path + strlen(PREFIX));
            return true;
        }
    }
    return false;
}
