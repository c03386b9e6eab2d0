/* The three routes of ETSI GS QKD 014. */
#include "keyapi/routes.h"

#include "qkd/json.h"

#define PREFIX "api/v1/keys/"

void muckle_request_give_status(struct muckle_key_request *request, const struct muckle_key_status *status)
{
    /* clang-format off */
    muckle_request_give_json(request, json_pack("{ss ss ss ss si sI sI si si si si so}",
        "source_KME_ID", status->source_kme,
        "target_KME_ID", status->target_kme,
        "master_SAE_ID", request->caller,
        "slave_SAE_ID", request->other,
        "key_size", MUCKLE_REQUEST_BITS_DEFAULT,
        "stored_key_count", (json_int_t)status->stored,
        "max_key_count", (json_int_t)status->capacity,
        "max_key_per_request", MUCKLE_REQUEST_KEYS_MAX,
        "max_key_size", MUCKLE_REQUEST_BITS_MAX,
        "min_key_size", MUCKLE_REQUEST_BITS_MIN,
        "max_SAE_ID_count", 0,
        "status_extension", status->extension));
    /* clang-format on */
}

static bool read_body(struct muckle_key_request *request, struct muckle_route_input *in)
{
    if (in->message->body.len == 0 || strcmp(in->message->method, "POST") != 0)
        return true;
    MUCKLE_DEFER(muckle_qkd_json_release) json_t *body = muckle_qkd_json_object(in->message->body);
    if (body == NULL)
        return MUCKLE_BAD_REQUEST(request, "the body shall be one JSON object");
    for (void *at = json_object_iter(body); at != NULL; at = json_object_iter_next(body, at)) {
        const char *name = json_object_iter_key(at);
        json_t *value = json_object_iter_value(at);
        const json_t *in_query = muckle_argument(in, name);
        if (in_query != NULL && !json_is_null(value) && !muckle_same_argument(in_query, value))
            return MUCKLE_BAD_REQUEST(request, "the query and the body differ in %.40s; give it once", name);
        if (in_query == NULL && json_object_set_new(in->arguments, name, json_deep_copy(value)) != 0)
            return MUCKLE_BAD_REQUEST(request, "cannot read %.40s", name);
    }
    return true;
}

static bool check_extras(struct muckle_key_request *request, const struct muckle_route_input *in)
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
            return MUCKLE_BAD_REQUEST(request, "%s shall be an array", extras[i].name);
        if (json_array_size(value) + json_object_size(value) > 0 && extras[i].refusal != NULL)
            return MUCKLE_BAD_REQUEST(request, "%s", extras[i].refusal);
    }
    return true;
}

static void status(struct muckle_key_request *request, struct muckle_route_input *in)
{
    (void)in;
    request->source->status(request->user, request);
}

static void enc_keys(struct muckle_key_request *request, struct muckle_route_input *in)
{
    request->kind = MUCKLE_REQUEST_DRAW;
    request->count = 1;
    if (!muckle_read_query(request, in) || !muckle_check_draw_query(request, in, "number") || !read_body(request, in) ||
        !muckle_read_size(request, in) ||
        !muckle_read_number(request, in, "number", 1, MUCKLE_REQUEST_KEYS_MAX, &request->count) ||
        !check_extras(request, in))
        return;
    request->len = request->len != 0 ? request->len : MUCKLE_REQUEST_BITS_DEFAULT / 8;
    request->source->draw(request->user, request);
}

static bool read_ids(struct muckle_key_request *request, const struct muckle_route_input *in)
{
    const json_t *one = muckle_argument(in, "key_ID"), *list = muckle_argument(in, "key_IDs");

    request->count = list != NULL ? json_array_size(list) : one != NULL;
    if (request->count == 0 || request->count > MUCKLE_REQUEST_KEYS_MAX)
        return MUCKLE_BAD_REQUEST(request, "give key_ID, or key_IDs as an array of 1 to %d objects",
                                  MUCKLE_REQUEST_KEYS_MAX);
    for (size_t i = 0; i < request->count; i++) {
        const json_t *id = list != NULL ? json_object_get(json_array_get(list, i), "key_ID") : one;
        if (!muckle_parse_uuid(request->ids[i], muckle_qkd_json_text(id)))
            return MUCKLE_BAD_REQUEST(request, "each key_ID shall be a UUID%s",
                                      list != NULL ? ", in an object of its own" : "");
        if (one != NULL && !json_equal(one, id))
            return MUCKLE_BAD_REQUEST(request, "key_ID and key_IDs differ; give one of the two");
    }
    return true;
}

static void dec_keys(struct muckle_key_request *request, struct muckle_route_input *in)
{
    request->kind = MUCKLE_REQUEST_FETCH;
    if (muckle_read_query(request, in) && read_body(request, in) && muckle_read_size(request, in) &&
        read_ids(request, in))
        request->source->fetch(request->user, request);
}

static const struct route {
    const char *name;
    void (*serve)(struct muckle_key_request *request, struct muckle_route_input *in);
    bool takes_post;
} routes[] = {
    { "status", status, false },
    { "enc_keys", enc_keys, true },
    { "dec_keys", dec_keys, true },
};

static void serve(struct muckle_key_request *request, struct muckle_route_input *in, const struct route *route,
                  char *other)
{
    const char *method = in->message->method;

    if (strcmp(method, "GET") != 0 && !(route->takes_post && strcmp(method, "POST") == 0)) {
        request->takes_post = route->takes_post;
        muckle_request_refuse(request, MUCKLE_HTTP_BAD_METHOD, "%s takes GET%s", route->name,
                              route->takes_post ? " or POST" : "");
    } else if (!muckle_url_decode(other) || strlen(other) >= sizeof request->other) {
        muckle_request_refuse(request, MUCKLE_HTTP_BAD_REQUEST, "no SAE has such an ID");
    } else if (strcmp(other, request->caller) == 0) {
        muckle_request_refuse(request, MUCKLE_HTTP_BAD_REQUEST, "the path shall name the other SAE, not the caller");
    } else if (strcmp(method, "GET") == 0 && in->message->body.len > 0 && route->takes_post) {
        muckle_request_refuse(request, MUCKLE_HTTP_BAD_REQUEST, "a GET takes its parameters in the query; or use POST");
    } else {
        memcpy(request->other, other, strlen(other) + 1);
        route->serve(request, in);
    }
}

bool muckle_etsi_route(struct muckle_key_request *request, struct muckle_route_input *in)
{
    char *slash = strncmp(in->path, PREFIX, strlen(PREFIX)) == 0 ? strchr(in->path + strlen(PREFIX), '/') : NULL;

    for (size_t i = 0; slash != NULL && i < MUCKLE_COUNT(routes); i++) {
        if (strcmp(slash + 1, routes[i].name) == 0) {
            *slash = '\0';
            serve(request, in, &routes[i], in->path + strlen(PREFIX));
            return true;
        }
    }
    return false;
}
