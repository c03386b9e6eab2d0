/* What TCP can tell of whether a reply has arrived. */
#ifndef MUCKLE_KEYAPI_RECEIPT_H
#define MUCKLE_KEYAPI_RECEIPT_H

#include "io/socket.h"

/* Both count from the start of the connection. */
struct muckle_receipt {
    uint64_t written;   /* bytes that the kernel has taken */
    uint64_t reply_end; /* UINT64_MAX for a reply that was never written */
};

enum muckle_reply_fate {
    MUCKLE_REPLY_ON_ITS_WAY,
    MUCKLE_REPLY_ARRIVED, /* or it may have: a key that the caller may hold is never given again */
    MUCKLE_REPLY_LOST,
};

/* With `last_look`, it gives one of the last two. It may discard the input of a connection that has been reset. */
enum muckle_reply_fate muckle_receipt_check(const struct muckle_receipt *receipt, struct muckle_socket *socket,
                                            bool last_look);

#endif
