#include "keyapi/routes.h"

#include <stdarg.h>

#include "base/base64.h"
#include "io/alarm.h"
#include "keyapi/waiting.h"
#include "qkd/json.h"

static int append(const char *text, size_t len, void *body)
{
    muckle_put(body, muckle_bytes_at(text, len));
    return 0;
}

static void end(struct muckle_key_request *request, enum muckle_http_status status)
{
    request->status = status;
    muckle_alarm_ring(request->alarm);
}

static void end_with(struct muckle_key_request *request, enum muckle_http_status status, json_t *value)
{
    muckle_buffer_free(&request->body);
    if (value == NULL || json_dump_callback(value, append, &request->body, JSON_COMPACT) != 0 || request->body.failed) {
        muckle_buffer_free(&request->body);
        muckle_error_set(&request->reason, MUCKLE_ERR_MEMORY, "out of memory");
        status = MUCKLE_HTTP_UNAVAILABLE;
    }
    muckle_qkd_json_release(&value);
    end(request, status);
}

void muckle_request_give_json(struct muckle_key_request *request, json_t *value)
{
    end_with(request, MUCKLE_HTTP_OK, value);
}

void muckle_request_refuse(struct muckle_key_request *request, enum muckle_http_status status, const char *format, ...)
{
    va_list args;

    va_start(args, format);
    muckle_error_vset(&request->reason, MUCKLE_ERR_REFUSED, format, args);
    va_end(args);
    end_with(request, status, json_pack("{ss}", "message", request->reason.text));
}

void muckle_key_id_mark(uint8_t id[MUCKLE_UUID_LEN])
{
    id[6] = (uint8_t)((id[6] & 0x0f) | 0x40);
    id[8] = (uint8_t)((id[8] & 0x3f) | 0x80);
}

struct muckle_key_id_text muckle_key_id_as(const uint8_t id[MUCKLE_UUID_LEN], bool skip)
{
    static const uint8_t groups[] = { 4, 2, 2, 2, 6 };
    struct muckle_key_id_text out;
    char *next = out.text;

    for (size_t i = 0; i < sizeof groups; id += groups[i++]) {
        if (i > 0 && !skip)
            *next++ = '-';
        muckle_hex(next, muckle_bytes_at(id, groups[i]));
        next += 2 * groups[i];
    }
    return out;
}

/* Written by hand, so that a key's only copy is in a buffer that is wiped. */
void muckle_request_add_key(struct muckle_key_request *request, size_t index, struct muckle_bytes key)
{
    const char *opening = request->skip ? "{\"keyId\":\""
                          : index == 0  ? "{\"keys\":[{\"key_ID\":\""
                                        : ",{\"key_ID\":\"";
    char text[2 * MUCKLE_REQUEST_BITS_MAX / 8 + 1];

    if (request->skip)
        muckle_hex(text, key);
    else
        muckle_base64_encode(text, key);
    muckle_put(&request->body, muckle_text(opening));
    muckle_put(&request->body, muckle_text(muckle_key_id_text(request, index).text));
    muckle_put(&request->body, muckle_text("\",\"key\":\""));
    muckle_put(&request->body, muckle_text(text));
    muckle_put(&request->body, muckle_text("\"}"));
    muckle_wipe(text, 2 * key.len);
}

bool muckle_request_give_keys(struct muckle_key_request *request)
{
    if (!request->skip)
        muckle_put(&request->body, muckle_text("]}"));
    if (request->body.failed)
        muckle_request_give_json(request, NULL);
    else
        end(request, MUCKLE_HTTP_OK);
    return request->unsettled = request->status == MUCKLE_HTTP_OK;
}

void muckle_request_settle(struct muckle_key_request *request, bool lost)
{
    if (!request->unsettled)
        return;
    request->unsettled = false;
    request->lost = lost;
    if (request->taken_from != NULL)
        muckle_waiting_settle(request->taken_from, request);
    if (request->source->settled != NULL)
        request->source->settled(request->user, request);
}

void muckle_request_start(struct muckle_key_request *request, const struct muckle_http_message *message)
{
    char target[MUCKLE_REQUEST_TARGET_MAX + 1], no_query[] = "";
    struct muckle_route_input in = { .message = message, .query = target };

    muckle_qkd_json_init();
    request->source->admit(request->user, request);
    if (request->status != 0)
        return;
    if (strlen(message->target) >= sizeof target) {
        (void)MUCKLE_BAD_REQUEST(request, "a URL has at most %d bytes", MUCKLE_REQUEST_TARGET_MAX);
        return;
    }
    memcpy(target, message->target, strlen(message->target) + 1);
    strsep(&in.query, "?");
    in.query = in.query != NULL ? in.query : no_query;
    in.path = target + strspn(target, "/"); /* a base URL that ends with a slash gives two */
    in.arguments = json_object();
    if (!muckle_etsi_route(request, &in) && !muckle_skip_route(request, &in))
        muckle_request_refuse(request, MUCKLE_HTTP_NOT_FOUND,
                              "the routes are /api/v1/keys/{SAE_ID}/status, enc_keys and dec_keys; and for SKIP "
                              "/capabilities, /key, /key/{keyId} and /entropy");
    json_decref(in.arguments);
}
