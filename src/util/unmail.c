#include "util/unmail.h"

#include <ctype.h>
#include <stdlib.h>

#include "base/base64.h"
#include "base/encoding.h"

#define TAG_MAX 1000
#define ENTITY_MAX 10

/* Writes a string of at most mail.len + 1 bytes. It may work in place. */
static void undo_quoted_printable(char *out, struct muckle_bytes mail)
{
    for (size_t at = 0; at < mail.len; at++) {
        char c = (char)mail.data[at];
        if (c == '=' && mail.len - at > 2 && isxdigit(mail.data[at + 1]) && isxdigit(mail.data[at + 2])) {
            c = (char)strtoul((char[]){ (char)mail.data[at + 1], (char)mail.data[at + 2], '\0' }, NULL, 16);
            at += 2;
        } else if (c == '=') { /* a soft line break */
            c = '\0';
            at += at + 1 < mail.len && mail.data[at + 1] == '\r';
            at += at + 1 < mail.len && mail.data[at + 1] == '\n';
        }
        if (c != '\0')
            *out++ = c;
    }
    *out = '\0';
}

/* The length of the tag or entity that starts here, or else 1. `*meant` is the character that it stands for. */
static size_t read_markup(const char *text, unsigned long *meant)
{
    bool tag = text[0] == '<' && (isalpha((unsigned char)text[1]) || text[1] == '/');
    size_t len = 1, limit = tag ? TAG_MAX : text[0] == '&' ? ENTITY_MAX : 0;

    *meant = (unsigned char)text[0];
    while (len < limit && strchr(tag ? "<>" : "&; \n", text[len]) == NULL)
        len++;
    if (limit == 0 || text[len] != (tag ? '>' : ';'))
        return 1;
    bool hex = text[1] == '#' && tolower((unsigned char)text[2]) == 'x';
    *meant = text[1] == '#' ? strtoul(text + 2 + hex, NULL, hex ? 16 : 10) : ' ';
    return len + 1;
}

void muckle_unmail(struct muckle_buffer *out, struct muckle_bytes mail)
{
    MUCKLE_BUFFER text = { 0 };
    char *room = (char *)muckle_buffer_grow(&text, MUCKLE_UTF8_ROOM(mail.len) + 1);
    size_t len = 0;
    unsigned long c;

    out->failed |= room == NULL;
    if (room == NULL)
        return;
    /* A part of a mail may start like a byte-order mark and yet be no text. */
    if (muckle_decode_by_bom(text.data, &text.len, mail, NULL) == MUCKLE_OK)
        mail = muckle_buffer_bytes(&text);
    undo_quoted_printable(room, mail);
    for (const char *next = room; *next != '\0';) {
        next += read_markup(next, &c);
        if (c > ' ' && c <= '~' && c != '>' && c != '|' && c != '#')
            room[len++] = (char)c;
    }
    muckle_put(out, muckle_bytes_at(room, len));
}

static void unmail_part(struct muckle_buffer *out, struct muckle_bytes part)
{
    MUCKLE_BUFFER decoded = { 0 };
    size_t len;

    if (part.len == 0)
        return;
    uint8_t *room = muckle_buffer_grow(&decoded, part.len);
    out->failed |= room == NULL;
    if (room != NULL && muckle_base64_decode(room, part.len, &len, part))
        muckle_unmail(out, muckle_bytes_at(room, len));
}

/* A part ends at an empty line, and at one that holds anything but base64. */
void muckle_unmail_base64(struct muckle_buffer *out, struct muckle_bytes mail)
{
    size_t part = 0, line = 0, digits = 0, others = 0;

    for (size_t at = 0; at < mail.len; at++) {
        uint8_t c = mail.data[at];
        bool digit = isalnum(c) || c == '+' || c == '/' || c == '=';
        digits += digit;
        others += !digit && !isspace(c);
        if (c != '\n' && at + 1 < mail.len)
            continue;
        if (digits == 0 || others > 0) {
            unmail_part(out, muckle_bytes_at(mail.data + part, line - part));
            part = at + 1;
        }
        line = at + 1;
        digits = others = 0;
    }
    if (part < mail.len)
        unmail_part(out, muckle_bytes_at(mail.data + part, mail.len - part));
}
