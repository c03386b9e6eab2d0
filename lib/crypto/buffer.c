#include "crypto/buffer.h"

#include <openssl/crypto.h>

#define LEAST_CAPACITY 64 /* a hub keeps several small buffers for each peer */
#define MOST_CAPACITY ((size_t)1 << 30)

void *muckle_alloc(size_t size)
{
    return OPENSSL_zalloc(size);
}

void muckle_release(void *memory, size_t size)
{
    if (memory == NULL)
        return;
    muckle_wipe(memory, size);
    OPENSSL_free(memory);
}

static uint8_t *storage(const struct muckle_buffer *b)
{
    return b->data == NULL ? NULL : b->data - b->dropped;
}

void muckle_buffer_free(struct muckle_buffer *b)
{
    muckle_release(storage(b), b->capacity);
    *b = (struct muckle_buffer){ 0 };
}

static bool make_room(struct muckle_buffer *b, size_t len)
{
    if (len > MOST_CAPACITY - b->len)
        return false;
    size_t needed = b->len + len;
    if (b->data != NULL && needed <= b->capacity - b->dropped)
        return true;

    uint8_t *old = storage(b);
    if (old != NULL && needed <= b->capacity) {
        b->data = memmove(old, b->data, b->len);
    } else {
        /* No realloc: it would leave the old copy unwiped. */
        size_t capacity = (needed > 2 * b->capacity ? needed : 2 * b->capacity) + LEAST_CAPACITY;
        uint8_t *fresh = OPENSSL_malloc(capacity);
        if (fresh == NULL)
            return false;
        if (old != NULL)
            memcpy(fresh, b->data, b->len);
        muckle_release(old, b->capacity);
        b->data = fresh;
        b->capacity = capacity;
    }
    b->dropped = 0;
    return true;
}

uint8_t *muckle_buffer_grow(struct muckle_buffer *b, size_t len)
{
    if (b->failed || !make_room(b, len)) {
        b->failed = true;
        return NULL;
    }
    b->len += len;
    return b->data + b->len - len;
}

void muckle_buffer_drop(struct muckle_buffer *b, size_t len)
{
    if (len >= b->len) {
        b->data = storage(b);
        b->len = b->dropped = 0;
    } else {
        b->data += len;
        b->dropped += len;
        b->len -= len;
    }
}

void muckle_put(struct muckle_buffer *b, struct muckle_bytes bytes)
{
    uint8_t *to = bytes.len > 0 ? muckle_buffer_grow(b, bytes.len) : NULL;

    if (to != NULL)
        muckle_copy(to, bytes);
}

void muckle_put_int(struct muckle_buffer *b, uint64_t value, size_t width)
{
    uint8_t *to = muckle_buffer_grow(b, width);

    if (to != NULL)
        muckle_store_int(to, value, width);
}

void muckle_put_sized(struct muckle_buffer *b, struct muckle_bytes bytes, size_t width)
{
    if ((uint64_t)bytes.len >> (8 * width) != 0)
        b->failed = true;
    muckle_put_int(b, bytes.len, width);
    muckle_put(b, bytes);
}
