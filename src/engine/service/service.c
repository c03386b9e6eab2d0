/* The SAEs, and what time and a new configuration do to their keys and orders. */
#include "engine/service/order.h"

#include <stdio.h>
#include <stdlib.h>

#include "crypto/library.h"
#include "util/log.h"

struct muckle_sae *muckle_service_sae(const struct muckle_service *service, struct muckle_bytes id)
{
    char text[MUCKLE_SERVED_ID_MAX + 1];

    if (service->plan.sae_count == 0 || id.len == 0 || id.len >= sizeof text || memchr(id.data, '\0', id.len) != NULL)
        return NULL;
    muckle_copy(text, id);
    text[id.len] = '\0';
    const struct muckle_sae_settings *found = muckle_find_sae(service->settings, text);
    return found != NULL ? service->plan.saes[found - service->settings->saes] : NULL;
}

static struct muckle_sae *next_partner(const struct muckle_sae *far, struct muckle_reader *r)
{
    while (r->left > 0 && !r->failed) {
        struct muckle_sae *own = muckle_service_sae(far->supply->service, muckle_read_sized(r, 1));
        if (own != NULL)
            return own;
    }
    return NULL;
}

bool muckle_sae_is_partner(const struct muckle_sae *own, const struct muckle_sae *far)
{
    struct muckle_reader r = muckle_reader_of(muckle_buffer_bytes(&far->partners));
    const struct muckle_sae *partner;

    while ((partner = next_partner(far, &r)) != NULL && partner != own)
        continue;
    return partner != NULL;
}

static bool is_allowed(const struct muckle_sae *own, const struct muckle_sae *far)
{
    return own->settings != NULL && far->settings != NULL && muckle_sae_allows(own->settings, far->id);
}

bool muckle_sae_may_fetch(const struct muckle_sae *own, const struct muckle_sae *far)
{
    struct muckle_reader r = muckle_reader_of(muckle_buffer_bytes(&far->partners));

    if (own != NULL)
        return !own->revoked && is_allowed(own, far);
    while ((own = next_partner(far, &r)) != NULL)
        if (muckle_sae_may_fetch(own, far))
            return true;
    return false;
}

/* Each SAE of a peer has an equal part of the peer's limit, so none can fill it for the others. */
size_t muckle_sae_share(const struct muckle_sae *far)
{
    const struct muckle_key_service_settings *limits = far->supply->service->settings->key_service;
    size_t part = (size_t)limits->max_waiting_per_peer / far->supply->sae_count;

    return muckle_min((size_t)limits->max_waiting, part > 0 ? part : 1);
}

void muckle_service_expire(struct muckle_service *service)
{
    muckle_service_expire_bases(service);
    size_t before = service->waiting.count;
    if (before == 0)
        return;
    muckle_alarm_by(service->alarm, muckle_waiting_expire(&service->waiting, muckle_now(service->loop),
                                                          service->settings->key_service->key_lifetime));
    service->expired += before - service->waiting.count;
}

static const char *why_late(const struct muckle_supply *supply)
{
    const char *obstacle = muckle_supply_obstacle(supply);

    if (obstacle != NULL)
        return obstacle;
    if (muckle_supply_limit(supply) != 0 && supply->talk.used >= muckle_supply_limit(supply))
        return "and this node have used up keys_per_stage, and too few new stages came in time; check the QKD link";
    return "did not answer in time";
}

static void run(void *owner)
{
    struct muckle_service *service = owner;

    muckle_service_expire(service);
    muckle_key_log_run(&service->log, service->alarm, muckle_now(service->loop));
    MUCKLE_EACH (item, &service->orders) {
        struct muckle_order *order = MUCKLE_OWNER(item, struct muckle_order, own_link);
        if (muckle_alarm_due(service->alarm, order->deadline)) {
            muckle_order_cancel(order);
            muckle_order_give_up(order, MUCKLE_HTTP_UNAVAILABLE, why_late(order->supply));
        }
    }
}

muckle_result muckle_service_plan(struct muckle_service_plan *plan, const struct muckle_settings *settings,
                                  muckle_error *err)
{
    plan->saes = calloc(settings->sae_count + 1, sizeof(struct muckle_sae *));
    plan->supplies = calloc(settings->peer_count + 1, sizeof(struct muckle_supply *));
    if (plan->saes == NULL || plan->supplies == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    for (size_t i = 0; i < settings->sae_count; i++) {
        struct muckle_sae *sae = plan->saes[i] = calloc(1, sizeof *sae);
        plan->sae_count += sae != NULL;
        if (sae == NULL ||
            (sae->allowed = calloc(settings->saes[i].allow.count + 1, sizeof(struct muckle_sae *))) == NULL)
            return muckle_explain(err, MUCKLE_ERR_MEMORY);
    }
    return MUCKLE_OK;
}

void muckle_service_plan_free(struct muckle_service_plan *plan)
{
    for (size_t i = 0; i < plan->sae_count; i++) {
        muckle_sae_free_credentials(plan->saes[i]);
        muckle_buffer_free(&plan->saes[i]->partners);
        free(plan->saes[i]->allowed);
        free(plan->saes[i]);
    }
    free(plan->saes);
    free(plan->supplies);
    muckle_tls_release(&plan->tls);
    *plan = (struct muckle_service_plan){ 0 };
}

struct muckle_service *muckle_service_new(uv_loop_t *loop)
{
    struct muckle_service *service = calloc(1, sizeof *service);

    if (service == NULL || muckle_random((uint8_t *)&service->run, sizeof service->run) != MUCKLE_OK ||
        (service->alarm = muckle_alarm_new(loop, run, service)) == NULL) {
        free(service);
        return NULL;
    }
    service->loop = loop;
    /* A peer may hold keys with the numbers of an earlier run. */
    service->last_number = service->run >> 1;
    service->first_expiry = INT64_MAX;
    service->server = (struct muckle_key_server){ .loop = loop, .source = &muckle_service_source, .user = service };
    muckle_key_server_init(&service->server);
    muckle_list_init(&service->supplies);
    muckle_list_init(&service->orders);
    return service;
}

static struct muckle_supply *supply_at(struct muckle_list *item)
{
    return MUCKLE_OWNER(item, struct muckle_supply, link);
}

/* An SAE that stays changes places with its new record, so `old` is left with all that is to be freed. */
static void carry_over(struct muckle_service *service, struct muckle_service_plan *old)
{
    const struct muckle_settings *settings = service->settings;
    struct muckle_service_plan *plan = &service->plan;

    MUCKLE_EACH (item, &service->supplies) {
        supply_at(item)->peer = muckle_settings_peer(settings, supply_at(item)->name);
        supply_at(item)->sae_count = 0;
    }
    for (size_t i = 0; i < plan->sae_count; i++) {
        struct muckle_sae *sae = plan->saes[i];
        sae->settings = &settings->saes[i];
        snprintf(sae->id, sizeof sae->id, "%s", sae->settings->head.name);
        if (sae->settings->peer != NULL) {
            sae->supply = plan->supplies[sae->settings->peer - settings->peers];
            sae->supply->sae_count++;
        }
    }
    for (size_t i = 0; i < old->sae_count; i++) {
        struct muckle_sae *sae = old->saes[i], *fresh = muckle_service_sae(service, muckle_text(sae->id));
        sae->settings = fresh != NULL && fresh->supply == sae->supply ? fresh->settings : NULL;
        if (sae->settings != NULL) {
            plan->saes[sae->settings - settings->saes] = sae;
            old->saes[i] = fresh;
        }
    }
}

/* What it drew waits at the peers, where no pair that has ended must fetch it. */
static void tell_peers(const struct muckle_sae *sae)
{
    for (size_t i = 0; i < sae->allowed_count; i++)
        if (!is_allowed(sae, sae->allowed[i]))
            muckle_sae_forget(sae, sae->allowed[i], 0);
}

/* The room for each list was made with the plan, and is in `old` for an SAE that stayed. */
static void list_pairs(const struct muckle_service *service, const struct muckle_service_plan *old)
{
    const struct muckle_service_plan *plan = &service->plan;

    for (size_t i = 0; i < old->sae_count; i++) {
        struct muckle_sae *fresh = old->saes[i];
        if (fresh->settings == NULL)
            continue;
        struct muckle_sae *stayed = plan->saes[fresh->settings - service->settings->saes], **room = fresh->allowed;
        fresh->allowed = stayed->allowed;
        stayed->allowed = room;
        stayed->slaves = 0;
    }
    for (size_t i = 0; i < plan->sae_count; i++) {
        struct muckle_sae *sae = plan->saes[i];
        sae->allowed_count = sae->settings->allow.count;
        for (size_t k = 0; k < sae->allowed_count; k++) {
            sae->allowed[k] = muckle_service_sae(service, muckle_text(sae->settings->allow.items[k]));
            sae->allowed[k]->slaves++;
        }
    }
}

static bool nobody_may_fetch(const void *unused, const struct muckle_waiting_key *key)
{
    (void)unused;
    return !muckle_sae_may_fetch(muckle_sae_of(key->slave), muckle_sae_of(key->master));
}

static bool may_go_on(const struct muckle_order *order)
{
    const struct muckle_sae *master = order->master;

    if (order->request == NULL)
        return muckle_sae_may_fetch(order->slave, master);
    if (order->slave != NULL)
        return is_allowed(master, order->slave);
    for (size_t i = 0; master->settings != NULL && i < master->settings->allow.count; i++)
        if (muckle_service_sae(order->supply->service, muckle_text(master->settings->allow.items[i]))->supply ==
            order->supply)
            return true;
    return false;
}

static void end_orders(struct muckle_list *orders)
{
    MUCKLE_EACH (item, orders) {
        struct muckle_order *order = MUCKLE_OWNER(item, struct muckle_order, link);
        if (may_go_on(order))
            continue;
        if (order->request == NULL)
            muckle_order_refuse(order, MUCKLE_REFUSAL_SLAVE);
        else
            muckle_order_disallow(order);
    }
}

static void sweep(struct muckle_service *service, const struct muckle_service_plan *old)
{
    const struct muckle_service_plan *plan = &service->plan;

    for (size_t i = 0; i < old->sae_count; i++)
        tell_peers(old->saes[i]);
    for (size_t i = 0; i < plan->sae_count; i++) {
        tell_peers(plan->saes[i]);
        muckle_sae_judge_credentials(service, plan->saes[i]);
    }
    size_t wiped = muckle_waiting_remove_if(&service->waiting, nobody_may_fetch, NULL);
    if (wiped > 0)
        muckle_log("key service: wiped the waiting keys that no SAE may fetch any more: %zu", wiped);
    MUCKLE_EACH (item, &service->supplies) {
        end_orders(&supply_at(item)->unsent);
        end_orders(&supply_at(item)->open);
    }
    /* It may come back with a new certificate. */
    for (size_t i = 0; i < plan->sae_count; i++)
        plan->saes[i]->revoked = false;
}

void muckle_service_commit(struct muckle_service *service, struct muckle_service_plan *plan,
                           const struct muckle_settings *settings)
{
    MUCKLE_DEFER(muckle_service_plan_free) struct muckle_service_plan old = service->plan;

    service->plan = *plan;
    *plan = (struct muckle_service_plan){ 0 };
    service->settings = settings;
    carry_over(service, &old);
    sweep(service, &old);
    list_pairs(service, &old);
    if (settings->key_service != NULL) {
        service->server.max_connections = (size_t)settings->key_service->max_connections;
        muckle_key_server_use(&service->server, service->plan.tls);
    } else {
        muckle_key_server_close(&service->server);
    }
    MUCKLE_EACH (item, &service->supplies)
        muckle_supply_advance(supply_at(item));
    muckle_alarm_ring(service->alarm);
}

void muckle_service_stop(struct muckle_service *service)
{
    if (service == NULL)
        return;
    muckle_key_server_close(&service->server);
    muckle_key_log_flush(&service->log);
    for (struct muckle_list *item; (item = muckle_list_take(&service->supplies)) != NULL;) {
        muckle_supply_lost(supply_at(item));
        muckle_buffer_free(&supply_at(item)->notices);
        muckle_supply_free_bases(supply_at(item));
        supply_at(item)->service = NULL;
    }
    muckle_waiting_remove_if(&service->waiting, NULL, NULL);
}

void muckle_service_free(struct muckle_service *service)
{
    if (service == NULL)
        return;
    muckle_service_stop(service);
    muckle_service_plan_free(&service->plan);
    muckle_alarm_free(service->alarm);
    free(service);
}
