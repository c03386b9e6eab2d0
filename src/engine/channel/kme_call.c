#include "engine/channel/kme_call.h"

#include "crypto/library.h"
#include "engine/bridge/path.h"
#include "engine/channel/detour.h"
#include "engine/channel/first_keys.h"
#include "engine/channel/qkd_network.h"
#include "qkd/client.h"

static void on_reply(void *call, const muckle_error *err)
{
    muckle_kme_call_end(call, err);
}

static muckle_result start_direct(struct muckle_kme_call *call, muckle_error *err)
{
    const struct muckle_kme_settings *kme = call->network->kme;
    muckle_qkd *qkd = muckle_setup_client(call->setup, kme, call->lane)->qkd;
    muckle_qkd_request *request;

    call->query.number =
        muckle_min(call->query.number, muckle_qkd_most_keys(qkd, call->query.call, call->query.key_len));
    muckle_kme_hosts_look_up(call->setup->kme_hosts, kme, call->remote->node->outward);
    MUCKLE_TRY(muckle_qkd_request_query(qkd, &call->query, on_reply, call, &request, err));
    call->work = request;
    return MUCKLE_OK;
}

static void cancel_direct(struct muckle_kme_call *call)
{
    muckle_qkd_cancel(call->work);
}

const struct muckle_key_path muckle_direct_path = { start_direct, cancel_direct };

static const struct muckle_key_path *path_of(const struct muckle_kme_call *call)
{
    const struct muckle_peer_settings *peer = call->remote->settings;
    bool is_direct = peer->via_name == NULL || (peer->via != NULL && call->query.call == MUCKLE_QKD_DEC_KEYS);

    return is_direct ? &muckle_direct_path : &muckle_bridged_path;
}

/* Our own key service tells whether QKD went into its keys. The operator who names another kind knows already. */
static bool checks_maker(const struct muckle_kme_call *call)
{
    const struct muckle_kme_record *kme = call->state->kme;

    return call->query.call != MUCKLE_QKD_STATUS && call->path == &muckle_direct_path &&
           strcmp(call->network->kme->kind, MUCKLE_KIND_QKD) == 0 &&
           (kme->ours || kme->maker_known_for != muckle_kme_identity(call->network->kme));
}

static bool knows_maker(const struct muckle_kme_call *call)
{
    const struct muckle_stock *stock = &call->state->stock;

    return stock->known && stock->maker != MUCKLE_QKD_OURS_UNDECIDED &&
           muckle_node_now(call->remote->node) - stock->heard_at < MUCKLE_STOCK_EVERY_MS;
}

static muckle_result check_maker(const struct muckle_kme_call *call, muckle_error *err)
{
    const struct muckle_stock *stock = &call->state->stock;
    struct muckle_kme_record *kme = call->state->kme;

    if (!checks_maker(call) || (stock->known && stock->maker == MUCKLE_QKD_OURS_WITH_QKD))
        return MUCKLE_OK;
    /* A stage derives its keys too. A pad stands for a QKD key of its own. */
    if (stock->known && stock->maker == MUCKLE_QKD_OURS_DERIVED && call->lane != MUCKLE_FOR_PADS)
        return MUCKLE_OK;
    if (stock->known && stock->maker == MUCKLE_QKD_OURS_DERIVED)
        return muckle_fail(err, MUCKLE_ERR_QKD_POLICY,
                           "is a Muckle# key service that derives its keys, so a router would get no QKD key of its "
                           "own; remove 'keys_per_stage' there, or set it here too");
    if (stock->known && stock->maker == MUCKLE_QKD_OURS_WITHOUT_QKD)
        return muckle_fail(err, MUCKLE_ERR_QKD_POLICY, MUCKLE_WITHOUT_QKD_TEXT);
    if (kme->ours && kme->maker_known_for == muckle_kme_identity(call->network->kme))
        return muckle_fail(err, MUCKLE_ERR_QKD,
                           "is a Muckle# key service, and has not said that its keys are from QKD");
    /* It gives keys and no status, as ours would not. */
    kme->ours = false;
    kme->maker_known_for = muckle_kme_identity(call->network->kme);
    return MUCKLE_OK;
}

/* Equal keys from two of a peer's networks would cancel each other in a pad. */
static muckle_result check_fresh(const struct muckle_kme_call *call, muckle_error *err)
{
    const struct muckle_qkd_query *query = &call->query;
    struct muckle_kme_record *kme = call->state->kme;
    const struct muckle_qkd_used *others[MUCKLE_NETWORKS_MAX];
    size_t count = 0;

    for (size_t i = 0; i < query->number; i++)
        if (muckle_all_zero(muckle_bytes_at(query->keys + i * query->key_len, query->key_len)))
            return muckle_fail(err, MUCKLE_ERR_MALFORMED,
                               "gave a key that is all zeros, so it is not secret; have it repaired");
    for (size_t i = 0; i < MUCKLE_NETWORKS_MAX; i++) {
        const struct muckle_network_state *other = muckle_network_find(call->remote, i);
        if (other != NULL && other->kme != kme)
            others[count++] = &other->kme->used;
    }
    MUCKLE_TRY(muckle_qkd_used_add(&kme->used, query, others, count, err));
    if (call->lane == MUCKLE_FOR_PADS || query->key_len != MUCKLE_QKD_KEY_LEN)
        return MUCKLE_OK;
    if (!muckle_first_keys_admit(muckle_networks_first_keys(call->remote->node), query->keys, !kme->gave_stage_key))
        return muckle_fail(err, MUCKLE_ERR_QKD_REUSED,
                           "gave out as %s the same key as before this node last started; have it repaired, because a "
                           "QKD key must be used only once",
                           query->ids[0]);
    kme->gave_stage_key = true;
    return MUCKLE_OK;
}

static muckle_result name_kme(const struct muckle_kme_call *call, muckle_error *err)
{
    muckle_error_set(err, err->code, "key manager %.200s %s", call->network->kme->url, err->text);
    return err->code;
}

static bool is_stage_draw(const struct muckle_kme_call *call)
{
    return call->lane == MUCKLE_FOR_STAGE && call->query.call == MUCKLE_QKD_ENC_KEYS;
}

static void release(struct muckle_kme_call *call)
{
    muckle_list_remove(&call->link);
    call->state->draws -= call->query.call == MUCKLE_QKD_ENC_KEYS;
    call->state->stage_draws -= is_stage_draw(call);
    call->setup->users--;
    call->path = NULL;
    call->work = NULL;
}

muckle_result muckle_kme_call_start(struct muckle_kme_call *call, struct muckle_remote *remote, size_t network,
                                    muckle_error *err)
{
    if ((call->state = muckle_network_of(remote, network, err)) == NULL)
        return err->code;
    call->remote = remote;
    call->network = &remote->settings->networks[network];
    call->query.peer = call->network->sae_id;
    call->query.http_status = 0;
    call->query.met_empty = call->query.crowded_out = false;
    call->setup = remote->node->setup;
    call->setup->users++;
    call->path = path_of(call);
    call->state->draws += call->query.call == MUCKLE_QKD_ENC_KEYS;
    call->state->stage_draws += is_stage_draw(call);

    muckle_result result = MUCKLE_OK;
    if (checks_maker(call) && knows_maker(call) && check_maker(call, err) != MUCKLE_OK) {
        result = name_kme(call, err);
        call->query.http_status = 200;
        muckle_network_note(call, err);
    }
    if (result == MUCKLE_OK)
        result = call->path->start(call, err);
    if (result != MUCKLE_OK)
        release(call);
    else if (checks_maker(call) && !knows_maker(call))
        muckle_network_ask_stock(call->state);
    return result;
}

void muckle_kme_call_cancel(struct muckle_kme_call *call)
{
    if (!muckle_kme_call_runs(call))
        return;
    if (!muckle_listed(&call->link))
        call->path->cancel(call);
    /* A draw that is given up has still shown that the KME is empty. */
    if (is_stage_draw(call) && call->query.met_empty)
        call->state->next_is_late = true;
    release(call);
}

/* A key that has not reached the KME yet looks like an unknown one. */
static bool may_be_slow(const struct muckle_kme_call *call, const muckle_error *err)
{
    if (call->query.call == MUCKLE_QKD_STATUS)
        return false;
    return err->code == MUCKLE_ERR_TIMEOUT || (err->code == MUCKLE_ERR_QKD && call->query.call == MUCKLE_QKD_DEC_KEYS);
}

void muckle_advise_patience(muckle_error *err)
{
    muckle_error_set(err, err->code,
                     "%.660s; if a KME is slow, raise 'timeout' under [kme], and 'handshake_timeout' at both ends",
                     err->text);
}

static void finish(struct muckle_kme_call *call, const muckle_error *failure)
{
    muckle_error err = failure != NULL ? *failure : (muckle_error){ .code = MUCKLE_OK };
    struct muckle_qkd_query *query = &call->query;

    if (failure != NULL && query->crowded_out) {
        muckle_error_set(&err, MUCKLE_ERR_BUSY,
                         "gets more requests from us than it answers; if this continues, raise 'connections' under "
                         "[kme], raise 'rekey', or give this machine more CPU time");
        name_kme(call, &err);
    } else if (failure != NULL) {
        muckle_kme_hosts_blame(call->setup->kme_hosts, call->network->kme, &err);
        if (may_be_slow(call, &err))
            muckle_advise_patience(&err);
    } else if (query->call != MUCKLE_QKD_STATUS &&
               (check_maker(call, &err) != MUCKLE_OK || check_fresh(call, &err) != MUCKLE_OK)) {
        name_kme(call, &err);
        muckle_wipe(query->keys, query->number * query->key_len);
        query->http_status = 200;
    }
    muckle_network_note(call, err.code != MUCKLE_OK ? &err : NULL);
    release(call);
    call->done(call, err.code != MUCKLE_OK ? &err : NULL);
}

void muckle_kme_call_end(struct muckle_kme_call *call, const muckle_error *err)
{
    if (err == NULL && checks_maker(call) && !knows_maker(call) && call->state->asking != NULL)
        muckle_list_append(&call->state->calls, &call->link);
    else
        finish(call, err);
}

void muckle_kme_calls_resume(struct muckle_network_state *network)
{
    while (!muckle_list_empty(&network->calls))
        finish(MUCKLE_OWNER(network->calls.next, struct muckle_kme_call, link), NULL);
}
