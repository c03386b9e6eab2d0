#include "util/unicode.h"

muckle_result muckle_to_utf8(struct muckle_buffer *text, muckle_error *err)
{
    MUCKLE_BUFFER out = { 0 };

    if (muckle_buffer_grow(&out, MUCKLE_UTF8_ROOM(text->len)) == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    MUCKLE_TRY(muckle_decode_by_bom(out.data, &out.len, muckle_buffer_bytes(text), err));
    if (memchr(out.data, 0, out.len) != NULL)
        return muckle_fail(err, MUCKLE_ERR_MALFORMED, MUCKLE_ZEROS_IN_TEXT);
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
