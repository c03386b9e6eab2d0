#include "protocol/wire.h"

bool muckle_gather(struct muckle_buffer *b, size_t len, struct muckle_reader *input)
{
    if (b->len < len)
        muckle_put(b, muckle_read(input, muckle_min(len - b->len, input->left)));
    return b->len >= len;
}

void muckle_extension_write(struct muckle_buffer *extensions, enum muckle_extension type, struct muckle_bytes value)
{
    muckle_put_int(extensions, type, 2);
    muckle_put_sized(extensions, value, 2);
}

bool muckle_extension_find(struct muckle_bytes extensions, enum muckle_extension wanted, struct muckle_reader *value,
                           struct muckle_reader *body)
{
    struct muckle_reader r = muckle_reader_of(extensions);
    bool found = false;

    while (r.left > 0 && !r.failed) {
        uint64_t type = muckle_read_int(&r, 2);
        struct muckle_bytes bytes = muckle_read_sized(&r, 2);
        if (type == wanted) {
            r.failed |= found;
            *value = muckle_reader_of(bytes);
            found = true;
        }
    }
    body->failed |= r.failed;
    return found;
}
