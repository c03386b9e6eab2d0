/* The requests of this node's SAEs. */
#include "engine/service/order.h"

#include <stdio.h>

#include "util/log.h"

#define COMPLAINT_PERIOD_US 1000000
#define COMPLAINT_BURST 20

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
        muckle_request_refuse(request, MUCKLE_HTTP_UNAUTHORIZED, "'%s' is no SAE of this node", request->caller);
    else if (request->proof != NULL && !muckle_sae_note_credential(service, sae, request->proof))
        muckle_request_refuse(request, MUCKLE_HTTP_UNAVAILABLE, "out of memory");
}

static struct muckle_supply *supply_of_allowed(const struct muckle_service *service, const struct muckle_sae *own,
                                               size_t index)
{
    return muckle_service_sae(service, muckle_text(own->settings->allow.items[index]))->supply;
}

/* These give false when they have refused the request. */
static bool find_system(struct ends *ends, const struct muckle_service *service, struct muckle_key_request *request)
{
    for (size_t i = 0; i < ends->own->settings->allow.count; i++) {
        ends->supply = supply_of_allowed(service, ends->own, i);
        if (strcmp(ends->supply->peer->system_id, request->other) == 0)
            return true;
    }
    muckle_request_refuse(request, MUCKLE_HTTP_BAD_REQUEST,
                          "'%s' may share keys with no SAE of a system '%s'; /capabilities lists those it may",
                          request->caller, request->other);
    return false;
}

static bool find_ends(struct ends *ends, const struct muckle_service *service, struct muckle_key_request *request)
{
    *ends = (struct ends){ .own = request->work };
    if (request->skip)
        return find_system(ends, service, request);
    ends->far = muckle_service_sae(service, muckle_text(request->other));
    if (ends->far == NULL)
        muckle_request_refuse(request, MUCKLE_HTTP_BAD_REQUEST,
                              "there is no SAE '%s'; check its ID, and its [sae] section", request->other);
    else if (!muckle_sae_allows(ends->own->settings, ends->far->id))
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
    json_t *extension =
        json_pack("{so so* ss*}", "muckle_sources", muckle_supply_sources(supply), "muckle_keys_per_stage",
                  limit != 0 ? json_integer((json_int_t)limit) : NULL, "muckle_obstacle", obstacle);

    muckle_request_give_status(order->request,
                               &(struct muckle_key_status){ supply->service->settings->key_service->system_id,
                                                            supply->peer->system_id, stored, capacity, extension });
}

/* Under a limit, no more can be had than this stage and the KME's stock give. */
void muckle_order_give_status(struct muckle_order *order, uint64_t room, uint64_t capacity)
{
    const struct muckle_supply *supply = order->supply;
    uint64_t limit = muckle_supply_limit(supply), used = supply->talk.used;
    int64_t stock = supply->callbacks->stock(supply->owner);
    uint64_t most = room;

    if (limit != 0 && stock >= 0 && (uint64_t)stock < room)
        most = (used < limit ? limit - used : 0) + (uint64_t)stock * limit;
    give_status(order, most < room ? most : room, capacity,
                room == 0 ? "too many keys wait undelivered at the peer" : NULL);
    muckle_order_free(order);
}

void muckle_order_give_up(struct muckle_order *order, enum muckle_http_status status, const char *why)
{
    char text[sizeof order->request->reason.text];

    snprintf(text, sizeof text, "peer %s %s", order->supply->name, why);
    if (order->terms.count == 0 && status == MUCKLE_HTTP_UNAVAILABLE)
        give_status(order, 0, order->supply->service->settings->key_service->max_waiting, text);
    else
        muckle_request_refuse(order->request, status, "%s", text);
    muckle_order_free(order);
}

void muckle_order_give_refusal(struct muckle_order *order, enum muckle_refusal cause)
{
    static const char *const causes[] = {
        [MUCKLE_REFUSAL_OTHER] = "and this node could not make the keys; try again",
        [MUCKLE_REFUSAL_NO_SERVICE] = "has no key service: it has no [key_service] section",
        [MUCKLE_REFUSAL_MASTER] = "does not know the caller as an SAE of this node; add its [sae] section there",
        [MUCKLE_REFUSAL_SLAVE] = "has no such SAE that allows the caller; check 'allow' there",
        [MUCKLE_REFUSAL_FULL] = "has too many of the caller's keys waiting undelivered; fetch them first",
        [MUCKLE_REFUSAL_BUSY] = "is busy; try again",
        [MUCKLE_REFUSAL_STAGE] = "and this node did not agree on a stage for the keys; try again",
    };
    bool denied = cause == MUCKLE_REFUSAL_MASTER || cause == MUCKLE_REFUSAL_SLAVE;

    muckle_order_give_up(order, denied ? MUCKLE_HTTP_UNAUTHORIZED : MUCKLE_HTTP_UNAVAILABLE, causes[cause]);
}

void muckle_order_disallow(struct muckle_order *order)
{
    muckle_order_cancel(order);
    muckle_request_refuse(order->request, MUCKLE_HTTP_UNAUTHORIZED, "a new configuration does not allow these keys");
    muckle_order_free(order);
}

void muckle_order_give_keys(struct muckle_order *order)
{
    size_t len = order->terms.len;

    memcpy(order->request->ids, order->ids, order->terms.count * sizeof *order->ids);
    for (size_t i = 0; i < order->terms.count; i++)
        muckle_request_add_key(order->request, i, muckle_bytes_at(order->keys + i * len, len));
    if (!muckle_request_give_keys(order->request))
        muckle_order_cancel(order);
    muckle_order_free(order);
}

/* A status is an order for no keys: the far node says how many it could hold. */
static void place_order(void *user, struct muckle_key_request *request)
{
    struct muckle_service *service = user;
    const struct muckle_key_service_settings *limits = service->settings->key_service;
    struct muckle_terms terms = { .count = request->count,
                                  .len = request->count > 0 ? request->len : MUCKLE_REQUEST_BITS_MIN / 8 };
    struct ends ends;

    if (!find_ends(&ends, service, request))
        return;
    struct muckle_order *order = request->work = muckle_order_new(ends.supply, ends.own, ends.far, &terms);
    if (order == NULL) {
        muckle_request_refuse(request, MUCKLE_HTTP_UNAVAILABLE, "out of memory");
        return;
    }
    order->request = request;
    if (request->proof != NULL) {
        order->credential = ends.own->credentials->number;
        ends.own->credentials->has_drawn |= request->count > 0;
    }
    order->deadline = muckle_now(service->loop) + limits->timeout;
    muckle_alarm_by(service->alarm, order->deadline);
    muckle_list_append(&service->orders, &order->own_link);
    muckle_list_append(&ends.supply->unsent, &order->link);
    if (ends.supply->talk.up)
        muckle_supply_advance(ends.supply);
    else
        muckle_order_give_up(order, MUCKLE_HTTP_UNAVAILABLE, muckle_supply_obstacle(ends.supply));
}

static void abandon(void *service, struct muckle_key_request *request)
{
    (void)service;
    muckle_order_cancel(request->work);
    muckle_order_free(request->work);
}

static enum muckle_claim judge(const void *user, const struct muckle_waiting_key *key)
{
    const struct ends *ends = user;
    const struct muckle_sae *master = muckle_sae_of(key->master), *slave = muckle_sae_of(key->slave);

    if (!muckle_sae_may_fetch(ends->own, master) ||
        !(slave != NULL ? slave == ends->own : muckle_sae_is_partner(ends->own, master)))
        return MUCKLE_CLAIM_OTHERS;
    return master->supply == ends->supply && (ends->far == NULL || master == ends->far) ? MUCKLE_CLAIM_GOOD
                                                                                        : MUCKLE_CLAIM_UNKNOWN;
}

static void fetch(void *user, struct muckle_key_request *request)
{
    struct muckle_service *service = user;
    struct ends ends;

    muckle_service_expire(service);
    if (find_ends(&ends, service, request))
        muckle_waiting_deliver(&service->waiting, request, judge, &ends);
}

static void capabilities(void *user, struct muckle_key_request *request)
{
    const struct muckle_service *service = user;
    const struct muckle_sae *own = request->work;
    json_t *seen = json_object(), *systems = json_array();

    for (size_t i = 0; i < own->settings->allow.count; i++) {
        const char *id = supply_of_allowed(service, own, i)->peer->system_id;
        if (json_object_get(seen, id) == NULL && json_object_set_new(seen, id, json_true()) == 0)
            json_array_append_new(systems, json_string(id));
    }
    json_decref(seen);
    muckle_request_give_capabilities(request, "Muckle#", service->settings->key_service->system_id, systems);
}

static bool may_complain(struct muckle_service *service)
{
    return muckle_budget_take(&service->complaints, muckle_now(service->loop), COMPLAINT_PERIOD_US, COMPLAINT_BURST) ==
           0;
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
    if (good)
        muckle_key_log_add(&service->log, request);
    else if (may_complain(service))
        muckle_log("key service: answered %s with %u: %s", request->caller, request->status, request->reason.text);
    muckle_key_log_run(&service->log, service->alarm, muckle_now(service->loop));
}

static void turned_away(void *service, const char *address, const muckle_error *why)
{
    if (may_complain(service))
        muckle_log("key service: turned %s away: %s", address, why->text);
}

const struct muckle_keyapi_source muckle_service_source = {
    .admit = admit,
    .status = place_order,
    .capabilities = capabilities,
    .draw = place_order,
    .fetch = fetch,
    .abandon = abandon,
    .replied = replied,
    .turned_away = turned_away,
};
