/* Requests on the caller's event loop. */
#include "base/error.h"
#include "qkd/client.h"

static int on_socket(CURL *easy, curl_socket_t fd, int what, void *user, void *slot)
{
    muckle_qkd *qkd = user;
    unsigned events = (what == CURL_POLL_IN || what == CURL_POLL_INOUT ? MUCKLE_QKD_READABLE : 0U) |
                      (what == CURL_POLL_OUT || what == CURL_POLL_INOUT ? MUCKLE_QKD_WRITABLE : 0U);

    (void)easy;
    /* A failure is not passed on, as libcurl would then end every transfer. */
    qkd->watch(qkd->loop, fd, events, &slot);
    if (what != CURL_POLL_REMOVE)
        curl_multi_assign(qkd->multi, fd, events != 0 ? slot : NULL);
    return 0;
}

static void act(muckle_qkd *qkd, curl_socket_t fd, int events)
{
    int running;

    if (qkd->timer == NULL)
        return;
    curl_multi_socket_action(qkd->multi, fd, events, &running);
    /* A busy loop takes long for a turn, so a connection that has its reply sends the next request in the same one. */
    if (muckle_qkd_advance(qkd)) {
        curl_multi_socket_action(qkd->multi, CURL_SOCKET_TIMEOUT, 0, &running);
        muckle_qkd_advance(qkd);
    }
    qkd->timer(qkd->loop, muckle_qkd_next_wake(qkd));
}

void muckle_qkd_socket_ready(muckle_qkd *qkd, int fd, unsigned events)
{
    act(qkd, fd,
        (events & MUCKLE_QKD_READABLE ? CURL_CSELECT_IN : 0) | (events & MUCKLE_QKD_WRITABLE ? CURL_CSELECT_OUT : 0));
}

void muckle_qkd_timer_fired(muckle_qkd *qkd)
{
    act(qkd, CURL_SOCKET_TIMEOUT, 0);
}

static muckle_result submit(muckle_qkd *qkd, struct muckle_qkd_order order, muckle_qkd_request **request,
                            muckle_error *err)
{
    if (request != NULL)
        *request = NULL;
    if (qkd->timer == NULL || (order.done == NULL && order.key_done == NULL && order.status_done == NULL))
        return muckle_fail(err, MUCKLE_ERR_USAGE, "this request needs a callback, and muckle_qkd_set_loop() before it");
    if (!qkd->in_use && (curl_multi_setopt(qkd->multi, CURLMOPT_SOCKETFUNCTION, on_socket) != CURLM_OK ||
                         curl_multi_setopt(qkd->multi, CURLMOPT_SOCKETDATA, qkd) != CURLM_OK))
        return muckle_explain(err, MUCKLE_ERR_INTERNAL);
    MUCKLE_TRY(muckle_qkd_submit(qkd, &order, request, err));
    qkd->timer(qkd->loop, muckle_qkd_next_wake(qkd));
    return MUCKLE_OK;
}

muckle_result muckle_qkd_request_key(muckle_qkd *qkd, const char *peer_sae_id, const char *key_id,
                                     muckle_qkd_key_fn *done, void *user, muckle_qkd_request **request,
                                     muckle_error *err)
{
    return submit(qkd,
                  (struct muckle_qkd_order){ .peer = peer_sae_id, .key_id = key_id, .key_done = done, .user = user },
                  request, err);
}

muckle_result muckle_qkd_request_status(muckle_qkd *qkd, const char *peer_sae_id, muckle_qkd_status_fn *done,
                                        void *user, muckle_qkd_request **request, muckle_error *err)
{
    return submit(qkd, (struct muckle_qkd_order){ .peer = peer_sae_id, .status_done = done, .user = user }, request,
                  err);
}

muckle_result muckle_qkd_request_query(muckle_qkd *qkd, struct muckle_qkd_query *query, muckle_qkd_done_fn *done,
                                       void *user, muckle_qkd_request **request, muckle_error *err)
{
    return submit(qkd, (struct muckle_qkd_order){ .query = query, .done = done, .user = user }, request, err);
}
