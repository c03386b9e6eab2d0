#include "util/unicode.h"

struct encoding {
    const char *mark;
    size_t mark_len, width;
    bool big_endian;
};

static const struct encoding marked[] = {
    { "\xef\xbb\xbf", 3, 1, false }, { "\xff\xfe\0\0", 4, 4, false }, { "\0\0\xfe\xff", 4, 4, true },
    { "\xff\xfe", 2, 2, false },     { "\xfe\xff", 2, 2, true },
};

static struct encoding encoding_of(struct muckle_bytes text)
{
    for (size_t i = 0; i < MUCKLE_COUNT(marked); i++)
        if (text.len >= marked[i].mark_len && memcmp(text.data, marked[i].mark, marked[i].mark_len) == 0)
            return marked[i];
    /* Our formats all start with ASCII, so UTF-16 shows even without a mark. */
    if (text.len >= 2 && (text.data[0] == 0) != (text.data[1] == 0))
        return (struct encoding){ .width = 2, .big_endian = text.data[0] == 0 };
    return (struct encoding){ .width = 1 };
}

bool muckle_has_bom(struct muckle_bytes text)
{
    return encoding_of(text).mark_len > 0;
}

static uint32_t read_unit(struct muckle_reader *r, struct encoding encoding)
{
    struct muckle_bytes unit = muckle_read(r, encoding.width);
    uint32_t value = 0;

    for (size_t i = 0; i < unit.len; i++)
        value = value << 8 | unit.data[encoding.big_endian ? i : unit.len - 1 - i];
    return value;
}

/* 0 stands for anything that is no character. */
static uint32_t read_point(struct muckle_reader *r, struct encoding encoding)
{
    uint32_t high = read_unit(r, encoding);

    if (high < 0xd800 || high > 0xdfff)
        return high <= 0x10ffff ? high : 0;
    uint32_t low = read_unit(r, encoding);
    return high < 0xdc00 && low >= 0xdc00 && low <= 0xdfff ? 0x10000 + ((high & 0x3ff) << 10 | (low & 0x3ff)) : 0;
}

static void put_point(struct muckle_buffer *out, uint32_t point)
{
    static const uint8_t lead[] = { 0, 0xc0, 0xe0, 0xf0 };
    int more = (point >= 0x80) + (point >= 0x800) + (point >= 0x10000);

    muckle_put_int(out, lead[more] | point >> 6 * more, 1);
    while (more-- > 0)
        muckle_put_int(out, 0x80 | (point >> 6 * more & 0x3f), 1);
}

muckle_result muckle_to_utf8(struct muckle_buffer *text, muckle_error *err)
{
    struct encoding encoding = encoding_of(muckle_buffer_bytes(text));
    struct muckle_reader r = muckle_reader_of(muckle_buffer_bytes(text));
    MUCKLE_BUFFER out = { 0 };

    muckle_read(&r, encoding.mark_len);
    if (encoding.width == 1 && r.left > 0 && memchr(r.next, 0, r.left) == NULL)
        muckle_put(&out, muckle_read(&r, r.left));
    while (r.left > 0) {
        uint32_t point = encoding.width > 1 ? read_point(&r, encoding) : 0;
        if (point == 0)
            return muckle_fail(err, MUCKLE_ERR_MALFORMED, "this is not text; save it as UTF-8");
        put_point(&out, point);
    }
    MUCKLE_TRY(muckle_explain(err, muckle_buffer_result(&out)));
    struct muckle_buffer old = *text;
    *text = out;
    out = old;
    return MUCKLE_OK;
}

muckle_result muckle_end_with_nul(struct muckle_buffer *text, muckle_error *err)
{
    muckle_put_int(text, 0, 1);
    MUCKLE_TRY(muckle_explain(err, muckle_buffer_result(text)));
    text->len--;
    return MUCKLE_OK;
}
