#include "qkd/reply.h"

#include <stdio.h>

#include "base/base64.h"
#include "base/error.h"
#include "base/text.h"
#include "qkd/json.h"

enum {
    QUOTE_MAX = 160
};

static muckle_result faulty(muckle_error *err, const char *fault)
{
    return muckle_fail(err, MUCKLE_ERR_MALFORMED,
                       "sent a faulty reply: %s; check that the URL leads to its ETSI GS QKD 014 interface", fault);
}

static int64_t count_member(const json_t *object, const char *name)
{
    const json_t *member = json_object_get(object, name);

    return json_is_integer(member) ? json_integer_value(member) : -1;
}

static const char *id_member(char id[MUCKLE_SAE_ID_MAX + 1], const json_t *object, const char *name)
{
    const json_t *member = json_object_get(object, name);

    if (json_is_integer(member))
        snprintf(id, MUCKLE_SAE_ID_MAX + 1, "%" JSON_INTEGER_FORMAT, json_integer_value(member));
    else
        muckle_escape(id, MUCKLE_SAE_ID_MAX + 1, muckle_qkd_json_text(member));
    return id;
}

static muckle_result read_status(struct muckle_qkd_report *report, const json_t *reply, muckle_error *err)
{
    if (!json_is_integer(json_object_get(reply, "key_size")) ||
        !json_is_integer(json_object_get(reply, "stored_key_count")))
        return faulty(err, "its status lacks an integer key_size or stored_key_count");
    report->status = (muckle_qkd_status){
        .key_size = count_member(reply, "key_size"),
        .stored_key_count = count_member(reply, "stored_key_count"),
        .max_key_count = count_member(reply, "max_key_count"),
        .max_key_per_request = count_member(reply, "max_key_per_request"),
        .max_key_size = count_member(reply, "max_key_size"),
        .min_key_size = count_member(reply, "min_key_size"),
        .max_sae_id_count = count_member(reply, "max_SAE_ID_count"),
        .source_kme_id = id_member(report->ids[0], reply, "source_KME_ID"),
        .target_kme_id = id_member(report->ids[1], reply, "target_KME_ID"),
        .master_sae_id = id_member(report->ids[2], reply, "master_SAE_ID"),
        .slave_sae_id = id_member(report->ids[3], reply, "slave_SAE_ID"),
    };
    return MUCKLE_OK;
}

static struct muckle_bytes text_at(const json_t *keys, size_t index, const char *name)
{
    return muckle_qkd_json_text(json_object_get(json_array_get(keys, index), name));
}

/* The first of `keys` with this ID, or the size of the array. */
static size_t index_of(const json_t *keys, const char *id)
{
    size_t index = 0;

    while (index < json_array_size(keys) && !muckle_same_name(text_at(keys, index, "key_ID"), id))
        index++;
    return index;
}

/* The key is thrown away, so this need not take constant time. Jansson ends the text with a NUL. */
static muckle_result explain_key(struct muckle_bytes key, size_t wanted, muckle_error *err)
{
    const char *text = key.len > 0 ? (const char *)key.data : "";
    size_t digits = strspn(text, "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/");
    size_t padding = strspn(text + digits, "="), len = digits * 3 / 4;
    char fault[64];

    if (key.len == 2 * wanted && strspn(text, "0123456789ABCDEFabcdef") == key.len)
        return muckle_fail(err, MUCKLE_ERR_MALFORMED, "sent a key in hex; have it send base64, as the standard asks");
    if (digits > 0 && digits + padding == key.len && key.len == MUCKLE_BASE64_LEN(len) && len != wanted)
        return muckle_fail(err, MUCKLE_ERR_MALFORMED,
                           "sent a key of %zu bits, not %zu bits as we asked; set its key size to %zu", len * 8,
                           wanted * 8, wanted * 8);
    snprintf(fault, sizeof fault, "a key is not %zu bits in padded base64", wanted * 8);
    return faulty(err, fault);
}

static muckle_result read_keys(const struct muckle_qkd_query *query, const json_t *reply, muckle_error *err)
{
    const json_t *keys = json_object_get(reply, "keys");
    char fault[128];

    if (!json_is_array(keys))
        return faulty(err, "it has no array named keys");
    if (json_array_size(keys) != query->number) {
        snprintf(fault, sizeof fault, "it holds %zu keys, and we asked for %zu", json_array_size(keys), query->number);
        return faulty(err, fault);
    }
    for (size_t i = 0; i < query->number; i++) {
        struct muckle_bytes id = text_at(keys, i, "key_ID");
        if (!muckle_parse_uuid(NULL, id))
            return faulty(err, "a key ID is not a UUID");
        if (index_of(keys, (const char *)id.data) != i)
            return faulty(err, "two keys have the same ID");
        if (query->call == MUCKLE_QKD_ENC_KEYS)
            memcpy(query->ids[i], id.data, sizeof query->ids[i]);
        size_t at = index_of(keys, query->ids[i]);
        if (at == query->number)
            return faulty(err, "it holds another key than the one we asked for");
        if (!muckle_base64_decode_exact(query->keys + i * query->key_len, query->key_len, text_at(keys, at, "key")))
            return explain_key(text_at(keys, at, "key"), query->key_len, err);
    }
    return MUCKLE_OK;
}

static muckle_result read_success(const struct muckle_qkd_query *query, const json_t *reply, muckle_error *err)
{
    if (reply == NULL)
        return faulty(err, "it is not one JSON object");
    if (query->call == MUCKLE_QKD_STATUS)
        return read_status(query->report, reply, err);
    muckle_result result = read_keys(query, reply, err);
    if (result != MUCKLE_OK)
        muckle_wipe(query->keys, query->number * query->key_len);
    return result;
}

/* The KME's own words. Of anything like JSON only a message is shown, as the rest might hold a key. */
static struct muckle_bytes complaint(const json_t *reply, struct muckle_bytes body)
{
    static const char *const names[] = { "message", "error", "detail", "title" };

    for (size_t i = 0; i < MUCKLE_COUNT(names); i++)
        if (json_is_string(json_object_get(reply, names[i])))
            return muckle_qkd_json_text(json_object_get(reply, names[i]));
    while (body.len > 0 && body.data[body.len - 1] <= ' ')
        body.len--;
    return body.len > 0 && memchr(body.data, '{', body.len) != NULL ? MUCKLE_NO_BYTES : body;
}

static void explain_refusal(const struct muckle_qkd_query *query, long status, const char *said, muckle_error *err)
{
    bool lacking = status == 400 || status == 404 || status == 503;

    if (status == 401 || status == 403)
        muckle_error_set(err, MUCKLE_ERR_REFUSED,
                         "refuses our certificate for this request about SAE '%s' (%s); check both SAE IDs, and that "
                         "it knows our certificate: a renewed one may need registering",
                         query->peer, said);
    else if (status >= 300 && status < 400)
        muckle_error_set(err, MUCKLE_ERR_MALFORMED, "sent a redirect (%s), which we never follow; set the final URL",
                         said);
    else if (status < 400)
        faulty(err, said);
    else if (query->call == MUCKLE_QKD_ENC_KEYS && lacking)
        muckle_error_set(err, MUCKLE_ERR_QKD,
                         "has no key for SAE '%s' (%s); check that SAE ID and the QKD link, or rekey less often",
                         query->peer, said);
    else if (query->call == MUCKLE_QKD_DEC_KEYS && lacking)
        muckle_error_set(err, MUCKLE_ERR_QKD,
                         "does not have key %s from SAE '%s' (%s); it gives a key once, so draw a new one, and check "
                         "the SAE IDs and the QKD link",
                         query->ids[0], query->peer, said);
    else
        muckle_error_set(err, status >= 500 && status != 503 ? MUCKLE_ERR_TRUNCATED : MUCKLE_ERR_QKD,
                         "could not serve the request about SAE '%s' (%s); check the URL and that SAE ID, then its log",
                         query->peer, said);
}

enum muckle_qkd_verdict muckle_qkd_judge(const struct muckle_qkd_query *query, long http_status,
                                         struct muckle_bytes body, muckle_error *err)
{
    MUCKLE_DEFER(muckle_qkd_json_release) json_t *reply = muckle_qkd_json_object(body);
    char quote[QUOTE_MAX], said[QUOTE_MAX + 32];

    if (http_status == 200)
        return read_success(query, reply, err) == MUCKLE_OK ? MUCKLE_QKD_ACCEPT : MUCKLE_QKD_REJECT;
    muckle_escape(quote, sizeof quote, http_status >= 400 ? complaint(reply, body) : MUCKLE_NO_BYTES);
    snprintf(said, sizeof said, "HTTP %ld%s%s", http_status, quote[0] != '\0' ? ": " : "", quote);
    explain_refusal(query, http_status, said, err);

    /* To dec_keys, a key that has not arrived yet looks like an unknown one. */
    bool not_yet = query->call == MUCKLE_QKD_DEC_KEYS && (http_status == 400 || http_status == 404);
    bool passing = http_status / 100 == 5 || http_status == 408 || http_status == 429;
    return not_yet || passing ? MUCKLE_QKD_RETRY : MUCKLE_QKD_REJECT;
}
