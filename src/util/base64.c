#include "util/base64.h"

#include <ctype.h>

/* Appends the bytes of 2 to 4 digits, and wipes them. */
static bool decode_group(uint8_t *out, size_t size, size_t *len, uint8_t group[4], size_t digits)
{
    uint8_t bytes[3];

    memset(group + digits, 'A', 4 - digits);
    bool good = digits >= 2 && digits - 1 <= size - *len &&
                muckle_base64_decode_exact(bytes, sizeof bytes, muckle_bytes_at(group, 4));
    if (good) {
        memcpy(out + *len, bytes, digits - 1);
        *len += digits - 1;
    }
    muckle_wipe(bytes, sizeof bytes);
    muckle_wipe(group, 4);
    return good;
}

bool muckle_base64_decode(uint8_t *out, size_t size, size_t *len, struct muckle_bytes text)
{
    uint8_t group[4];
    size_t digits = 0, padding = 0;
    bool good = true;

    *len = 0;
    for (size_t i = 0; i < text.len && good; i++) {
        uint8_t c = text.data[i];
        if (c == '=') {
            padding++;
        } else if (!isspace(c)) {
            good = padding == 0;
            group[digits++] = c;
        }
        if (digits == 4) {
            good = decode_group(out, size, len, group, digits) && good;
            digits = 0;
        }
    }
    if (digits > 0)
        good = decode_group(out, size, len, group, digits) && good;
    return good && (padding == 0 || padding == (4 - digits) % 4);
}
