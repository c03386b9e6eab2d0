#include "qkd/reply.h"

#include <stdio.h>

#include "base/error.h"
#include "base/text.h"
#include "qkd/json.h"

enum {
    QUOTE_MAX = 160
};

muckle_result muckle_qkd_faulty(const struct muckle_qkd_protocol *protocol, const char *fault, muckle_error *err)
{
    return muckle_fail(err, MUCKLE_ERR_MALFORMED,
                       "sent a faulty reply: %s; check that the URL leads to its %s interface", fault, protocol->title);
}

muckle_result muckle_qkd_wrong_size(size_t len, size_t wanted, muckle_error *err)
{
    return muckle_fail(err, MUCKLE_ERR_MALFORMED,
                       "sent a key of %zu bits, not %zu bits as we asked; set its key size to %zu", len * 8, wanted * 8,
                       wanted * 8);
}

static muckle_result read_success(const struct muckle_qkd_protocol *protocol, struct muckle_qkd_query *query,
                                  const json_t *reply, muckle_error *err)
{
    if (reply == NULL)
        return muckle_qkd_faulty(protocol, "it is not one JSON object", err);
    if (query->call == MUCKLE_QKD_STATUS)
        return protocol->read_status(query, reply, err);
    /* A reply that fails must leave the question as it was, for the next URL. */
    struct muckle_qkd_query answered = *query;
    muckle_result result = protocol->read_keys(&answered, reply, err);
    if (result == MUCKLE_OK)
        *query = answered;
    else
        muckle_wipe(answered.keys, answered.number * answered.key_len);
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

static void explain_refusal(const struct muckle_qkd_protocol *protocol, const struct muckle_qkd_query *query,
                            long status, const char *said, muckle_error *err)
{
    bool lacking = muckle_qkd_may_lack_keys(status);
    const char *who = protocol->peer_is;

    if (status == 401 || status == 403)
        muckle_error_set(err, MUCKLE_ERR_REFUSED,
                         "refuses our certificate for this request about %s '%s' (%s); check both %s IDs, and that "
                         "it knows our certificate: a renewed one may need registering",
                         who, query->peer, said, who);
    else if (status >= 300 && status < 400)
        muckle_error_set(err, MUCKLE_ERR_MALFORMED, "sent a redirect (%s), which we never follow; set the final URL",
                         said);
    else if (status < 400)
        muckle_qkd_faulty(protocol, said, err);
    else if (query->call == MUCKLE_QKD_ENC_KEYS && lacking)
        muckle_error_set(err, MUCKLE_ERR_QKD,
                         "has no key for %s '%s' (%s); check that %s ID and the QKD link, or rekey less often", who,
                         query->peer, said, who);
    else if (query->call == MUCKLE_QKD_DEC_KEYS && lacking)
        muckle_error_set(err, MUCKLE_ERR_QKD,
                         "does not have key %s from %s '%s' (%s); it gives each key only once, so draw a new one, and "
                         "check the %s IDs and the QKD link",
                         query->ids[0], who, query->peer, said, who);
    else
        muckle_error_set(err, status >= 500 && status != 503 ? MUCKLE_ERR_TRUNCATED : MUCKLE_ERR_QKD,
                         "could not serve the request about %s '%s' (%s); check the URL and that %s ID, then its log",
                         who, query->peer, said, who);
}

enum muckle_qkd_verdict muckle_qkd_judge(const struct muckle_qkd_protocol *protocol, struct muckle_qkd_query *query,
                                         long http_status, struct muckle_bytes body, muckle_error *err)
{
    MUCKLE_DEFER(muckle_qkd_json_release) json_t *reply = muckle_qkd_json_object(body);
    char quote[QUOTE_MAX], said[QUOTE_MAX + 32];

    query->http_status = http_status;
    if (http_status == 200)
        return read_success(protocol, query, reply, err) == MUCKLE_OK ? MUCKLE_QKD_ACCEPT : MUCKLE_QKD_REJECT;
    muckle_escape(quote, sizeof quote, http_status >= 400 ? complaint(reply, body) : MUCKLE_NO_BYTES);
    snprintf(said, sizeof said, "HTTP %ld%s%s", http_status, quote[0] != '\0' ? ": " : "", quote);
    explain_refusal(protocol, query, http_status, said, err);
    query->met_empty |= query->call == MUCKLE_QKD_ENC_KEYS && muckle_qkd_may_lack_keys(http_status);

    /* To dec_keys, a key that has not arrived yet looks like an unknown one. */
    bool not_yet = query->call == MUCKLE_QKD_DEC_KEYS && (http_status == 400 || http_status == 404);
    bool passing = http_status / 100 == 5 || http_status == 408 || http_status == 429;
    return not_yet || passing ? MUCKLE_QKD_RETRY : MUCKLE_QKD_REJECT;
}
