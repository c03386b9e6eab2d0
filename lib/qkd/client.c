/* The queue of requests: turns, retries and deadlines. */
#include "qkd/client.h"

#include <limits.h>
#include <stdlib.h>
#include <time.h>

#include "base/base64.h"
#include "base/error.h"
#include "qkd/failover.h"
#include "qkd/libcurl.h"

enum {
    FIRST_PAUSE_MS = 100,
    FIRST_PAUSE_BY_ID_MS = 20, /* a key on its way to the far KME is usually close behind */
    LONGEST_PAUSE_MS = 1000,
    SILENCE_MS = 1000,   /* a try that is cancelled after this long counts against its URL */
    LAST_SHARE = 4,      /* with less than this share of its timeout left, a request leaves the queue unsent */
    DRAWS_MAX = 3,       /* tries of enc_keys that may each have cost a key */
    KEY_ENTRY_MAX = 256, /* bytes that we expect around one key in a reply */
};

struct muckle_qkd_request {
    muckle_qkd *qkd;
    TAILQ_ENTRY(muckle_qkd_request) open_link, waiting_link;
    struct muckle_qkd_transfer *transfer; /* NULL while it waits */
    int64_t start_at, deadline, pause;
    unsigned draws;
    struct muckle_qkd_failover failover;
    struct muckle_qkd_order order;
    struct muckle_qkd_query *query;
    muckle_error error; /* of the latest try */

    /* For a public call. */
    struct muckle_qkd_query own_query;
    muckle_qkd_id id;
    muckle_qkd_key key;
    char peer[MUCKLE_SAE_ID_MAX + 1];
};

static int64_t now_ms(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (int64_t)now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

static void wait_until(muckle_qkd_request *request, int64_t time)
{
    struct muckle_qkd_requests *waiting = &request->qkd->waiting;
    muckle_qkd_request *before = TAILQ_LAST(waiting, muckle_qkd_requests);

    request->start_at = time;
    while (before != NULL && before->start_at > time)
        before = TAILQ_PREV(before, muckle_qkd_requests, waiting_link);
    if (before != NULL)
        TAILQ_INSERT_AFTER(waiting, before, request, waiting_link);
    else
        TAILQ_INSERT_HEAD(waiting, request, waiting_link);
}

/* Takes the request off its transfer, or out of the queue. */
static void withdraw(muckle_qkd *qkd, muckle_qkd_request *request)
{
    struct muckle_qkd_transfer *transfer = request->transfer;

    if (transfer == NULL) {
        TAILQ_REMOVE(&qkd->waiting, request, waiting_link);
        return;
    }
    curl_multi_remove_handle(qkd->multi, transfer->easy);
    muckle_wipe(transfer->body, transfer->body_len);
    transfer->request = NULL;
    request->transfer = NULL;
    qkd->running--;
}

/* Later requests start at another URL than this request's. */
static void demote(muckle_qkd *qkd, const muckle_qkd_request *request)
{
    if (request->failover.count > 0 && qkd->first_url == request->failover.at)
        qkd->first_url = (qkd->first_url + 1) % qkd->settings.url_count;
}

/* Puts the URL before the error, and after it those that failed earlier. */
static void name_urls(const muckle_qkd *qkd, const struct muckle_qkd_failover *failover, muckle_error *err)
{
    const struct muckle_qkd_url *urls = qkd->settings.urls;

    muckle_error_set(err, err->code, "key manager %.200s %s",
                     urls[failover->count > 0 ? failover->at : qkd->first_url].text, err->text);
    for (size_t i = 0; i < failover->count; i++)
        if (i != failover->at && failover->failure[i] != MUCKLE_OK)
            muckle_error_set(err, err->code, "%s; %.200s failed too (%s)", err->text, urls[i].text,
                             muckle_result_text(failover->failure[i]));
}

/* Ends the request; with `tell`, by calling its owner with the key, the status or request->error. */
static void finish(muckle_qkd *qkd, muckle_qkd_request *request, bool tell)
{
    muckle_error *err = request->error.code != MUCKLE_OK ? &request->error : NULL;
    const struct muckle_qkd_order *order = &request->order;

    withdraw(qkd, request);
    TAILQ_REMOVE(&qkd->open, request, open_link);
    qkd->open_count--;
    if (err != NULL)
        name_urls(qkd, &request->failover, err);
    muckle_copy(request->key.id, muckle_bytes_at(request->id, MUCKLE_QKD_ID_LEN));
    if (tell && order->done != NULL)
        order->done(order->user, err);
    else if (tell && order->status_done != NULL)
        order->status_done(order->user, err == NULL ? &qkd->report.status : NULL, err);
    else if (tell)
        order->key_done(order->user, err == NULL ? &request->key : NULL, err);
    muckle_qkd_key_wipe(&request->key);
    free(request);
}

static bool may_retry(muckle_qkd_request *request, int64_t now)
{
    const struct muckle_qkd_transfer *transfer = request->transfer;

    if (request->query->call == MUCKLE_QKD_ENC_KEYS)
        request->draws += transfer->sent - (muckle_qkd_transfer_may_have_drawn(transfer) ? 0 : 1);
    return !request->query->once && request->draws < DRAWS_MAX && now + request->pause < request->deadline;
}

/* Notes what the try showed of its URL. True if the request moves on to another. */
static bool fail_over(muckle_qkd *qkd, muckle_qkd_request *request, bool passing)
{
    const struct muckle_qkd_transfer *transfer = request->transfer;
    long status = muckle_qkd_transfer_status(transfer);
    muckle_result result = request->error.code;

    if (result == MUCKLE_OK)
        qkd->first_url = request->failover.at;
    /* Any URL of the KME would say the same of an unknown key or SAE. */
    if (result == MUCKLE_OK || (result == MUCKLE_ERR_QKD && status < 500))
        return false;
    demote(qkd, request);
    /* A draw that went out may have spent a key. */
    if (request->query->call == MUCKLE_QKD_ENC_KEYS && transfer->sent > 0)
        return false;
    return muckle_qkd_failover_next(&request->failover, result, passing);
}

static void conclude(muckle_qkd *qkd, muckle_qkd_request *request, CURLcode code)
{
    int64_t now = now_ms(), expiry = muckle_qkd_transfer_expiry(request->transfer);

    if (code == CURLE_OK)
        qkd->answered_at = now;
    if (expiry != 0)
        qkd->server_expiry[request->failover.at] = expiry;
    request->error.code = MUCKLE_OK;
    enum muckle_qkd_verdict verdict =
        muckle_qkd_transfer_judge(request->transfer, request->query, code, &request->error);
    if (fail_over(qkd, request, verdict == MUCKLE_QKD_RETRY || code == CURLE_OPERATION_TIMEDOUT)) {
        request->error.code = MUCKLE_OK;
        withdraw(qkd, request);
        wait_until(request, 0); /* it has had its turn in the queue */
        return;
    }
    if (verdict == MUCKLE_QKD_RETRY && may_retry(request, now)) {
        withdraw(qkd, request);
        wait_until(request, now + request->pause);
        request->pause = request->pause < LONGEST_PAUSE_MS / 2 ? request->pause * 2 : LONGEST_PAUSE_MS;
        return;
    }
    if (verdict == MUCKLE_QKD_ACCEPT && request->order.key_done != NULL && request->query->call == MUCKLE_QKD_ENC_KEYS)
        request->error.code = muckle_qkd_used_add(&qkd->used, request->query, NULL, 0, &request->error);
    finish(qkd, request, true);
}

/* It has never been sent, though the KME has answered others since it came. */
static bool waits_behind_others(const muckle_qkd_request *request)
{
    return request->failover.count == 0 && request->qkd->answered_at > request->start_at;
}

/* If the KME answered an earlier try, that answer says more than the timeout. */
static void expire(muckle_qkd *qkd, muckle_qkd_request *request)
{
    const char *cause = request->transfer == NULL      ? "it is still busy with our earlier requests"
                        : request->transfer->sent == 0 ? "no connection could be made"
                                                       : "it accepted the request, but sent no complete reply";

    request->query->crowded_out = waits_behind_others(request);
    if (request->error.code == MUCKLE_OK && request->transfer != NULL)
        demote(qkd, request);
    if (request->error.code == MUCKLE_OK)
        muckle_error_set(&request->error, MUCKLE_ERR_TIMEOUT,
                         "timed out after %g s: %s; check it and the network, or raise the timeout",
                         (double)qkd->settings.timeout_ms / 1000, cause);
    finish(qkd, request, true);
}

static muckle_result start(muckle_qkd *qkd, muckle_qkd_request *request, int64_t now, muckle_error *err)
{
    struct muckle_qkd_transfer **idle = qkd->transfers;
    struct muckle_qkd_failover *failover = &request->failover;

    while (*idle != NULL && (*idle)->request != NULL)
        idle++;
    struct muckle_qkd_transfer *transfer = *idle != NULL ? *idle : muckle_qkd_transfer_new(&qkd->settings, err);
    if (transfer == NULL)
        return err->code;
    *idle = transfer;
    unsigned sends = request->query->call == MUCKLE_QKD_ENC_KEYS ? DRAWS_MAX - request->draws : UINT_MAX;
    if (failover->count == 0)
        *failover = (struct muckle_qkd_failover){ .count = qkd->settings.url_count, .at = qkd->first_url };
    MUCKLE_TRY(muckle_qkd_transfer_prepare(transfer, &qkd->settings.urls[failover->at], request->query, sends,
                                           muckle_qkd_failover_share(failover, request->deadline - now), err));
    if (curl_multi_add_handle(qkd->multi, transfer->easy) != CURLM_OK)
        return muckle_explain(err, MUCKLE_ERR_INTERNAL);
    withdraw(qkd, request);
    request->start_at = now;
    request->transfer = transfer;
    transfer->request = request;
    qkd->running++;
    return MUCKLE_OK;
}

static muckle_qkd_request *next_in_turn(const muckle_qkd *qkd)
{
    return qkd->running < qkd->settings.connections ? TAILQ_FIRST(&qkd->waiting) : NULL;
}

/*
 * While more requests come than the KME answers, the oldest has too little time left: it would time out on the wire and
 * take its connection along, and so would each one behind it. So the newest goes first until the queue has caught up.
 */
static muckle_qkd_request *next_to_start(muckle_qkd *qkd, int64_t now)
{
    muckle_qkd_request *request = next_in_turn(qkd);

    if (request == NULL || request->start_at > now)
        return NULL;
    if (request->deadline - now > qkd->settings.timeout_ms / 2)
        return request;
    for (request = TAILQ_LAST(&qkd->waiting, muckle_qkd_requests); request->start_at > now;)
        request = TAILQ_PREV(request, muckle_qkd_requests, waiting_link);
    return request;
}

/* A callback may start and cancel requests, so each loop looks at its list afresh. */
bool muckle_qkd_advance(muckle_qkd *qkd)
{
    muckle_qkd_request *request;
    bool started = false;
    int left;

    for (CURLMsg *message; (message = curl_multi_info_read(qkd->multi, &left)) != NULL;) {
        char *transfer = NULL;
        if (curl_easy_getinfo(message->easy_handle, CURLINFO_PRIVATE, &transfer) == CURLE_OK)
            conclude(qkd, ((struct muckle_qkd_transfer *)transfer)->request, message->data.result);
    }
    int64_t now = now_ms();
    while ((request = TAILQ_FIRST(&qkd->open)) != NULL && request->deadline <= now)
        expire(qkd, request);
    while ((request = next_to_start(qkd, now)) != NULL) {
        /* A request that times out on the wire loses its key. */
        if (waits_behind_others(request) && request->deadline - now < qkd->settings.timeout_ms / LAST_SHARE)
            expire(qkd, request);
        else if (start(qkd, request, now, &request->error) == MUCKLE_OK)
            started = true;
        else
            finish(qkd, request, true);
    }
    return started;
}

int64_t muckle_qkd_next_wake(const muckle_qkd *qkd)
{
    const muckle_qkd_request *oldest = TAILQ_FIRST(&qkd->open), *next = next_in_turn(qkd);
    long curl_wake = -1;

    curl_multi_timeout(qkd->multi, &curl_wake);
    if (oldest == NULL)
        return curl_wake;
    int64_t wake = (next != NULL && next->start_at < oldest->deadline ? next->start_at : oldest->deadline) - now_ms();
    if (curl_wake >= 0 && curl_wake < wake)
        return curl_wake;
    return wake > 0 ? wake : 0;
}

size_t muckle_qkd_most_keys(const muckle_qkd *qkd, enum muckle_qkd_call call, size_t key_len)
{
    return muckle_min(qkd->settings.protocol->most_keys(call, qkd->settings.use_get),
                      MUCKLE_QKD_REPLY_MAX / (MUCKLE_BASE64_LEN(key_len) + KEY_ENTRY_MAX));
}

static muckle_result check_id(const muckle_qkd *qkd, const char *id, muckle_error *err)
{
    const struct muckle_qkd_protocol *protocol = qkd->settings.protocol;

    return protocol->is_id(muckle_text(id)) ? MUCKLE_OK
                                            : muckle_fail(err, MUCKLE_ERR_USAGE, "a key ID is %s", protocol->id_form);
}

static muckle_result check_names(const muckle_qkd *qkd, const struct muckle_qkd_order *order, muckle_error *err)
{
    const struct muckle_qkd_query *query = order->query;
    const char *peer = query != NULL ? query->peer : order->peer;

    /* No escaping keeps a server from reading "." and ".." as steps in the path. */
    if (peer == NULL || peer[0] == '\0' || strlen(peer) > MUCKLE_SAE_ID_MAX || strcmp(peer, ".") == 0 ||
        strcmp(peer, "..") == 0)
        return muckle_fail(err, MUCKLE_ERR_USAGE, "an SAE ID has 1 to %d bytes, and is not '.' or '..'",
                           MUCKLE_SAE_ID_MAX);
    for (size_t i = 0; query != NULL && query->call == MUCKLE_QKD_DEC_KEYS && i < query->number; i++)
        MUCKLE_TRY(check_id(qkd, query->ids[i], err));
    return order->key_id != NULL ? check_id(qkd, order->key_id, err) : MUCKLE_OK;
}

static void make_own_query(muckle_qkd_request *request)
{
    const struct muckle_qkd_order *order = &request->order;

    request->query = &request->own_query;
    request->own_query = (struct muckle_qkd_query){ .call = order->status_done != NULL ? MUCKLE_QKD_STATUS
                                                            : order->key_id != NULL    ? MUCKLE_QKD_DEC_KEYS
                                                                                       : MUCKLE_QKD_ENC_KEYS,
                                                    .peer = request->peer,
                                                    .number = 1,
                                                    .key_len = MUCKLE_QKD_KEY_LEN,
                                                    .ids = &request->id,
                                                    .keys = request->key.bytes,
                                                    .report = &request->qkd->report };
    muckle_copy(request->peer, muckle_text(order->peer));
    if (order->key_id != NULL)
        muckle_copy(request->id, muckle_text(order->key_id));
}

muckle_result muckle_qkd_submit(muckle_qkd *qkd, const struct muckle_qkd_order *order, muckle_qkd_request **request,
                                muckle_error *err)
{
    MUCKLE_TRY(check_names(qkd, order, err));
    MUCKLE_TRY(muckle_qkd_check(qkd, err));
    if (qkd->open_count == MUCKLE_QKD_REQUESTS_MAX)
        return muckle_fail(err, MUCKLE_ERR_BUSY, "%d requests already wait for key manager %s; try again later",
                           MUCKLE_QKD_REQUESTS_MAX, qkd->settings.urls[qkd->first_url].text);
    if (!qkd->in_use &&
        (curl_multi_setopt(qkd->multi, CURLMOPT_MAXCONNECTS, (long)qkd->settings.connections) != CURLM_OK ||
         curl_multi_setopt(qkd->multi, CURLMOPT_MAX_TOTAL_CONNECTIONS, (long)qkd->settings.connections) != CURLM_OK))
        return muckle_explain(err, MUCKLE_ERR_INTERNAL);
    muckle_qkd_request *made = malloc(sizeof *made);
    if (made == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    int64_t now = now_ms();
    *made = (muckle_qkd_request){
        .qkd = qkd, .deadline = now + qkd->settings.timeout_ms, .order = *order, .query = order->query
    };
    if (made->query == NULL)
        make_own_query(made);
    made->pause = made->query->call == MUCKLE_QKD_DEC_KEYS ? FIRST_PAUSE_BY_ID_MS : FIRST_PAUSE_MS;
    qkd->in_use = true;
    qkd->open_count++;
    TAILQ_INSERT_TAIL(&qkd->open, made, open_link);
    wait_until(made, now);
    if (request != NULL)
        *request = made;
    return MUCKLE_OK;
}

void muckle_qkd_cancel(muckle_qkd_request *request)
{
    if (request == NULL)
        return;
    muckle_qkd *qkd = request->qkd;
    /* A caller with less patience than our timeout would else never get past a silent URL. */
    if (request->transfer != NULL && now_ms() - request->start_at >= SILENCE_MS)
        demote(qkd, request);
    finish(qkd, request, false);
    if (qkd->timer != NULL)
        qkd->timer(qkd->loop, muckle_qkd_next_wake(qkd));
}

muckle_result muckle_qkd_new(muckle_qkd **qkd, const char *url, muckle_error *err)
{
    *qkd = NULL;
    if (curl_global_init(CURL_GLOBAL_DEFAULT) != CURLE_OK)
        return muckle_fail(err, MUCKLE_ERR_INTERNAL, "libcurl does not start");
    muckle_qkd *made = calloc(1, sizeof *made);
    if (made == NULL) {
        curl_global_cleanup();
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    }
    TAILQ_INIT(&made->open);
    TAILQ_INIT(&made->waiting);
    made->multi = muckle_qkd_libcurl_multi();
    muckle_result result = made->multi != NULL ? muckle_qkd_settings_init(&made->settings, url != NULL ? url : "", err)
                                               : muckle_explain(err, MUCKLE_ERR_MEMORY);
    if (result == MUCKLE_OK)
        *qkd = made;
    else
        muckle_qkd_free(made);
    return result;
}

void muckle_qkd_free(muckle_qkd *qkd)
{
    if (qkd == NULL)
        return;
    for (muckle_qkd_request *request = TAILQ_FIRST(&qkd->open), *next; request != NULL; request = next) {
        next = TAILQ_NEXT(request, open_link);
        finish(qkd, request, false);
    }
    for (size_t i = 0; i < MUCKLE_COUNT(qkd->transfers); i++)
        muckle_qkd_transfer_free(qkd->transfers[i]);
    curl_multi_cleanup(qkd->multi);
    if (qkd->timer != NULL)
        qkd->timer(qkd->loop, -1);
    muckle_qkd_settings_free(&qkd->settings);
    muckle_qkd_used_free(&qkd->used);
    free(qkd);
    curl_global_cleanup();
}

struct muckle_qkd_expiry muckle_qkd_expiry(const muckle_qkd *qkd)
{
    struct muckle_qkd_expiry expiry = { .identity = qkd->settings.identity.chain.first_expiry,
                                        .ca = qkd->settings.ca.last_expiry };

    for (size_t i = 0; i < qkd->settings.url_count; i++)
        if (qkd->server_expiry[i] != 0 && (expiry.server == 0 || qkd->server_expiry[i] < expiry.server))
            expiry.server = qkd->server_expiry[i];
    return expiry;
}

void muckle_qkd_key_wipe(muckle_qkd_key *key)
{
    muckle_wipe(key, sizeof *key);
}
