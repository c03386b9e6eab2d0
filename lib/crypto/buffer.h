/* Memory that may hold secrets. All of it comes from libcrypto's allocator, and is wiped before it goes back. */
#ifndef MUCKLE_CRYPTO_BUFFER_H
#define MUCKLE_CRYPTO_BUFFER_H

#include "base/bytes.h"
#include "base/error.h"

/* Zeroed, or NULL. muckle_release takes NULL. */
void *muckle_alloc(size_t size);
void muckle_release(void *memory, size_t size);

/* A queue of bytes that starts as { 0 }. Its failure sticks, so a writer lists the fields and checks once. */
struct muckle_buffer {
    uint8_t *data; /* the first byte not yet dropped */
    size_t len;
    size_t dropped, capacity;
    bool failed;
};
#define MUCKLE_BUFFER MUCKLE_DEFER(muckle_buffer_free) struct muckle_buffer

void muckle_buffer_free(struct muckle_buffer *b);
/* Adds len bytes for the caller to fill; NULL on failure. Earlier pointers into the buffer may no longer hold. */
uint8_t *muckle_buffer_grow(struct muckle_buffer *b, size_t len);
/* Takes bytes off the front. */
void muckle_buffer_drop(struct muckle_buffer *b, size_t len);

void muckle_put(struct muckle_buffer *b, struct muckle_bytes bytes);
void muckle_put_int(struct muckle_buffer *b, uint64_t value, size_t width);
/* The bytes behind a length of `width` bytes, which must hold it. */
void muckle_put_sized(struct muckle_buffer *b, struct muckle_bytes bytes, size_t width);

static inline struct muckle_bytes muckle_buffer_bytes(const struct muckle_buffer *b)
{
    return muckle_bytes_at(b->data, b->len);
}

MUCKLE_MUST_USE static inline muckle_result muckle_buffer_result(const struct muckle_buffer *b)
{
    return b->failed ? MUCKLE_ERR_MEMORY : MUCKLE_OK;
}

#endif
