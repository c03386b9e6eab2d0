/* What TCP can tell of whether a reply has arrived. */
#ifndef MUCKLE_KEYAPI_RECEIPT_H
#define MUCKLE_KEYAPI_RECEIPT_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* All count from the start of the connection. */
struct muckle_receipt {
    uint64_t written;   /* bytes that the kernel has taken */
    uint64_t reply_end; /* UINT64_MAX for a reply that was never written */
    uint64_t probe_end; /* what follows waits until this much is acknowledged; 0 for no such place */
};

enum muckle_reply_fate {
    MUCKLE_REPLY_ON_ITS_WAY,
    MUCKLE_REPLY_ARRIVED, /* or it may have: a key that the caller may hold is never given again */
    MUCKLE_REPLY_LOST,
};

/* The next `len` bytes are a reply with keys. */
void muckle_receipt_expect(struct muckle_receipt *receipt, int fd, size_t len);
/* How many of the next `len` bytes may be written now. No event tells when more may. */
size_t muckle_receipt_may_write(const struct muckle_receipt *receipt, int fd, size_t len);
/* With `last_look`, it gives one of the last two. */
enum muckle_reply_fate muckle_receipt_check(const struct muckle_receipt *receipt, int fd, bool last_look);

#endif
