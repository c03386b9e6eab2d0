/* Borrowed bytes, and a reader that checks bounds in one place. Integers are big-endian. */
#ifndef MUCKLE_BASE_BYTES_H
#define MUCKLE_BASE_BYTES_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

struct muckle_bytes {
    const uint8_t *data;
    size_t len;
};

#define MUCKLE_NO_BYTES ((struct muckle_bytes){ 0 })
#define MUCKLE_ARRAY(array) muckle_bytes_at((array), sizeof(array))

static inline struct muckle_bytes muckle_bytes_at(const void *data, size_t len)
{
    return (struct muckle_bytes){ .data = data, .len = len };
}

static inline struct muckle_bytes muckle_text(const char *text)
{
    return muckle_bytes_at(text, strlen(text));
}

/* memcpy that takes empty bytes with no pointer. */
static inline void muckle_copy(void *to, struct muckle_bytes from)
{
    if (from.len > 0)
        memcpy(to, from.data, from.len);
}

static inline size_t muckle_min(size_t a, size_t b)
{
    return a < b ? a : b;
}

static inline void muckle_wipe(void *secret, size_t len)
{
    explicit_bzero(secret, len);
}

static inline void muckle_store_int(uint8_t *to, uint64_t value, size_t width)
{
    for (size_t i = width; i-- > 0; value >>= 8)
        to[i] = (uint8_t)value;
}

/* Its failure sticks, so a parser lists the fields and checks once, before it uses any. */
struct muckle_reader {
    const uint8_t *next;
    size_t left;
    bool failed;
};

static inline struct muckle_reader muckle_reader_of(struct muckle_bytes bytes)
{
    return (struct muckle_reader){ .next = bytes.data, .left = bytes.len };
}

static inline struct muckle_bytes muckle_read(struct muckle_reader *r, size_t len)
{
    if (r->failed || len > r->left) {
        r->failed = true;
        return MUCKLE_NO_BYTES;
    }
    struct muckle_bytes field = { .data = r->next, .len = len };
    if (len > 0)
        r->next += len;
    r->left -= len;
    return field;
}

static inline uint64_t muckle_read_int(struct muckle_reader *r, size_t width)
{
    struct muckle_bytes field = muckle_read(r, width);
    uint64_t value = 0;

    for (size_t i = 0; i < field.len; i++)
        value = value << 8 | field.data[i];
    return value;
}

/* A field behind a length of `width` bytes. */
static inline struct muckle_bytes muckle_read_sized(struct muckle_reader *r, size_t width)
{
    return muckle_read(r, (size_t)muckle_read_int(r, width));
}

static inline bool muckle_read_all(const struct muckle_reader *r)
{
    return !r->failed && r->left == 0;
}

#endif
