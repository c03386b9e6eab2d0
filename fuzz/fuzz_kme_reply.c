/* A KME's reply. The first byte picks the call, the number of keys and the HTTP status; the rest is the body. */
#include <stdlib.h>

#include "base/text.h"
#include "qkd/reply.h"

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
    struct muckle_qkd_query query = {
        (data[0] & 3) % 3, "bob", 1 + (data[0] >> 2 & 1), MUCKLE_QKD_KEY_LEN, ids, keys, &report,
    };
    long status = statuses[data[0] >> 3 & 3];
    if (muckle_qkd_judge(&query, status, muckle_bytes_at(data + 1, len - 1), &err) == MUCKLE_QKD_ACCEPT) {
        if (status != 200 || !muckle_parse_uuid(NULL, muckle_text(ids[0])))
            abort();
    } else if (err.code == MUCKLE_OK || strpbrk(err.text, "\r\n\033") != NULL ||
               memcmp(keys, wiped, sizeof keys) != 0) {
        abort();
    }
    return 0;
}
