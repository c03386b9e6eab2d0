/* A connection to charon's VICI socket, on the loop. It carries one request at a time, and events at any time. */
#ifndef MUCKLE_KEEPER_OUTPUTS_IPSEC_VICI_H
#define MUCKLE_KEEPER_OUTPUTS_IPSEC_VICI_H

#include "io/socket.h"
#include "keeper/outputs/ipsec/vici_message.h"

/* Starts as { 0 }. */
struct muckle_vici {
    struct muckle_socket *socket; /* NULL while closed */
    struct muckle_buffer in, out;
    size_t lent;       /* bytes of `in` that the last packet points into */
    const char *asked; /* the name in the request that has no answer yet */
    enum muckle_vici_type expected;
    bool absent; /* the last opening failed because nothing listens there */
};

/* Never waits: MUCKLE_ERR_BUSY says that charon's queue is full. `run` is called when there may be more to hear. */
MUCKLE_MUST_USE muckle_result muckle_vici_open(struct muckle_vici *vici, uv_loop_t *loop, const char *path,
                                               muckle_run_fn *run, void *owner, muckle_error *err);
void muckle_vici_close(struct muckle_vici *vici);

/* `name` must last until the answer. `message` may be NULL. A failure shows in muckle_vici_hear(). */
void muckle_vici_ask(struct muckle_vici *vici, const char *name, const struct muckle_buffer *message);
void muckle_vici_register(struct muckle_vici *vici, const char *name);
/* Gives an event or the answer, good until the next call, or MUCKLE_ERR_BUSY. Close after any other failure. */
MUCKLE_MUST_USE muckle_result muckle_vici_hear(struct muckle_vici *vici, struct muckle_vici_packet *packet,
                                               muckle_error *err);

#endif
