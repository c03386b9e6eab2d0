/* The four routes of Cisco's Secure Key Integration Protocol, draft-cisco-skip-02. */
#include "keyapi/routes.h"

#include <stdio.h>

#include "crypto/library.h"
#include "qkd/json.h"

#define SYSTEM "remoteSystemID"
#define KEY_BY_ID "key/"

void muckle_call_give_capabilities(struct muckle_key_call *call, const char *algorithm, const char *local_id,
                                   json_t *remote_ids)
{
    muckle_call_give_json(call, json_pack("{sb sb ss ss so}", "entropy", true, "key", true, "algorithm", algorithm,
                                          "localSystemID", local_id, SYSTEM, remote_ids));
}

static void capabilities(struct muckle_key_call *call, struct muckle_route_input *in)
{
    (void)in;
    call->source->capabilities(call->user, call);
}

static void entropy(struct muckle_key_call *call, struct muckle_route_input *in)
{
    uint8_t random[MUCKLE_CALL_BITS_MAX / 8];
    char text[2 * sizeof random + 1];
    size_t bits = MUCKLE_CALL_BITS_DEFAULT;

    if (json_object_size(in->arguments) > (muckle_argument(in, "minentropy") != NULL ? 1 : 0)) {
        muckle_call_refuse(call, MUCKLE_HTTP_BAD_REQUEST, "/entropy takes no parameter but 'minentropy'");
        return;
    }
    if (!muckle_read_number(call, in, "minentropy", 1, MUCKLE_CALL_BITS_MAX, &bits))
        return;
    size_t len = (bits + 7) / 8;
    if (muckle_random(random, len) == MUCKLE_OK) {
        muckle_hex(text, muckle_bytes_at(random, len));
        muckle_call_give_json(call, json_pack("{ss si}", "randomStr", text, "minentropy", (int)(8 * len)));
    } else {
        muckle_call_refuse(call, MUCKLE_HTTP_UNAVAILABLE, "the random number generator has failed");
    }
    muckle_wipe(random, sizeof random);
    muckle_wipe(text, sizeof text);
}

static bool read_system(struct muckle_key_call *call, const struct muckle_route_input *in)
{
    struct muckle_bytes id = muckle_qkd_json_text(muckle_argument(in, SYSTEM));

    if (id.len == 0 || id.len >= sizeof call->other)
        return MUCKLE_BAD_REQUEST(call, "give " SYSTEM ", as one of those that /capabilities lists");
    muckle_copy(call->other, id);
    call->count = 1;
    return true;
}

static void new_key(struct muckle_key_call *call, struct muckle_route_input *in)
{
    call->kind = MUCKLE_CALL_DRAW;
    if (!muckle_check_draw_query(call, in, SYSTEM) || !read_system(call, in) || !muckle_read_size(call, in))
        return;
    call->len = call->len != 0 ? call->len : MUCKLE_CALL_BITS_DEFAULT / 8;
    call->source->draw(call->user, call);
}

static bool read_id(struct muckle_key_call *call, const char *hex)
{
    char uuid[MUCKLE_QKD_ID_LEN + 1] = "";

    if (strlen(hex) == 2 * MUCKLE_UUID_LEN)
        snprintf(uuid, sizeof uuid, "%.8s-%.4s-%.4s-%.4s-%.12s", hex, hex + 8, hex + 12, hex + 16, hex + 20);
    return muckle_parse_uuid(call->ids[0], muckle_text(uuid)) ||
           MUCKLE_BAD_REQUEST(call, "a keyId has %d hex digits", 2 * MUCKLE_UUID_LEN);
}

static void key_by_id(struct muckle_key_call *call, struct muckle_route_input *in)
{
    call->kind = MUCKLE_CALL_FETCH;
    if (read_id(call, in->path + strlen(KEY_BY_ID)) && read_system(call, in) && muckle_read_size(call, in))
        call->source->fetch(call->user, call);
}

static const struct {
    const char *path;
    size_t len; /* with the NUL, unless more follows */
    void (*serve)(struct muckle_key_call *call, struct muckle_route_input *in);
} routes[] = {
    { "capabilities", sizeof "capabilities", capabilities },
    { "entropy", sizeof "entropy", entropy },
    { "key", sizeof "key", new_key },
    { KEY_BY_ID, sizeof KEY_BY_ID - 1, key_by_id },
};

bool muckle_skip_route(struct muckle_key_call *call, struct muckle_route_input *in)
{
    for (size_t i = 0; i < MUCKLE_COUNT(routes); i++) {
        if (strncmp(in->path, routes[i].path, routes[i].len) != 0)
            continue;
        call->skip = true;
        if (strcmp(in->request->method, "GET") != 0)
            muckle_call_refuse(call, MUCKLE_HTTP_BAD_METHOD, "SKIP takes GET alone");
        else if (muckle_read_query(call, in))
            routes[i].serve(call, in);
        return true;
    }
    return false;
}
