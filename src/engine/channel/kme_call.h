/* One request to one of a peer's QKD networks. Stages, pads and the questions about the stock all pass through here. */
#ifndef MUCKLE_ENGINE_CHANNEL_KME_CALL_H
#define MUCKLE_ENGINE_CHANNEL_KME_CALL_H

#include "engine/channel/node.h"
#include "qkd/protocol.h"

struct muckle_kme_call;
/* `err` is NULL after a success. The call may be freed or started anew from here. */
typedef void muckle_kme_done_fn(struct muckle_kme_call *call, const muckle_error *err);

struct muckle_kme_call {
    /* The caller sets these, and zeroes the rest. */
    struct muckle_qkd_query query; /* but for its `peer`; the start may lower its `number` */
    enum muckle_kme_lane lane;
    muckle_kme_done_fn *done;

    /* While it runs. */
    const struct muckle_key_path *path;
    struct muckle_remote *remote;
    const struct muckle_network_settings *network;
    struct muckle_network_state *state;
    struct muckle_list link;    /* while its keys wait for the KME's status */
    struct muckle_setup *setup; /* which holds `network` */
    void *work;                 /* the path's own */
};

/* One way in which a network's keys reach this node. */
struct muckle_key_path {
    /* After a success it calls muckle_kme_call_end() once, and not from in here. */
    muckle_result (*start)(struct muckle_kme_call *call, muckle_error *err);
    void (*cancel)(struct muckle_kme_call *call);
};
/* From the node's own KME. */
extern const struct muckle_key_path muckle_direct_path;

/*
 * `network` counts the peer's networks. Keys that were seen before are refused. If this fails, `done` is not called.
 */
MUCKLE_MUST_USE muckle_result muckle_kme_call_start(struct muckle_kme_call *call, struct muckle_remote *remote,
                                                    size_t network, muckle_error *err);
/* Does nothing to a call that does not run. */
void muckle_kme_call_cancel(struct muckle_kme_call *call);
/* For a path, once it has filled in the query's results. */
void muckle_kme_call_end(struct muckle_kme_call *call, const muckle_error *err);

/* Adds the two settings that must both allow for a slow KME. */
void muckle_advise_patience(muckle_error *err);
/* For the end of the network's request for its status. */
void muckle_kme_calls_resume(struct muckle_network_state *network);

static inline bool muckle_kme_call_runs(const struct muckle_kme_call *call)
{
    return call->path != NULL;
}

#endif
