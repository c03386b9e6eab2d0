#include "base/text.h"

#include <stdio.h>

#include <muckle/error.h>

/* C1 controls, line separators and the marks that reorder text can all disguise a log line. */
static bool is_printable(uint32_t point)
{
    return point >= 0xa0 && point <= 0x10ffff && !(point >= 0xd800 && point <= 0xdfff) &&
           !(point >= 0x2028 && point <= 0x202e) && !(point >= 0x2066 && point <= 0x2069);
}

/* The length of the printable character at the start of text, or 0. */
static size_t printable_len(const uint8_t *text, size_t left)
{
    static const uint32_t least[] = { [2] = 0x80, [3] = 0x800, [4] = 0x10000 };

    if (text[0] < 0x80)
        return text[0] >= ' ' && text[0] != 0x7f;
    size_t len = text[0] >= 0xf0 ? 4 : text[0] >= 0xe0 ? 3 : 2;
    if (text[0] < 0xc0 || text[0] > 0xf4 || len > left)
        return 0;
    uint32_t point = text[0] & (0x7fU >> len);
    for (size_t i = 1; i < len; i++) {
        if ((text[i] & 0xc0) != 0x80)
            return 0;
        point = point << 6 | (text[i] & 0x3fU);
    }
    return point >= least[len] && is_printable(point) ? len : 0;
}

void muckle_escape(char *out, size_t size, struct muckle_bytes text)
{
    size_t written = 0;

    for (size_t at = 0; at < text.len;) {
        size_t len = printable_len(text.data + at, text.len - at);
        if (written + (len > 0 ? len : 4) >= size)
            break;
        if (len > 0) {
            memcpy(out + written, text.data + at, len);
            written += len;
            at += len;
        } else {
            written += (size_t)snprintf(out + written, size - written, "\\x%02x", text.data[at++]);
        }
    }
    out[written] = '\0';
}

static char hex_digit(unsigned nibble)
{
    return (char)('0' + nibble + ((9 - nibble) >> 8 & ('a' - '9' - 1)));
}

void muckle_hex(char *out, struct muckle_bytes bytes)
{
    for (size_t i = 0; i < bytes.len; i++) {
        *out++ = hex_digit(bytes.data[i] >> 4U);
        *out++ = hex_digit(bytes.data[i] & 15U);
    }
    *out = '\0';
}

void muckle_list_add(char *list, size_t size, const char *item)
{
    size_t len = strlen(list);

    snprintf(list + len, size - len, "%s%s", len > 0 ? ", " : "", item);
}

static uint8_t lower(uint8_t c)
{
    return c >= 'A' && c <= 'Z' ? (uint8_t)(c | 0x20) : c;
}

bool muckle_same_text(const char *a, const char *b)
{
    return a == NULL || b == NULL ? a == b : strcmp(a, b) == 0;
}

bool muckle_is_name(struct muckle_bytes name, size_t max_len)
{
    for (size_t i = 0; i < name.len; i++) {
        uint8_t c = lower(name.data[i]);
        bool plain = (c >= 'a' && c <= 'z') || (c >= '0' && c <= '9');
        if (!plain && (i == 0 || (c != '.' && c != '-' && c != '_')))
            return false;
    }
    return name.len > 0 && name.len <= max_len;
}

void muckle_lower(char *out, struct muckle_bytes text)
{
    for (size_t i = 0; i < text.len; i++)
        out[i] = (char)lower(text.data[i]);
    out[text.len] = '\0';
}

bool muckle_same_name(struct muckle_bytes a, const char *b)
{
    if (a.len != strlen(b))
        return false;
    for (size_t i = 0; i < a.len; i++)
        if (lower(a.data[i]) != lower((uint8_t)b[i]))
            return false;
    return true;
}

bool muckle_is_key_id(struct muckle_bytes id)
{
    for (size_t i = 0; i < id.len; i++)
        if (id.data[i] <= ' ' || id.data[i] > '~')
            return false;
    return id.len > 0 && id.len <= MUCKLE_QKD_ID_MAX;
}

char *muckle_pack_text(char **room, const char *text)
{
    size_t size = strlen(text) + 1;
    char *copy = memcpy(*room, text, size);

    *room += size;
    return copy;
}

bool muckle_parse_uuid(uint8_t uuid[MUCKLE_UUID_LEN], struct muckle_bytes text)
{
    uint8_t value[MUCKLE_UUID_LEN] = { 0 };
    size_t digits = 0;

    if (text.len != MUCKLE_QKD_ID_LEN)
        return false;
    for (size_t i = 0; i < text.len; i++) {
        uint8_t c = lower(text.data[i]);
        if (i == 8 || i == 13 || i == 18 || i == 23) {
            if (c != '-')
                return false;
            continue;
        }
        if (!(c >= '0' && c <= '9') && !(c >= 'a' && c <= 'f'))
            return false;
        value[digits / 2] = (uint8_t)(value[digits / 2] << 4 | (c <= '9' ? c - '0' : c - 'a' + 10));
        digits++;
    }
    if (uuid != NULL)
        memcpy(uuid, value, sizeof value);
    return true;
}
