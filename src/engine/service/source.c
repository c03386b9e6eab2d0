/* The requests of this node's SAEs. */
#include "engine/service/order.h"

#include "engine/channel/report.h"

#include "sources/source.h"
#include "util/log.h"

/* The two ends of a request. SKIP names the far node alone. */
struct ends {
    struct muckle_sae *own, *far;
    struct muckle_supply *supply;
};

static struct muckle_sae *caller_of(const struct muckle_service *service, const struct muckle_key_request *request)
{
    struct muckle_sae *sae = muckle_service_sae(service, muckle_text(request->caller));

    return sae != NULL && sae->supply == NULL ? sae : NULL;
}

/* The request's `work` is its SAE until it becomes an order. */
static void admit(void *service, struct muckle_key_request *request)
{
    struct muckle_sae *sae = request->work = caller_of(service, request);

    if (sae == NULL)
        muckle_request_refuse(request, MUCKLE_HTTP_UNAUTHORIZED, "'%s' is not an SAE of this node", request->caller);
    else if (request->proof != NULL && !muckle_sae_note_credential(service, sae, request->proof))
        muckle_request_refuse(request, MUCKLE_HTTP_UNAVAILABLE, "out of memory");
}

static struct muckle_supply *supply_of_pair(struct muckle_list *item)
{
    return MUCKLE_OWNER(item, struct muckle_pair, of_own)->far->supply;
}

/* These give false when they have refused the request. */
static bool find_system(struct ends *ends, struct muckle_key_request *request)
{
    MUCKLE_EACH (item, &ends->own->pairs) {
        ends->supply = supply_of_pair(item);
        if (strcmp(ends->supply->peer->system_id, request->other) == 0)
            return true;
    }
    muckle_request_refuse(request, MUCKLE_HTTP_BAD_REQUEST,
                          "'%s' may share keys with no SAE of a system '%s'; /capabilities lists the allowed systems",
                          request->caller, request->other);
    return false;
}

static bool find_ends(struct ends *ends, const struct muckle_service *service, struct muckle_key_request *request)
{
    *ends = (struct ends){ .own = request->work };
    if (request->skip)
        return find_system(ends, request);
    ends->far = muckle_service_sae(service, muckle_text(request->other));
    if (ends->far == NULL)
        muckle_request_refuse(request, MUCKLE_HTTP_BAD_REQUEST,
                              "there is no SAE '%s'; check its ID, and its [sae] section", request->other);
    else if (muckle_pair_find(service, ends->own, ends->far) == NULL)
        muckle_request_refuse(request, MUCKLE_HTTP_UNAUTHORIZED, "'%s' may not share keys with '%s'; see its 'allow'",
                              request->caller, request->other);
    else
        ends->supply = ends->far->supply;
    return ends->supply != NULL;
}

static void give_status(const struct muckle_order *order, uint64_t stored, uint64_t capacity, const char *obstacle)
{
    const struct muckle_supply *supply = order->supply;
    uint64_t limit = muckle_supply_limit(supply);
    json_t *extension = json_pack("{so ss* so* ss*}", "muckle_sources", muckle_supply_source_names(supply),
                                  "muckle_kind", muckle_supply_kind_name(supply), "muckle_keys_per_stage",
                                  limit != 0 ? json_integer((json_int_t)limit) : NULL, "muckle_obstacle", obstacle);

    muckle_request_give_status(order->request,
                               &(struct muckle_key_status){ supply->service->settings->key_service->system_id,
                                                            supply->peer->system_id, stored, capacity, extension });
}

void muckle_order_give_status(struct muckle_order *order, uint64_t room, uint64_t capacity)
{
    muckle_error why;
    uint64_t stock = muckle_supply_stock(order->supply, &why);

    if (room == 0)
        muckle_supply_explain(order->supply, MUCKLE_REFUSAL_FULL, &why);
    give_status(order, stock < room ? stock : room, capacity, stock == 0 || room == 0 ? why.text : NULL);
    muckle_order_move(order, MUCKLE_ON_ARRIVAL);
}

void muckle_order_give_refusal(const struct muckle_order *order, enum muckle_refusal cause, const char *why)
{
    bool denied = cause == MUCKLE_REFUSAL_MASTER || cause == MUCKLE_REFUSAL_SLAVE;
    const struct muckle_key_service_settings *limits = order->supply->service->settings->key_service;
    muckle_error words;

    muckle_supply_explain(order->supply, cause, &words);
    why = why != NULL ? why : words.text;
    if (order->terms.count == 0 && !denied)
        give_status(order, 0, limits->max_waiting, why);
    else
        muckle_request_refuse(order->request, denied ? MUCKLE_HTTP_UNAUTHORIZED : MUCKLE_HTTP_UNAVAILABLE, "%s", why);
}

static void explain_delay(const struct muckle_order *order, muckle_error *why)
{
    const struct muckle_supply *supply = order->supply;
    uint64_t limit = muckle_supply_limit(supply);

    if (muckle_supply_obstacle(supply, why) != MUCKLE_OK)
        return;
    if (muckle_order_waits_for_qkd(order) && limit != 0 && supply->talk.used >= limit)
        muckle_error_set(
            why, MUCKLE_ERR_TIMEOUT,
            "peer %s and this node have used up keys_per_stage, and too few new stages came in time; check "
            "the QKD link",
            supply->name);
    else if (order->state != MUCKLE_ORDER_QUEUED && order->state != MUCKLE_ORDER_DRAWING)
        muckle_error_set(why, MUCKLE_ERR_TIMEOUT, "peer %s did not answer in time", supply->name);
    else if (muckle_supply_stock(supply, why) != 0)
        muckle_error_set(
            why, MUCKLE_ERR_TIMEOUT,
            "the KME gave too few QKD keys for peer %s in time; check the QKD link, ask for fewer keys, or "
            "raise 'timeout' in [key_service]",
            supply->name);
}

void muckle_order_time_out(struct muckle_order *order)
{
    muckle_error why;

    explain_delay(order, &why);
    muckle_order_fail(order, MUCKLE_REFUSAL_OTHER, why.text);
}

/* The order stays, without its keys, until the server knows whether the reply was lost. */
void muckle_order_give_keys(struct muckle_order *order)
{
    size_t len = order->terms.len;

    memcpy(order->request->ids, order->ids, order->terms.count * sizeof *order->ids);
    for (size_t i = 0; i < order->terms.count; i++)
        muckle_request_add_key(order->request, i, muckle_bytes_at(order->keys + i * len, len));
    if (!muckle_request_give_keys(order->request)) {
        muckle_order_move(order, MUCKLE_ON_HANG_UP);
        return;
    }
    muckle_log_order(order);
    muckle_order_move(order, MUCKLE_ON_HOLD);
}

/* A status is an order for no keys: the far node says how many it could hold. */
static void place_order(void *user, struct muckle_key_request *request)
{
    struct muckle_service *service = user;
    struct muckle_terms terms = { .count = request->count,
                                  .len = request->count > 0 ? request->len : MUCKLE_REQUEST_BITS_MIN / 8 };
    struct ends ends;

    if (!find_ends(&ends, service, request))
        return;
    struct muckle_order *order = request->work = muckle_order_new(ends.supply, ends.own, ends.far, &terms, request);
    if (order == NULL) {
        muckle_request_refuse(request, MUCKLE_HTTP_UNAVAILABLE, "out of memory");
        return;
    }
    if (request->proof != NULL) {
        order->credential = ends.own->credentials->number;
        ends.own->credentials->has_drawn |= request->count > 0;
    }
    muckle_order_renew(order);
    if (ends.supply->talk.up)
        muckle_supply_advance(ends.supply);
    else
        muckle_order_time_out(order);
}

static void abandon(void *user, struct muckle_key_request *request)
{
    struct muckle_order *order = request->work;

    /* Its turn may have come too late for its patience, and would again each time. Its pads go to the next order. */
    if (order->state == MUCKLE_ORDER_DRAWING && !order->master->kept_its_turn) {
        order->master->kept_its_turn = true;
        order->master->turn = 0;
    }
    if (request->count > 0 && muckle_service_may_complain(user))
        muckle_log("key service: %s closed the connection while it waited for keys: %zu", request->caller,
                   request->count);
    muckle_order_move(order, MUCKLE_ON_HANG_UP);
}

/* The keys of a lost fetch wait again, and those of a lost draw must not wait for IDs that nobody has. */
static void settled(void *user, struct muckle_key_request *request)
{
    struct muckle_service *service = user;
    bool draw = request->kind == MUCKLE_REQUEST_DRAW, lost = request->lost;

    service->lost_replies += lost;
    if (lost)
        muckle_log("key service: %s did not get its reply, so the keys %s: %zu, from %s on", request->caller,
                   draw ? "are wiped" : "wait again", request->count, muckle_key_id_text(request, 0).text);
    if (draw)
        muckle_order_move(request->work, lost ? MUCKLE_ON_HANG_UP : MUCKLE_ON_ARRIVAL);
}

static enum muckle_claim judge(const void *user, const struct muckle_waiting_key *key)
{
    const struct ends *ends = user;
    struct muckle_sae *master = muckle_sae_of(key->master);
    const struct muckle_pair *pair = muckle_pair_find(ends->supply->service, ends->own, master);

    if (pair == NULL || !(key->slave != NULL ? key->pile == &pair->pile : muckle_pair_is_named(pair)))
        return MUCKLE_CLAIM_OTHERS;
    return master->supply == ends->supply && (ends->far == NULL || master == ends->far) ? MUCKLE_CLAIM_GOOD
                                                                                        : MUCKLE_CLAIM_UNKNOWN;
}

static void fetch(void *user, struct muckle_key_request *request)
{
    struct muckle_service *service = user;
    struct ends ends;

    muckle_service_expire(service);
    if (!find_ends(&ends, service, request))
        return;
    muckle_waiting_deliver(&service->waiting, request, judge, &ends);
    if (request->status == MUCKLE_HTTP_OK && !service->logs_no_keys)
        muckle_log_fetch(request);
}

static bool lacks_qkd(const struct muckle_supply *supply)
{
    unsigned sources = muckle_supply_sources(supply);

    if (sources == 0) /* there is no stage yet */
        return supply->peer->qkd == MUCKLE_OFF || strcmp(muckle_peer_kind(supply->peer), MUCKLE_KIND_QKD) != 0;
    return !(sources & MUCKLE_SOURCE_QKD) || strcmp(muckle_supply_qkd_kind(supply), MUCKLE_KIND_QKD) != 0;
}

/* SKIP has one `algorithm` for all far systems, so it tells of the weakest. */
static void capabilities(void *user, struct muckle_key_request *request)
{
    const struct muckle_service *service = user;
    const struct muckle_sae *own = request->work;
    json_t *seen = json_object(), *systems = json_array();
    bool without_qkd = false, derived = false;

    MUCKLE_EACH (item, &own->pairs) {
        const struct muckle_supply *supply = supply_of_pair(item);
        const char *id = supply->peer->system_id;
        without_qkd |= lacks_qkd(supply);
        derived |= muckle_supply_kind(supply) == MUCKLE_KEYS_DERIVED;
        if (json_object_get(seen, id) == NULL && json_object_set_new(seen, id, json_true()) == 0)
            json_array_append_new(systems, json_string(id));
    }
    json_decref(seen);
    const char *with_qkd = derived ? MUCKLE_SKIP_OURS_DERIVED : MUCKLE_SKIP_OURS;
    muckle_request_give_capabilities(request, without_qkd ? MUCKLE_SKIP_OURS_WITHOUT_QKD : with_qkd,
                                     service->settings->key_service->system_id, systems);
}

static void replied(void *user, struct muckle_key_request *request)
{
    struct muckle_service *service = user;
    struct muckle_sae *own = caller_of(service, request);
    bool good = request->status == MUCKLE_HTTP_OK;

    if (own != NULL) {
        own->refused += !good;
        own->drawn += good && request->kind == MUCKLE_REQUEST_DRAW ? request->count : 0;
        own->fetched += good && request->kind == MUCKLE_REQUEST_FETCH ? request->count : 0;
    }
    if (!good && muckle_service_may_complain(service))
        muckle_log("key service: answered %s with %u: %s", request->caller, request->status, request->reason.text);
}

static void turned_away(void *service, const char *address, const muckle_error *why)
{
    if (muckle_service_may_complain(service))
        muckle_log("key service: refused the client %s: %s", address, why->text);
}

const struct muckle_keyapi_source muckle_service_source = {
    .admit = admit,
    .status = place_order,
    .capabilities = capabilities,
    .draw = place_order,
    .fetch = fetch,
    .abandon = abandon,
    .replied = replied,
    .settled = settled,
    .turned_away = turned_away,
};
