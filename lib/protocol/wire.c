#include "protocol/wire.h"

bool muckle_gather(struct muckle_buffer *b, size_t len, struct muckle_reader *input)
{
    if (b->len < len)
        muckle_put(b, muckle_read(input, muckle_min(len - b->len, input->left)));
    return b->len >= len;
}

void muckle_no_extensions_write(struct muckle_buffer *b)
{
    muckle_put_sized(b, MUCKLE_NO_BYTES, 2);
}

void muckle_extension_write(struct muckle_buffer *b, enum muckle_extension type, struct muckle_bytes value)
{
    muckle_put_int(b, 2 + 2 + value.len, 2);
    muckle_put_int(b, type, 2);
    muckle_put_sized(b, value, 2);
}

bool muckle_extension_read(struct muckle_reader *r, enum muckle_extension wanted, struct muckle_reader *value)
{
    struct muckle_reader extensions = muckle_reader_of(muckle_read_sized(r, 2));
    bool found = false;

    while (extensions.left > 0 && !extensions.failed) {
        uint64_t type = muckle_read_int(&extensions, 2);
        struct muckle_bytes bytes = muckle_read_sized(&extensions, 2);
        if (value != NULL && type == wanted) {
            extensions.failed |= found;
            *value = muckle_reader_of(bytes);
            found = true;
        }
    }
    r->failed |= extensions.failed;
    return found;
}

void muckle_extensions_skip(struct muckle_reader *r)
{
    muckle_extension_read(r, MUCKLE_EXTENSION_SEEDING, NULL);
}
