/* The SAEs, and what time and a new configuration do to their keys and orders. */
#include "engine/service/order.h"

#include <stdio.h>
#include <stdlib.h>

#include "crypto/library.h"
#include "util/log.h"

#define COMPLAINT_PERIOD_US 1000000
#define COMPLAINT_BURST 20
#define ROUND_MS 1000
#define ORDER_AGE_MAX MUCKLE_HOUR /* however well it proceeds */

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

static struct muckle_supply *supply_at(struct muckle_list *item)
{
    return MUCKLE_OWNER(item, struct muckle_supply, link);
}

static struct muckle_order *order_at(struct muckle_list *item)
{
    return MUCKLE_OWNER(item, struct muckle_order, in_service);
}

static struct muckle_pair *own_pair_at(struct muckle_list *item)
{
    return MUCKLE_OWNER(item, struct muckle_pair, of_own);
}

bool muckle_service_may_complain(struct muckle_service *service)
{
    return muckle_budget_take(&service->complaints, muckle_now(service->loop), COMPLAINT_PERIOD_US, COMPLAINT_BURST) ==
           0;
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

/* To give up while stages or QKD keys still come would waste those so far. */
static uint64_t deadline_of(const struct muckle_order *order)
{
    const struct muckle_supply *supply = order->supply;
    uint64_t fed = supply->fed_at + supply->service->settings->key_service->timeout;
    uint64_t deadline = muckle_order_waits_for_qkd(order) && fed > order->deadline ? fed : order->deadline;

    return deadline < order->placed_at + ORDER_AGE_MAX ? deadline : order->placed_at + ORDER_AGE_MAX;
}

static void run(void *owner)
{
    struct muckle_service *service = owner;

    muckle_service_expire(service);
    if (service->plan.tls != NULL && muckle_alarm_due(service->alarm, service->next_round)) {
        service->next_round = muckle_now(service->loop) + ROUND_MS;
        muckle_alarm_by(service->alarm, service->next_round);
        MUCKLE_EACH (item, &service->supplies)
            muckle_supply_make_round(supply_at(item));
    }
    MUCKLE_EACH (item, &service->orders)
        muckle_order_look_at_pads(order_at(item));
    MUCKLE_EACH (item, &service->orders)
        if (order_at(item)->request != NULL && muckle_alarm_due(service->alarm, deadline_of(order_at(item))))
            muckle_order_time_out(order_at(item));
    while (!muckle_list_empty(&service->stirred))
        muckle_supply_advance(MUCKLE_OWNER(service->stirred.next, struct muckle_supply, stirred));
}

muckle_result muckle_service_plan(struct muckle_service_plan *plan, const struct muckle_settings *settings,
                                  muckle_error *err)
{
    plan->saes = calloc(settings->sae_count + 1, sizeof(struct muckle_sae *));
    plan->supplies = calloc(settings->peer_count + 1, sizeof(struct muckle_supply *));
    if (plan->saes == NULL || plan->supplies == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    while (plan->sae_count < settings->sae_count) {
        struct muckle_sae *sae = calloc(1, sizeof *sae);
        if (sae == NULL)
            return muckle_explain(err, MUCKLE_ERR_MEMORY);
        muckle_list_init(&sae->pairs);
        muckle_list_init(&sae->unnamed.keys);
        plan->saes[plan->sae_count++] = sae;
    }
    return MUCKLE_OK;
}

void muckle_service_plan_free(struct muckle_service_plan *plan)
{
    for (size_t i = 0; i < plan->sae_count; i++) {
        muckle_sae_free_credentials(plan->saes[i]);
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
    muckle_list_init(&service->stirred);
    muckle_list_init(&service->orders);
    return service;
}

/* Our next rules then make that peer wipe the keys of our earlier runs. */
static void narrow_rules(const struct muckle_pair *pair)
{
    memset(pair->far->supply->rules_kept, 0, MUCKLE_RULES_LEN);
}

static void take_login(struct muckle_sae *sae, const struct muckle_sae *fresh)
{
    if (memcmp(sae->login, fresh->login, sizeof sae->login) == 0)
        return;
    memcpy(sae->login, fresh->login, sizeof sae->login);
    MUCKLE_EACH (item, &sae->pairs)
        narrow_rules(own_pair_at(item));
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
        if (sae->settings->peer != NULL)
            sae->supply = plan->supplies[sae->settings->peer - settings->peers];
    }
    for (size_t i = 0; i < old->sae_count; i++) {
        struct muckle_sae *sae = old->saes[i], *fresh = muckle_service_sae(service, muckle_text(sae->id));
        muckle_list_remove(&sae->at_peer);
        sae->settings = fresh != NULL && fresh->supply == sae->supply ? fresh->settings : NULL;
        if (sae->settings != NULL) {
            take_login(sae, fresh);
            plan->saes[sae->settings - settings->saes] = sae;
            old->saes[i] = fresh;
        }
    }
    for (size_t i = 0; i < plan->sae_count; i++) {
        struct muckle_sae *sae = plan->saes[i];
        if (sae->supply != NULL) {
            muckle_list_append(&sae->supply->saes, &sae->at_peer);
            sae->supply->sae_count++;
        }
    }
}

static bool may_go_on(const struct muckle_order *order)
{
    if (order->request == NULL)
        return order->slave != NULL ? muckle_pair_may_fetch(order->pair) : muckle_sae_has_a_partner(order->master);
    if (order->slave != NULL)
        return muckle_pair_is_allowed(order->pair);
    MUCKLE_EACH (item, &order->master->pairs)
        if (own_pair_at(item)->far->supply == order->supply && muckle_pair_is_allowed(own_pair_at(item)))
            return true;
    return false;
}

/* What it drew waits at the peers, where no pair that has ended must fetch it. Gives the keys that it wiped here. */
static size_t end_pairs(struct muckle_service *service, struct muckle_sae *own)
{
    size_t wiped = 0;

    if (own->settings == NULL)
        muckle_sae_forget(service, own, 0);
    MUCKLE_EACH (item, &own->pairs) {
        struct muckle_pair *pair = own_pair_at(item);
        if (own->revoked)
            wiped += muckle_waiting_remove_from(&service->waiting, &pair->pile, NULL, NULL);
        if (muckle_pair_is_allowed(pair))
            continue;
        if (own->settings != NULL)
            muckle_pair_forget(pair, 0);
        narrow_rules(pair);
        wiped += muckle_pair_free(service, pair);
    }
    return wiped;
}

static size_t sweep_saes(struct muckle_service *service, const struct muckle_service_plan *plan)
{
    size_t wiped = 0;

    for (size_t i = 0; i < plan->sae_count; i++) {
        struct muckle_sae *sae = plan->saes[i];
        if (sae->supply == NULL)
            wiped += end_pairs(service, sae);
        else if (!muckle_list_empty(&sae->unnamed.keys) && !muckle_sae_has_a_partner(sae))
            wiped += muckle_waiting_remove_from(&service->waiting, &sae->unnamed, NULL, NULL);
    }
    return wiped;
}

static void sweep(struct muckle_service *service, const struct muckle_service_plan *old)
{
    const struct muckle_service_plan *plan = &service->plan;

    for (size_t i = 0; i < plan->sae_count; i++)
        muckle_sae_judge_credentials(service, plan->saes[i]);
    MUCKLE_EACH (item, &service->orders)
        if (!may_go_on(order_at(item)))
            muckle_order_disallow(order_at(item));
    size_t wiped = sweep_saes(service, old) + sweep_saes(service, plan);
    if (wiped > 0)
        muckle_log("key service: wiped the waiting keys that no SAE may fetch any more: %zu", wiped);
    /* It may come back with a new certificate. */
    for (size_t i = 0; i < plan->sae_count; i++)
        plan->saes[i]->revoked = false;
}

void muckle_service_judge(struct muckle_service *service)
{
    sweep(service, &(struct muckle_service_plan){ 0 });
}

static void add_pairs(struct muckle_service *service)
{
    bool whole = true;

    for (size_t i = 0; i < service->plan.sae_count; i++) {
        struct muckle_sae *sae = service->plan.saes[i];
        const struct muckle_texts *allowed = &sae->settings->allow;
        for (size_t k = 0; k < allowed->count; k++)
            whole &= muckle_pair_add(service, sae, muckle_service_sae(service, muckle_text(allowed->items[k])));
    }
    if (!whole)
        muckle_log("key service: out of memory, so some pairs of SAEs get no keys; reload again");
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
    add_pairs(service);
    if (settings->key_service != NULL) {
        service->server.max_connections = (size_t)settings->key_service->max_connections;
        muckle_key_server_use(&service->server, service->plan.tls);
    } else {
        muckle_key_server_close(&service->server);
    }
    MUCKLE_EACH (item, &service->supplies) {
        muckle_supply_doubt_pairs(supply_at(item));
        muckle_supply_advance(supply_at(item));
    }
    muckle_alarm_ring(service->alarm);
}

static bool concerns(const struct muckle_order *order, const struct muckle_sae *sae)
{
    return order->master == sae || order->slave == sae;
}

size_t muckle_service_purge(struct muckle_service *service, struct muckle_sae *sae)
{
    size_t wiped = sae->supply != NULL ? muckle_sae_wipe(sae, NULL, true, 0) : 0;

    MUCKLE_EACH (item, &service->orders)
        if (concerns(order_at(item), sae))
            muckle_order_fail(order_at(item), MUCKLE_REFUSAL_OTHER,
                              "the operator has purged the SAE's keys; try again");
    MUCKLE_EACH (item, &sae->pairs) {
        if (sae->supply != NULL) {
            muckle_pair_forget(MUCKLE_OWNER(item, struct muckle_pair, of_far), 0);
            continue;
        }
        /* SKIP's keys name no slave, so all go that this SAE could fetch. */
        struct muckle_pair *pair = own_pair_at(item);
        wiped += muckle_pair_is_named(pair) ? muckle_sae_wipe(pair->far, pair, false, 0)
                                            : muckle_waiting_remove_from(&service->waiting, &pair->pile, NULL, NULL);
    }
    if (sae->supply == NULL)
        muckle_sae_forget(service, sae, 0);
    return wiped;
}

static void free_pairs(struct muckle_service *service, const struct muckle_sae *own)
{
    MUCKLE_EACH (item, &own->pairs)
        muckle_pair_free(service, own_pair_at(item));
}

void muckle_service_stop(struct muckle_service *service, struct muckle_buffer *handover)
{
    if (service == NULL)
        return;
    muckle_key_server_close(&service->server);
    MUCKLE_EACH (item, &service->supplies)
        muckle_supply_lost(supply_at(item));
    if (handover != NULL)
        muckle_service_hand_over(service, handover);
    muckle_waiting_remove_if(&service->waiting, NULL, NULL);
    for (size_t i = 0; i < service->plan.sae_count; i++) {
        muckle_list_remove(&service->plan.saes[i]->at_peer);
        if (service->plan.saes[i]->supply == NULL)
            free_pairs(service, service->plan.saes[i]);
    }
    for (struct muckle_list *item; (item = muckle_list_take(&service->supplies)) != NULL;) {
        muckle_list_remove(&supply_at(item)->stirred);
        muckle_supply_free_notices(supply_at(item));
        muckle_supply_free_bases(supply_at(item));
        supply_at(item)->service = NULL;
    }
}

void muckle_service_free(struct muckle_service *service)
{
    if (service == NULL)
        return;
    muckle_service_stop(service, NULL);
    muckle_service_plan_free(&service->plan);
    muckle_alarm_free(service->alarm);
    free(service);
}
