#include "base/encoding.h"

#include <errno.h>
#include <iconv.h>

/* UTF-32LE comes before UTF-16LE, whose mark starts its own. */
static const struct encoding {
    const char *mark;
    size_t mark_len;
    const char *name; /* NULL for UTF-8 */
} encodings[] = {
    { "\xef\xbb\xbf", 3, NULL },   { "\xff\xfe\0\0", 4, "UTF-32LE" }, { "\0\0\xfe\xff", 4, "UTF-32BE" },
    { "\xff\xfe", 2, "UTF-16LE" }, { "\xfe\xff", 2, "UTF-16BE" },
};

static struct encoding encoding_of(struct muckle_bytes file)
{
    for (size_t i = 0; i < MUCKLE_COUNT(encodings); i++)
        if (file.len >= encodings[i].mark_len && memcmp(file.data, encodings[i].mark, encodings[i].mark_len) == 0)
            return encodings[i];
    return (struct encoding){ 0 };
}

bool muckle_has_bom(struct muckle_bytes file)
{
    return encoding_of(file).mark_len > 0;
}

static bool is_open(iconv_t converter)
{
    return (intptr_t)converter != -1;
}

static void close_converter(iconv_t *converter)
{
    if (is_open(*converter))
        iconv_close(*converter);
}

/* The text may be a private key. In one step, iconv would keep it as wchar_t in a buffer of its own, and not wipe that.
 */
static muckle_result convert(uint8_t *out, size_t *len, size_t room, struct muckle_bytes text, const char *name,
                             muckle_error *err)
{
    MUCKLE_DEFER(close_converter) iconv_t widen = iconv_open("WCHAR_T", name);
    MUCKLE_DEFER(close_converter) iconv_t narrow = iconv_open("UTF-8", "WCHAR_T");
    char *from = (char *)text.data, *to = (char *)out;
    wchar_t wide[1024];
    bool good = true;

    if (!is_open(widen) || !is_open(narrow))
        return muckle_fail(err, MUCKLE_ERR_MALFORMED, "this system cannot read %s; save the file as UTF-8", name);
    while (good && text.len > 0) {
        char *end = (char *)wide, *start = end;
        size_t left = sizeof wide;
        good = iconv(widen, &from, &text.len, &end, &left) == 0 || errno == E2BIG;
        left = (size_t)(end - start);
        good = good && iconv(narrow, &start, &left, &to, &room) == 0;
    }
    muckle_wipe(wide, sizeof wide);
    *len = (size_t)(to - (char *)out);
    if (good)
        return MUCKLE_OK;
    return muckle_fail(err, MUCKLE_ERR_MALFORMED,
                       "the file starts as %s, but is cut short or goes on in another encoding; save it as UTF-8",
                       name);
}

muckle_result muckle_decode_by_bom(uint8_t *out, size_t *len, struct muckle_bytes file, muckle_error *err)
{
    struct encoding encoding = encoding_of(file);
    struct muckle_bytes text =
        encoding.mark_len > 0 ? muckle_bytes_at(file.data + encoding.mark_len, file.len - encoding.mark_len) : file;

    if (encoding.name != NULL)
        return convert(out, len, MUCKLE_UTF8_ROOM(file.len), text, encoding.name, err);
    muckle_copy(out, text);
    *len = text.len;
    return MUCKLE_OK;
}
