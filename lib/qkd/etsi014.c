/* ETSI GS QKD 014 V1.1.1, as a client. */
#include "base/base64.h"
#include "base/error.h"
#include "base/text.h"
#include "qkd/reply.h"

static bool is_id(struct muckle_bytes id)
{
    return muckle_parse_uuid(NULL, id);
}

/* A GET names one key. */
static size_t most_keys(enum muckle_qkd_call call, bool by_get)
{
    return call == MUCKLE_QKD_DEC_KEYS && by_get ? 1 : SIZE_MAX;
}

/* A key ID is a UUID, so it needs no escaping. */
static void spell(FILE *target, FILE *body, const struct muckle_qkd_query *query, const char *peer, bool by_get)
{
    static const char *const routes[] = { "status", "enc_keys", "dec_keys" };

    fprintf(target, "/api/v1/keys/%s/%s", peer, routes[query->call]);
    if (query->call == MUCKLE_QKD_ENC_KEYS && by_get) {
        fprintf(target, "?number=%zu&size=%zu", query->number, query->key_len * 8);
    } else if (query->call == MUCKLE_QKD_ENC_KEYS) {
        fprintf(body, "{\"number\":%zu,\"size\":%zu}", query->number, query->key_len * 8);
    } else if (query->call == MUCKLE_QKD_DEC_KEYS && by_get) {
        fprintf(target, "?key_ID=%s", query->ids[0]);
    } else if (query->call == MUCKLE_QKD_DEC_KEYS) {
        for (size_t i = 0; i < query->number; i++)
            fprintf(body, "%s{\"key_ID\":\"%s\"}", i == 0 ? "{\"key_IDs\":[" : ",", query->ids[i]);
        fputs("]}", body);
    }
}

static muckle_result faulty(muckle_error *err, const char *fault)
{
    return muckle_qkd_faulty(&muckle_etsi014, fault, err);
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

/* Our key service lists the sources of its keys, and says if each has a QKD key of its own. */
static enum muckle_qkd_maker maker_of(const json_t *extension)
{
    const json_t *sources = json_object_get(extension, "muckle_sources");
    bool has_own = muckle_same_text(json_string_value(json_object_get(extension, "muckle_kind")), "qkd");

    if (!json_is_array(sources))
        return MUCKLE_QKD_OTHER_MAKER;
    for (size_t i = 0; i < json_array_size(sources); i++)
        if (muckle_same_text(json_string_value(json_array_get(sources, i)), "qkd"))
            return has_own ? MUCKLE_QKD_OURS_WITH_QKD : MUCKLE_QKD_OURS_DERIVED;
    return json_array_size(sources) > 0 ? MUCKLE_QKD_OURS_WITHOUT_QKD : MUCKLE_QKD_OURS_UNDECIDED;
}

static muckle_result read_status(struct muckle_qkd_query *query, const json_t *reply, muckle_error *err)
{
    const json_t *extension = json_object_get(reply, "status_extension");
    struct muckle_qkd_report *report = query->report;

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
    report->maker = maker_of(extension);
    muckle_escape(report->obstacle, sizeof report->obstacle,
                  muckle_qkd_json_text(json_object_get(extension, "muckle_obstacle")));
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
        return muckle_qkd_wrong_size(len, wanted, err);
    snprintf(fault, sizeof fault, "a key is not %zu bits in padded base64", wanted * 8);
    return faulty(err, fault);
}

static muckle_result read_keys(struct muckle_qkd_query *query, const json_t *reply, muckle_error *err)
{
    const json_t *keys = json_object_get(reply, "keys");
    size_t count = json_array_size(keys);
    char fault[128];

    if (!json_is_array(keys))
        return faulty(err, "it has no array named keys");
    if (count > query->number || count < (query->lenient ? 1 : query->number)) {
        snprintf(fault, sizeof fault, "it holds %zu keys, and we asked for %zu", count, query->number);
        return faulty(err, fault);
    }
    query->number = count;
    if (muckle_qkd_takes_plain_keys(query) && text_at(keys, 0, "key").len == MUCKLE_BASE64_LEN(MUCKLE_QKD_KEY_LEN) &&
        !muckle_base64_decode_exact(query->keys, query->key_len, text_at(keys, 0, "key")))
        query->key_len = MUCKLE_QKD_KEY_LEN;
    for (size_t i = 0; i < count; i++) {
        struct muckle_bytes id = text_at(keys, i, "key_ID");
        if (!is_id(id))
            return faulty(err, "a key ID is not a UUID");
        if (index_of(keys, (const char *)id.data) != i)
            return faulty(err, "two keys have the same ID");
        if (query->call == MUCKLE_QKD_ENC_KEYS)
            memcpy(query->ids[i], id.data, id.len + 1);
        size_t at = query->call == MUCKLE_QKD_ENC_KEYS ? i : index_of(keys, query->ids[i]);
        if (at == count)
            return faulty(err, "it holds another key than the one we asked for");
        if (!muckle_base64_decode_exact(query->keys + i * query->key_len, query->key_len, text_at(keys, at, "key")))
            return explain_key(text_at(keys, at, "key"), query->key_len, err);
    }
    return MUCKLE_OK;
}

const struct muckle_qkd_protocol muckle_etsi014 = {
    .title = "ETSI GS QKD 014",
    .peer_is = "SAE",
    .id_form = "a UUID, as 8-4-4-4-12 hex digits",
    .is_id = is_id,
    .most_keys = most_keys,
    .spell = spell,
    .read_status = read_status,
    .read_keys = read_keys,
};
