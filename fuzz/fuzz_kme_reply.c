/*
 * A KME's reply. The first byte picks the call, the number of keys, the HTTP status, the protocol, whether less will do
 * and the size; the rest is the body.
 */
#include <stdlib.h>

#include "qkd/reply.h"
#include "sources/source.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t len)
{
    static const long statuses[] = { 200, 400, 401, 503 };
    static const uint8_t wiped[2 * MUCKLE_QKD_KEY_LEN];
    muckle_qkd_id ids[] = { "00000000-0000-0000-0000-00000000000a", "00000000-0000-0000-0000-00000000000b" };
    uint8_t keys[sizeof wiped] = { 0 };
    struct muckle_qkd_report report;
    muckle_error err = { 0 };

    if (len == 0)
        return 0;
    const struct muckle_qkd_protocol *protocol = muckle_sources[data[0] >> 5 & 1];
    struct muckle_qkd_query query = {
        .call = (data[0] & 3) % 3,
        .peer = "bob",
        .key_len = MUCKLE_QKD_KEY_LEN >> (data[0] >> 7),
        .ids = ids,
        .keys = keys,
        .report = &report,
        .lenient = data[0] >> 6 & 1,
    };
    size_t asked = query.number = muckle_min(1 + (data[0] >> 2 & 1), protocol->most_keys(query.call, false));
    long status = statuses[data[0] >> 3 & 3];
    if (muckle_qkd_judge(protocol, &query, status, muckle_bytes_at(data + 1, len - 1), &err) == MUCKLE_QKD_ACCEPT) {
        if (status != 200 || !protocol->is_id(muckle_text(ids[0])) || query.number == 0 || query.number > asked ||
            (query.call == MUCKLE_QKD_STATUS && strpbrk(report.obstacle, "\r\n\033") != NULL))
            abort();
    } else if (err.code == MUCKLE_OK || strpbrk(err.text, "\r\n\033") != NULL ||
               memcmp(keys, wiped, sizeof keys) != 0) {
        abort();
    }
    return 0;
}
