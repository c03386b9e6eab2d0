/* Blocking requests: the same queue, driven by libcurl's own poll. */
#include "base/error.h"
#include "qkd/client.h"

struct outcome {
    muckle_qkd_key key;
    const muckle_qkd_status *status;
    muckle_error error;
};

static void on_key(void *user, const muckle_qkd_key *key, const muckle_error *err)
{
    struct outcome *outcome = user;

    if (err != NULL)
        outcome->error = *err;
    else
        outcome->key = *key;
}

static void on_status(void *user, const muckle_qkd_status *status, const muckle_error *err)
{
    struct outcome *outcome = user;

    outcome->status = status;
    if (err != NULL)
        outcome->error = *err;
}

static void on_query(void *user, const muckle_error *err)
{
    if (err != NULL)
        ((struct outcome *)user)->error = *err;
}

static muckle_result run(muckle_qkd *qkd, struct muckle_qkd_order order, struct outcome *outcome, muckle_error *err)
{
    int running;

    if (qkd->timer != NULL)
        return muckle_fail(err, MUCKLE_ERR_USAGE, "a client on a loop takes no blocking requests; make another client");
    order.user = outcome;
    MUCKLE_TRY(muckle_qkd_submit(qkd, &order, NULL, err));
    /* Should libcurl fail here, the request's deadline still ends the loop. */
    while (qkd->open_count > 0) {
        curl_multi_poll(qkd->multi, NULL, 0, (int)muckle_qkd_next_wake(qkd), NULL);
        curl_multi_perform(qkd->multi, &running);
        muckle_qkd_advance(qkd);
    }
    if (err != NULL && outcome->error.code != MUCKLE_OK)
        *err = outcome->error;
    return outcome->error.code;
}

/* `key_id` may point into `key`. */
static muckle_result get(muckle_qkd *qkd, const char *peer, const char *key_id, muckle_qkd_key *key, muckle_error *err)
{
    struct outcome outcome = { 0 };
    muckle_result result =
        run(qkd, (struct muckle_qkd_order){ .peer = peer, .key_id = key_id, .key_done = on_key }, &outcome, err);

    *key = outcome.key;
    muckle_qkd_key_wipe(&outcome.key);
    return result;
}

muckle_result muckle_qkd_get_key(muckle_qkd *qkd, const char *peer_sae_id, muckle_qkd_key *key, muckle_error *err)
{
    return get(qkd, peer_sae_id, NULL, key, err);
}

muckle_result muckle_qkd_get_key_by_id(muckle_qkd *qkd, const char *peer_sae_id, const char *key_id,
                                       muckle_qkd_key *key, muckle_error *err)
{
    return get(qkd, peer_sae_id, key_id != NULL ? key_id : "", key, err);
}

muckle_result muckle_qkd_get_status(muckle_qkd *qkd, const char *peer_sae_id, const muckle_qkd_status **status,
                                    muckle_error *err)
{
    struct outcome outcome = { 0 };
    muckle_result result =
        run(qkd, (struct muckle_qkd_order){ .peer = peer_sae_id, .status_done = on_status }, &outcome, err);

    *status = outcome.status;
    return result;
}

muckle_result muckle_qkd_run_query(muckle_qkd *qkd, struct muckle_qkd_query *query, muckle_error *err)
{
    struct outcome outcome = { 0 };

    return run(qkd, (struct muckle_qkd_order){ .query = query, .done = on_query }, &outcome, err);
}
