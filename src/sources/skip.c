/* Cisco's Secure Key Integration Protocol, draft-cisco-skip-02, as a client. */
#include <fnmatch.h>

#include "base/error.h"
#include "base/text.h"
#include "qkd/reply.h"
#include "sources/source.h"

/* The draft says hex. Any ID that needs no escaping in a path will do, and it goes back as it came. */
static bool is_id(struct muckle_bytes id)
{
    return muckle_is_name(id, MUCKLE_QKD_ID_MAX);
}

static size_t most_keys(enum muckle_qkd_call call, bool by_get)
{
    (void)call, (void)by_get;
    return 1;
}

static void spell(FILE *target, FILE *body, const struct muckle_qkd_query *query, const char *peer, bool by_get)
{
    (void)body, (void)by_get;
    if (query->call == MUCKLE_QKD_STATUS)
        fputs("/capabilities", target);
    else if (query->call == MUCKLE_QKD_ENC_KEYS)
        fprintf(target, "/key?remoteSystemID=%s&size=%zu", peer, query->key_len * 8);
    else
        fprintf(target, "/key/%s?remoteSystemID=%s", query->ids[0], peer);
}

static bool lists(const json_t *patterns, const char *system_id)
{
    for (size_t i = 0; i < json_array_size(patterns); i++) {
        const char *pattern = json_string_value(json_array_get(patterns, i));
        if (pattern != NULL && (strcmp(pattern, system_id) == 0 || fnmatch(pattern, system_id, 0) == 0))
            return true;
    }
    return false;
}

/* SKIP tells neither its stock nor its sizes. */
static muckle_result read_status(struct muckle_qkd_query *query, const json_t *reply, muckle_error *err)
{
    const json_t *local = json_object_get(reply, "localSystemID"), *remote = json_object_get(reply, "remoteSystemID");
    const char *algorithm = json_string_value(json_object_get(reply, "algorithm"));
    struct muckle_qkd_report *report = query->report;

    if (!json_is_string(local) || !json_is_array(remote))
        return muckle_qkd_faulty(&muckle_skip, "its capabilities lack localSystemID or remoteSystemID", err);
    if (json_is_false(json_object_get(reply, "key")))
        return muckle_fail(err, MUCKLE_ERR_QKD, "says that it gives no keys; turn that on, or name another");
    *report = (struct muckle_qkd_report){
        .status = { -1, -1, -1, 1, -1, -1, -1, report->ids[0], report->ids[1], report->ids[2], report->ids[3] },
        .maker = muckle_same_text(algorithm, MUCKLE_SKIP_OURS)               ? MUCKLE_QKD_OURS_WITH_QKD
                 : muckle_same_text(algorithm, MUCKLE_SKIP_OURS_DERIVED)     ? MUCKLE_QKD_OURS_DERIVED
                 : muckle_same_text(algorithm, MUCKLE_SKIP_OURS_WITHOUT_QKD) ? MUCKLE_QKD_OURS_WITHOUT_QKD
                                                                             : MUCKLE_QKD_OTHER_MAKER,
    };
    muckle_escape(report->ids[0], sizeof report->ids[0], muckle_qkd_json_text(local));
    if (lists(remote, query->peer))
        muckle_escape(report->ids[1], sizeof report->ids[1], muckle_text(query->peer));
    else
        snprintf(report->obstacle, sizeof report->obstacle, "its remoteSystemID does not list the peer's sae_id");
    return MUCKLE_OK;
}

/* All ones if low <= c <= high. */
static uint32_t within(uint32_t c, uint32_t low, uint32_t high)
{
    return (((c - low) | (high - c)) >> 31) - 1;
}

/* No branch or index depends on a digit, which OpenSSL's and GnuTLS's decoders do not promise. */
static bool decode_key(uint8_t *key, size_t len, struct muckle_bytes hex)
{
    uint32_t good = UINT32_MAX;

    if (hex.len != 2 * len)
        return false;
    memset(key, 0, len);
    for (size_t i = 0; i < hex.len; i++) {
        uint32_t c = hex.data[i], digit = within(c, '0', '9'), letter = within(c | 0x20, 'a', 'f');
        good &= digit | letter;
        key[i / 2] = (uint8_t)((uint32_t)key[i / 2] << 4 | (digit & (c - '0')) | (letter & ((c | 0x20) - 'a' + 10)));
    }
    return good != 0;
}

static muckle_result read_keys(struct muckle_qkd_query *query, const json_t *reply, muckle_error *err)
{
    struct muckle_bytes id = muckle_qkd_json_text(json_object_get(reply, "keyId"));
    struct muckle_bytes hex = muckle_qkd_json_text(json_object_get(reply, "key"));

    if (!is_id(id))
        return muckle_qkd_faulty(&muckle_skip, "it has no keyId of letters and digits", err);
    if (query->call == MUCKLE_QKD_DEC_KEYS && !muckle_same_name(id, query->ids[0]))
        return muckle_qkd_faulty(&muckle_skip, "it holds another key than the one we asked for", err);
    if (muckle_qkd_takes_plain_keys(query) && hex.len == (size_t)2 * MUCKLE_QKD_KEY_LEN)
        query->key_len = MUCKLE_QKD_KEY_LEN;
    query->number = 1;
    if (!decode_key(query->keys, query->key_len, hex)) {
        /* The key is thrown away, so this need not take constant time. */
        bool is_hex =
            hex.len > 0 && hex.len % 2 == 0 && strspn((const char *)hex.data, "0123456789ABCDEFabcdef") == hex.len;
        return is_hex ? muckle_qkd_wrong_size(hex.len / 2, query->key_len, err)
                      : muckle_qkd_faulty(&muckle_skip, "its key is not in hex", err);
    }
    if (query->call == MUCKLE_QKD_ENC_KEYS)
        memcpy(query->ids[0], id.data, id.len + 1);
    return MUCKLE_OK;
}

const struct muckle_qkd_protocol muckle_skip = {
    .title = "SKIP",
    .peer_is = "system",
    .id_form = "hex digits",
    .is_id = is_id,
    .most_keys = most_keys,
    .spell = spell,
    .read_status = read_status,
    .read_keys = read_keys,
};
