/* The socket of wireguard-go, with its lines of name=value: https://www.wireguard.com/xplatform/ */
#include <openssl/evp.h>
#include <stdio.h>
#include <stdlib.h>

#include "keeper/outputs/wireguard/device.h"

#define HEX_LEN ((size_t)2 * MUCKLE_WG_KEY_LEN)
#define READ_LEN 65536
#define LINE_MAX_LEN 4096
#define ANSWER_MAX_LEN (4 * MUCKLE_WG_LIST_MAX)
#define PIECE_LEN 4096

static void put_line(struct muckle_buffer *out, const char *name, struct muckle_bytes value)
{
    muckle_put(out, muckle_text(name));
    muckle_put(out, value);
    muckle_put(out, muckle_text("\n"));
}

/* Neither here nor in take_key() does a branch or an index depend on a digit. */
static void put_key(struct muckle_buffer *out, const char *name, const uint8_t *key)
{
    uint8_t hex[HEX_LEN];

    for (size_t i = 0; i < HEX_LEN; i++) {
        unsigned digit = key[i / 2] >> (i % 2 == 0 ? 4 : 0) & 15U;
        hex[i] = (uint8_t)('0' + digit + ((9 - digit) >> 8 & ('a' - '0' - 10)));
    }
    put_line(out, name, MUCKLE_ARRAY(hex));
    muckle_wipe(hex, sizeof hex);
}

static bool take_key(uint8_t *key, const char *hex)
{
    if (strlen(hex) != HEX_LEN)
        return false;
    for (size_t i = 0; i < HEX_LEN; i++)
        key[i / 2] = (uint8_t)(key[i / 2] << 4 | (((hex[i] & 15) + 9 * (hex[i] >> 6 & 1)) & 15));
    return true;
}

static void put_keepalive(struct muckle_buffer *out, unsigned seconds)
{
    char text[16];

    snprintf(text, sizeof text, "%u", seconds);
    put_line(out, "persistent_keepalive_interval=", muckle_text(text));
}

/*
 * wireguard-go acts on a request that is cut short, even on half a line, and 10.0.0.1/3 is not 10.0.0.1/32. So a
 * request is sent in pieces, which end with a NUL where a cut grants nothing. The kernel takes so short a piece whole,
 * or not at all.
 */
static void allow_cut(struct muckle_buffer *out, size_t *piece)
{
    if (out->len - *piece >= PIECE_LEN) {
        muckle_put_int(out, 0, 1);
        *piece = out->len;
    }
}

static void put_peer(struct muckle_buffer *out, const struct muckle_wg_change *change, bool makes)
{
    put_key(out, "public_key=", change->public_key);
    if (!makes)
        put_line(out, "update_only=", muckle_text("true"));
}

static void put_change(struct muckle_buffer *out, const struct muckle_wg_change *change, size_t *piece)
{
    const struct muckle_wg_entry *anew = change->anew;

    allow_cut(out, piece);
    put_peer(out, change, anew != NULL);
    if (anew != NULL) {
        put_line(out, "remove=", muckle_text("true"));
        put_peer(out, change, true);
    }
    put_key(out, "preshared_key=", change->preshared_key);
    if (anew != NULL && anew->endpoint_len > 0)
        put_line(out, "endpoint=", muckle_bytes_at(anew->endpoint, anew->endpoint_len));
    for (size_t i = 0; anew != NULL && i < anew->prefix_count; i++) {
        put_line(out, "allowed_ip=", muckle_text(muckle_prefix_text(&change->prefixes[i]).text));
        allow_cut(out, piece);
    }
    if (change->greets) {
        put_keepalive(out, MUCKLE_WG_GREETING_SECONDS);
        put_peer(out, change, false);
    }
    if (change->greets || anew != NULL)
        put_keepalive(out, change->keepalive);
}

void muckle_wg_userspace_start(struct muckle_wg_request *request, const struct muckle_wg_change *changes, size_t count)
{
    size_t piece = 0;

    put_line(&request->out, count > 0 ? "set=" : "get=", muckle_text("1"));
    for (size_t i = 0; i < count; i++)
        put_change(&request->out, &changes[i], &piece);
    muckle_put(&request->out, MUCKLE_ARRAY("\n"));
    request->heard_at = muckle_now(request->loop);
}

/* The protocol does not tell the public key. */
static bool take_private_key(struct muckle_wg_device *device, char *hex)
{
    uint8_t private_key[MUCKLE_WG_KEY_LEN] = { 0 };
    size_t len = sizeof device->public_key;
    EVP_PKEY *key =
        take_key(private_key, hex) ? EVP_PKEY_new_raw_private_key(EVP_PKEY_X25519, NULL, private_key, len) : NULL;
    bool good = key != NULL && EVP_PKEY_get_raw_public_key(key, device->public_key, &len) == 1;

    EVP_PKEY_free(key);
    muckle_wipe(private_key, sizeof private_key);
    muckle_wipe(hex, strlen(hex));
    return good;
}

/* Skips the names that we have no use for. */
static bool take_line(struct muckle_wg_device *device, const char *name, char *value)
{
    struct muckle_wg_entry *entry = muckle_wg_last_entry(device);
    struct muckle_prefix prefix;

    if (strcmp(name, "public_key") == 0)
        return (entry = muckle_wg_add_entry(device)) != NULL && take_key(entry->public_key, value);
    if (strcmp(name, "private_key") == 0)
        return take_private_key(device, value);
    if (strcmp(name, "fwmark") == 0)
        device->fwmark = (uint32_t)strtoul(value, NULL, 10);
    if (entry == NULL)
        return true;
    if (strcmp(name, "preshared_key") == 0)
        return take_key(entry->preshared_key, value);
    if (strcmp(name, "allowed_ip") == 0)
        return muckle_prefix_parse(&prefix, muckle_text(value)) && muckle_wg_add_prefix(device, &prefix);
    if (strcmp(name, "last_handshake_time_sec") == 0) {
        entry->last_handshake = strtoll(value, NULL, 10);
    } else if (strcmp(name, "rx_bytes") == 0) {
        entry->heard = strcmp(value, "0") != 0;
    } else if (strcmp(name, "tx_bytes") == 0) {
        entry->sent_to = strcmp(value, "0") != 0;
    } else if (strcmp(name, "persistent_keepalive_interval") == 0) {
        entry->keepalive = (uint16_t)strtoul(value, NULL, 10);
    } else if (strcmp(name, "endpoint") == 0) {
        if (strlen(value) > sizeof entry->endpoint)
            return false;
        memcpy(entry->endpoint, value, entry->endpoint_len = (uint8_t)strlen(value));
    }
    return true;
}

/* No part of the answer is quoted, since it holds keys. */
static bool fail(struct muckle_wg_request *request, muckle_result code, const char *what)
{
    muckle_error_set(&request->err, code, "the wireguard-go of %s %s", request->name, what);
    return true;
}

/* True once the answer has ended, which it does with errno. */
static bool take_lines(struct muckle_wg_request *request)
{
    struct muckle_buffer *in = &request->in;

    for (uint8_t *end; (end = memchr(in->data, '\n', in->len)) != NULL;) {
        char *value = (char *)in->data;
        *end = '\0';
        const char *name = strsep(&value, "=");
        if (value != NULL && strcmp(name, "errno") == 0) {
            if (strcmp(value, "0") != 0)
                muckle_error_set(&request->err, MUCKLE_ERR_IO, "the wireguard-go of %s refuses: %s", request->name,
                                 strerror(abs((short)strtol(value, NULL, 10))));
            return true;
        }
        if (value == NULL || !take_line(&request->device, name, value))
            return fail(request, MUCKLE_ERR_MALFORMED, "gives an answer that is faulty, or too long");
        muckle_buffer_drop(in, (size_t)(end + 1 - in->data));
    }
    return (in->len > LINE_MAX_LEN || request->heard_len > ANSWER_MAX_LEN) &&
           fail(request, MUCKLE_ERR_LIMIT, "gives an answer that is too long");
}

bool muckle_wg_userspace_poll(struct muckle_wg_request *request)
{
    struct muckle_buffer *in = &request->in, *out = &request->out;
    uint8_t *room = muckle_buffer_grow(in, READ_LEN);
    size_t len;

    if (room == NULL || out->failed)
        return muckle_explain(&request->err, MUCKLE_ERR_MEMORY) != MUCKLE_OK;
    while (out->len > 0 && (len = muckle_socket_write(request->socket, muckle_text((const char *)out->data))) > 0) {
        muckle_buffer_drop(out, len + (out->data[len] == '\0'));
        request->heard_at = muckle_now(request->loop);
    }
    len = muckle_socket_read(request->socket, room, READ_LEN);
    in->len -= READ_LEN - len;
    request->heard_len += len;
    if (len > 0)
        request->heard_at = muckle_now(request->loop);
    if (take_lines(request))
        return true;
    if (request->socket->ended)
        return fail(request, MUCKLE_ERR_IO, "has closed its socket");
    return muckle_alarm_due(request->alarm, request->heard_at + request->timeout) &&
           fail(request, MUCKLE_ERR_TIMEOUT, "does not answer");
}
