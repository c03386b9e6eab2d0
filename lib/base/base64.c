#include "base/base64.h"

#include <ctype.h>

/* All ones if low <= c <= high, for values below 256. */
static uint32_t within(uint32_t c, uint32_t low, uint32_t high)
{
    return (((c - low) | (high - c)) >> 31) - 1;
}

static char digit_of(uint32_t v)
{
    return (char)((within(v, 0, 25) & (v + 'A')) | (within(v, 26, 51) & (v - 26 + 'a')) |
                  (within(v, 52, 61) & (v - 52 + '0')) | (within(v, 62, 62) & '+') | (within(v, 63, 63) & '/'));
}

/* Above 63 if c is no digit. */
static uint32_t value_of(uint32_t c)
{
    uint32_t successor = (within(c, 'A', 'Z') & (c - 'A' + 1)) | (within(c, 'a', 'z') & (c - 'a' + 27)) |
                         (within(c, '0', '9') & (c - '0' + 53)) | (within(c, '+', '+') & 63) |
                         (within(c, '/', '/') & 64);

    return successor - 1;
}

void muckle_base64_encode(char *out, struct muckle_bytes bytes)
{
    for (size_t at = 0; at < bytes.len; at += 3) {
        size_t count = muckle_min(3, bytes.len - at);
        uint32_t group = 0;

        for (size_t i = 0; i < count; i++)
            group |= (uint32_t)bytes.data[at + i] << (16 - 8 * i);
        memset(out, '=', 4);
        for (size_t i = 0; i <= count; i++)
            out[i] = digit_of(group >> (18 - 6 * i) & 63);
        out += 4;
    }
    *out = '\0';
}

bool muckle_base64_decode_exact(uint8_t *out, size_t len, struct muckle_bytes text)
{
    uint32_t faults = 0;

    if (text.len != MUCKLE_BASE64_LEN(len))
        return false;
    for (size_t at = 0; at < len; at += 3) {
        const uint8_t *digits = text.data + at / 3 * 4;
        size_t count = muckle_min(3, len - at);
        uint32_t group = 0;

        for (size_t i = 0; i < 4; i++) {
            uint32_t value = i <= count ? value_of(digits[i]) : ~within(digits[i], '=', '=');
            faults |= value >> 6;
            group = group << 6 | (value & 63);
        }
        for (size_t i = 0; i < count; i++)
            out[at + i] = (uint8_t)(group >> (16 - 8 * i));
    }
    return faults == 0;
}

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
