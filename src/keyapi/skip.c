/* The four routes of Cisco's Secure Key Integration Protocol, draft-cisco-skip-02. */
#include "keyapi/routes.h"

#include <stdio.h>

#include "crypto/library.h"
#include "qkd/json.h"

#define SYSTEM "remoteSystemID"
#define KEY_BY_ID "key/"

void muckle_request_give_capabilities(struct muckle_key_request *request, const char *algorithm, const char *local_id,
                                      json_t *remote_ids)
{
    muckle_request_give_json(request, json_pack("{sb sb ss ss so}", "entropy", true, "key", true, "algorithm",
                                                algorithm, "localSystemID", local_id, SYSTEM, remote_ids));
}

static void capabilities(struct muckle_key_request *request, struct muckle_route_input *in)
{
    (void)in;
    request->source->capabilities(request->user, request);
}

static void entropy(struct muckle_key_request *request, struct muckle_route_input *in)
{
    uint8_t random[MUCKLE_REQUEST_BITS_MAX / 8];
    char text[2 * sizeof random + 1];
    size_t bits = MUCKLE_REQUEST_BITS_DEFAULT;

    if (json_object_size(in->arguments) > (muckle_argument(in, "minentropy") != NULL ? 1 : 0)) {
        muckle_request_refuse(request, MUCKLE_HTTP_BAD_REQUEST, "/entropy takes no parameter but 'minentropy'");
        return;
    }
    if (!muckle_read_number(request, in, "minentropy", 1, MUCKLE_REQUEST_BITS_MAX, &bits))
        return;
    size_t len = (bits + 7) / 8;
    if (muckle_random(random, len) == MUCKLE_OK) {
        muckle_hex(text, muckle_bytes_at(random, len));
        muckle_request_give_json(request, json_pack("{ss si}", "randomStr", text, "minentropy", (int)(8 * len)));
    } else {
        muckle_request_refuse(request, MUCKLE_HTTP_UNAVAILABLE, "the random number generator has failed");
    }
    muckle_wipe(random, sizeof random);
    muckle_wipe(text, sizeof text);
}

static bool read_system(struct muckle_key_request *request, const struct muckle_route_input *in)
{
    struct muckle_bytes id = muckle_qkd_json_text(muckle_argument(in, SYSTEM));

    if (id.len == 0 || id.len >= sizeof request->other)
        return MUCKLE_BAD_REQUEST(request, "give " SYSTEM ", as one of those that /capabilities lists");
    muckle_copy(request->other, id);
    request->count = 1;
    return true;
}

static void new_key(struct muckle_key_request *request, struct muckle_route_input *in)
{
    request->kind = MUCKLE_REQUEST_DRAW;
    if (!muckle_check_draw_query(request, in, SYSTEM) || !read_system(request, in) || !muckle_read_size(request, in))
        return;
    request->len = request->len != 0 ? request->len : MUCKLE_REQUEST_BITS_DEFAULT / 8;
    request->source->draw(request->user, request);
}

static bool read_id(struct muckle_key_request *request, const char *hex)
{
    char uuid[MUCKLE_QKD_ID_LEN + 1] = "";

    if (strlen(hex) == 2 * MUCKLE_UUID_LEN)
        snprintf(uuid, sizeof uuid, "%.8s-%.4s-%.4s-%.4s-%.12s", hex, hex + 8, hex + 12, hex + 16, hex + 20);
    return muckle_parse_uuid(request->ids[0], muckle_text(uuid)) ||
           MUCKLE_BAD_REQUEST(request, "a keyId has %d hex digits", 2 * MUCKLE_UUID_LEN);
}

static void key_by_id(struct muckle_key_request *request, struct muckle_route_input *in)
{
    request->kind = MUCKLE_REQUEST_FETCH;
    if (read_id(request, in->path + strlen(KEY_BY_ID)) && read_system(request, in) && muckle_read_size(request, in))
        request->source->fetch(request->user, request);
}

static const struct {
    const char *path;
    size_t len; /* with the NUL, unless more follows */
    void (*serve)(struct muckle_key_request *request, struct muckle_route_input *in);
} routes[] = {
    { "capabilities", sizeof "capabilities", capabilities },
    { "entropy", sizeof "entropy", entropy },
    { "key", sizeof "key", new_key },
    { KEY_BY_ID, sizeof KEY_BY_ID - 1, key_by_id },
};

bool muckle_skip_route(struct muckle_key_request *request, struct muckle_route_input *in)
{
    for (size_t i = 0; i < MUCKLE_COUNT(routes); i++) {
        if (strncmp(in->path, routes[i].path, routes[i].len) != 0)
            continue;
        request->skip = true;
        if (strcmp(in->message->method, "GET") != 0)
            muckle_request_refuse(request, MUCKLE_HTTP_BAD_METHOD, "SKIP takes GET alone");
        else if (muckle_read_query(request, in))
            routes[i].serve(request, in);
        return true;
    }
    return false;
}
