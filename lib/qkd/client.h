/* The inside of a client, shared by its settings, its queue and its blocking calls. */
#ifndef MUCKLE_QKD_CLIENT_H
#define MUCKLE_QKD_CLIENT_H

#include <sys/queue.h>

#include "base/text.h"
#include "qkd/transfer.h"
#include "qkd/used.h"

TAILQ_HEAD(muckle_qkd_requests, muckle_qkd_request);

struct muckle_qkd {
    struct muckle_qkd_settings settings;
    bool in_use; /* the settings are frozen */
    CURLM *multi;
    struct muckle_qkd_transfer *transfers[MUCKLE_QKD_CONNECTIONS_MAX]; /* made as they are needed */
    size_t running, open_count;
    size_t first_url;                           /* where a request starts */
    int64_t server_expiry[MUCKLE_QKD_URLS_MAX]; /* as of the latest connection to each */
    struct muckle_qkd_requests open;            /* all of them, by deadline */
    struct muckle_qkd_requests waiting;         /* those not running, by the time they may start */

    muckle_qkd_watch_fn *watch;
    muckle_qkd_timer_fn *timer;
    void *loop;
    int64_t answered_at; /* of the KME's latest reply */

    /* For the public calls. */
    struct muckle_qkd_report report;
    struct muckle_qkd_used used;
};

/* In seconds since 1970; 0 where it is not known yet, or where dates do not count. */
struct muckle_qkd_expiry {
    int64_t identity; /* the first of our chain to expire */
    int64_t ca;       /* the last of the CAs that we were given */
    int64_t server;   /* the first of the chains that the KME showed */
};
struct muckle_qkd_expiry muckle_qkd_expiry(const muckle_qkd *qkd);

/*
 * Any query, on the loop or blocking. It must last until the end, and the caller wipes its keys and refuses used ones.
 * `done` is called as the public callbacks are, with NULL after a success.
 */
typedef void muckle_qkd_done_fn(void *user, const muckle_error *err);
muckle_result muckle_qkd_request_query(muckle_qkd *qkd, struct muckle_qkd_query *query, muckle_qkd_done_fn *done,
                                       void *user, muckle_qkd_request **request, muckle_error *err);
muckle_result muckle_qkd_run_query(muckle_qkd *qkd, struct muckle_qkd_query *query, muckle_error *err);
/* The most keys of `key_len` bytes that one request can carry. */
size_t muckle_qkd_most_keys(const muckle_qkd *qkd, enum muckle_qkd_call call, size_t key_len);

/* A request has a query and `done`, or else is a public call: for a status if `status_done` is set, or for a key. */
struct muckle_qkd_order {
    struct muckle_qkd_query *query;
    muckle_qkd_done_fn *done;
    const char *peer, *key_id;
    muckle_qkd_key_fn *key_done;
    muckle_qkd_status_fn *status_done;
    void *user;
};
muckle_result muckle_qkd_submit(muckle_qkd *qkd, const struct muckle_qkd_order *order, muckle_qkd_request **request,
                                muckle_error *err);
/* Ends the requests that are done or late, and starts those whose turn it is. True if it started any. */
bool muckle_qkd_advance(muckle_qkd *qkd);
/* Milliseconds until libcurl or the queue has something to do, or -1. */
int64_t muckle_qkd_next_wake(const muckle_qkd *qkd);

#endif
