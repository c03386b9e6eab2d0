/* Lends the engine the sockets that take a capability: those with the configured mark, or on a configured low port. */
#ifndef MUCKLE_KEEPER_SOCKETS_H
#define MUCKLE_KEEPER_SOCKETS_H

#include <stdatomic.h>

#include "config/settings.h"
#include "io/messages.h"

#define MUCKLE_LOW_PORTS 1024

/* Starts as { 0 }. The engine waits for each answer, so a thread of its own gives them. */
struct muckle_lender {
    int fd;
    uint32_t mark;
    uv_thread_t thread;
    atomic_bool allowed[MUCKLE_LOW_PORTS];
};

/* The ports that these settings listen on, in place of those before. `next` may be NULL. */
void muckle_lender_allow(struct muckle_lender *lender, const struct muckle_settings *settings,
                         const struct muckle_settings *next);
/* Gives a socket, or -1 and errno. */
int muckle_lender_make(const struct muckle_lender *lender, const struct muckle_socket_request *request);
/* Takes over `fd`. */
MUCKLE_MUST_USE muckle_result muckle_lender_start(struct muckle_lender *lender, int fd, uint32_t mark,
                                                  muckle_error *err);
void muckle_lender_stop(struct muckle_lender *lender);

#endif
