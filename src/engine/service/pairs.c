/* The pairs of SAEs that the settings allow: their room, their waiting keys, and whether the peer allows them too. */
#include "engine/service/order.h"

#include <search.h>
#include <stdlib.h>

#define ASKED_MAX 64 /* pairs about which one peer is asked at a time */

static int compare(const void *first, const void *second)
{
    const struct muckle_pair *a = first, *b = second;
    uintptr_t x = (uintptr_t)(a->own != b->own ? a->own : a->far), y = (uintptr_t)(a->own != b->own ? b->own : b->far);

    return (x > y) - (x < y);
}

struct muckle_pair *muckle_pair_find(const struct muckle_service *service, struct muckle_sae *own,
                                     struct muckle_sae *far)
{
    void *const *place = tfind(&(struct muckle_pair){ .own = own, .far = far }, &service->pairs, compare);

    return place != NULL ? *place : NULL;
}

static void put_into(struct muckle_list *list, struct muckle_pair *pair)
{
    muckle_list_remove(&pair->to_ask);
    if (list != NULL)
        muckle_list_append(list, &pair->to_ask);
}

bool muckle_pair_add(struct muckle_service *service, struct muckle_sae *own, struct muckle_sae *far)
{
    if (muckle_pair_find(service, own, far) != NULL)
        return true;
    struct muckle_pair *pair = malloc(sizeof *pair);
    if (pair == NULL)
        return false;
    *pair = (struct muckle_pair){ .own = own, .far = far };
    if (tsearch(pair, &service->pairs, compare) == NULL) {
        free(pair);
        return false;
    }
    muckle_list_init(&pair->pile.keys);
    muckle_list_append(&own->pairs, &pair->of_own);
    muckle_list_append(&far->pairs, &pair->of_far);
    far->pair_count++;
    return true;
}

size_t muckle_pair_free(struct muckle_service *service, struct muckle_pair *pair)
{
    size_t wiped = muckle_waiting_remove_from(&service->waiting, &pair->pile, NULL, NULL);

    tdelete(pair, &service->pairs, compare);
    muckle_list_remove(&pair->of_own);
    muckle_list_remove(&pair->of_far);
    put_into(NULL, pair);
    pair->far->pair_count--;
    free(pair);
    return wiped;
}

bool muckle_pair_is_allowed(const struct muckle_pair *pair)
{
    return pair != NULL && pair->own->settings != NULL && pair->far->settings != NULL &&
           muckle_sae_allows(pair->own->settings, pair->far->id);
}

bool muckle_pair_may_fetch(const struct muckle_pair *pair)
{
    return muckle_pair_is_allowed(pair) && !pair->own->revoked;
}

bool muckle_pair_is_named(const struct muckle_pair *pair)
{
    return pair->naming != 0 && pair->naming == pair->far->naming;
}

bool muckle_sae_has_a_partner(const struct muckle_sae *far)
{
    MUCKLE_EACH (item, &far->pairs) {
        const struct muckle_pair *pair = MUCKLE_OWNER(item, struct muckle_pair, of_far);
        if (muckle_pair_is_named(pair) && muckle_pair_may_fetch(pair))
            return true;
    }
    return false;
}

/* Each SAE of a peer has an equal part of the peer's limit, so none can fill it for the others. */
size_t muckle_sae_share(const struct muckle_sae *far)
{
    const struct muckle_key_service_settings *limits = far->supply->service->settings->key_service;
    size_t part = (size_t)limits->max_waiting_per_peer / far->supply->sae_count;

    return muckle_min((size_t)limits->max_waiting, part > 0 ? part : 1);
}

static size_t left_of(size_t limit, size_t used)
{
    return limit - muckle_min(limit, used);
}

/* A slave that fetches nothing fills only its part of the master's share. SKIP names none. */
size_t muckle_sae_room(const struct muckle_sae *far, const struct muckle_pair *pair)
{
    size_t share = muckle_sae_share(far), room = left_of(share, far->party.as_master + far->promised);

    if (pair == NULL)
        return room;
    size_t part = share / far->pair_count;
    part = part > MUCKLE_REQUEST_KEYS_MAX ? part : MUCKLE_REQUEST_KEYS_MAX;
    return muckle_min(room, left_of(part, pair->pile.count + pair->promised));
}

static bool was_drawn_with(const void *credential, const struct muckle_waiting_key *key)
{
    return *(const uint64_t *)credential == 0 || *(const uint64_t *)credential == key->trust.credential;
}

size_t muckle_sae_wipe(struct muckle_sae *far, struct muckle_pair *only, bool all_pairs, uint64_t credential)
{
    struct muckle_waiting *waiting = &far->supply->service->waiting;
    size_t wiped = muckle_waiting_remove_from(waiting, &far->unnamed, was_drawn_with, &credential);

    if (only != NULL)
        wiped += muckle_waiting_remove_from(waiting, &only->pile, was_drawn_with, &credential);
    if (all_pairs)
        MUCKLE_EACH (item, &far->pairs)
            wiped += muckle_waiting_remove_from(waiting, &MUCKLE_OWNER(item, struct muckle_pair, of_far)->pile,
                                                was_drawn_with, &credential);
    return wiped;
}

/* The rest lets status say whether a draw would work before anybody has tried: we ask as a status request does. */

void muckle_pair_doubt(struct muckle_pair *pair)
{
    if (pair != NULL)
        put_into(&pair->far->supply->unasked, pair);
}

static void doubt_pairs_of(const struct muckle_sae *far)
{
    MUCKLE_EACH (item, &far->pairs)
        muckle_pair_doubt(MUCKLE_OWNER(item, struct muckle_pair, of_far));
}

void muckle_supply_doubt_pairs(struct muckle_supply *supply)
{
    MUCKLE_EACH (item, &supply->saes)
        doubt_pairs_of(MUCKLE_OWNER(item, struct muckle_sae, at_peer));
    supply->namings_void = ++supply->service->turns;
}

void muckle_supply_doubt_refusals(struct muckle_supply *supply)
{
    for (size_t i = 0; i < ASKED_MAX && !muckle_list_empty(&supply->refused); i++)
        put_into(&supply->unasked, MUCKLE_OWNER(supply->refused.next, struct muckle_pair, to_ask));
}

void muckle_order_doubt_room(const struct muckle_order *order)
{
    if (order->pair != NULL && order->pair->refusal == MUCKLE_REFUSAL_FULL)
        return;
    MUCKLE_EACH (item, &order->master->pairs) {
        struct muckle_pair *pair = MUCKLE_OWNER(item, struct muckle_pair, of_own);
        if (pair->far->supply == order->supply && !muckle_listed(&pair->to_ask))
            muckle_pair_doubt(pair);
    }
}

void muckle_supply_ask_about_pairs(struct muckle_supply *supply)
{
    if (!muckle_list_empty(&supply->asked))
        return;
    for (size_t i = 0; i < ASKED_MAX && !muckle_list_empty(&supply->unasked); i++) {
        struct muckle_pair *pair = MUCKLE_OWNER(supply->unasked.next, struct muckle_pair, to_ask);
        pair->serial = muckle_supply_ask(supply, pair->own->id, pair->far->id);
        put_into(&supply->asked, pair);
    }
}

/* The peer answers offers in their order. */
struct muckle_pair *muckle_supply_take_asked(struct muckle_supply *supply, uint64_t serial)
{
    while (!muckle_list_empty(&supply->asked)) {
        struct muckle_pair *pair = MUCKLE_OWNER(supply->asked.next, struct muckle_pair, to_ask);
        if (pair->serial > serial)
            break;
        put_into(NULL, pair);
        if (pair->serial == serial)
            return pair;
    }
    return NULL;
}

void muckle_pair_note_answer(struct muckle_pair *pair, enum muckle_refusal refusal)
{
    if (pair == NULL)
        return;
    pair->refusal = refusal;
    if (refusal != MUCKLE_REFUSAL_OTHER && !muckle_listed(&pair->to_ask))
        put_into(&pair->far->supply->refused, pair);
}
