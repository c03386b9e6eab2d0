#include "protocol/wire.h"

bool muckle_gather(struct muckle_buffer *b, size_t len, struct muckle_reader *input)
{
    if (b->len < len)
        muckle_put(b, muckle_read(input, muckle_min(len - b->len, input->left)));
    return b->len >= len;
}

void muckle_extensions_write(struct muckle_buffer *b)
{
    muckle_put_sized(b, MUCKLE_NO_BYTES, 2);
}

void muckle_extensions_skip(struct muckle_reader *r)
{
    struct muckle_reader extensions = muckle_reader_of(muckle_read_sized(r, 2));

    while (extensions.left > 0 && !extensions.failed) {
        muckle_read_int(&extensions, 2);
        muckle_read_sized(&extensions, 2);
    }
    r->failed |= extensions.failed;
}
