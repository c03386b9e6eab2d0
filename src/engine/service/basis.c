/* A key goes with the certificates or the PSK of the stage that it came from, whatever stages have followed. */
#include "engine/service/order.h"

#include <stdlib.h>
#include <time.h>

#include "crypto/library.h"
#include "util/log.h"

#define BASES_MAX 16 /* of one peer. The keys of a basis that drops out are wiped, as nothing could judge them */

static void free_first(struct muckle_basis **list)
{
    struct muckle_basis *basis = *list;

    *list = basis->older;
    muckle_kept_stage_clear(&basis->stage);
    free(basis);
}

void muckle_supply_free_bases(struct muckle_supply *supply)
{
    while (supply->bases != NULL)
        free_first(&supply->bases);
}

static bool key_rests_on(const void *basis, const struct muckle_waiting_key *key)
{
    return key->trust.basis == ((const struct muckle_basis *)basis)->number;
}

static bool order_rests_on(const struct muckle_order *order, const struct muckle_basis *basis)
{
    for (size_t i = 0; i < order->assigned; i++)
        if (order->bases[i] == basis->number)
            return true;
    return false;
}

static void end_keys(struct muckle_supply *supply, const struct muckle_basis *basis, const char *why)
{
    if (!basis->used)
        return;
    MUCKLE_EACH (item, &supply->orders) {
        struct muckle_order *order = MUCKLE_OWNER(item, struct muckle_order, in_supply);
        if (order_rests_on(order, basis))
            muckle_order_fail(order, MUCKLE_REFUSAL_STAGE, NULL);
    }
    size_t wiped = muckle_waiting_remove_if(&supply->service->waiting, key_rests_on, basis);
    if (wiped > 0)
        muckle_log("key service: wiped %zu waiting keys from %s: %s", wiped, supply->name, why);
}

static void end_basis(struct muckle_supply *supply, struct muckle_basis **place, const char *why)
{
    supply->talk.distrusted |= place == &supply->bases;
    end_keys(supply, *place, why);
    free_first(place);
}

static void watch_expiry(struct muckle_service *service, const struct muckle_basis *basis)
{
    if (basis->not_after != 0 && basis->not_after < service->first_expiry)
        service->first_expiry = basis->not_after;
}

void muckle_supply_append_basis(struct muckle_supply *supply, struct muckle_basis *basis)
{
    struct muckle_basis **place = &supply->bases;

    while (*place != NULL)
        place = &(*place)->older;
    *place = basis;
    watch_expiry(supply->service, basis);
}

bool muckle_supply_note_basis(struct muckle_supply *supply, const muckle_conn *conn)
{
    struct muckle_basis *basis = NULL;
    size_t others = 0;

    if (supply->service == NULL)
        return true;
    for (struct muckle_basis **place = &supply->bases; *place != NULL;) {
        if (muckle_kept_stage_is_like(&(*place)->stage, conn)) {
            basis = *place;
            *place = basis->older;
        } else if (!(*place)->used || ++others == BASES_MAX) {
            end_basis(supply, place, "the certificate or PSK has been replaced too often since they were made");
        } else {
            place = &(*place)->older;
        }
    }
    if (basis == NULL && (basis = calloc(1, sizeof *basis)) != NULL) {
        basis->number = ++supply->service->last_number;
        basis->not_after = muckle_conn_stage(conn)->peer_not_after;
        muckle_kept_stage_take(&basis->stage, conn);
        watch_expiry(supply->service, basis);
    }
    supply->talk.distrusted = basis == NULL;
    if (basis == NULL)
        return false;
    basis->older = supply->bases;
    supply->bases = basis;
    return true;
}

uint64_t muckle_supply_use_basis(struct muckle_supply *supply)
{
    if (supply->bases == NULL)
        return 0;
    supply->bases->used = true;
    supply->bases->own_denied = false;
    return supply->bases->number;
}

static const struct muckle_hash *leaf_of(const struct muckle_chain *chain)
{
    return chain->count > 0 ? &chain->certs[0]->digest : NULL;
}

/* What our own SAEs drew waits at the peer, which may have neither our CRLs nor our roots. */
static void tell_peer(struct muckle_supply *supply, const struct muckle_basis *basis)
{
    const struct muckle_hash *leaf = leaf_of(&basis->stage.standing.chain);
    MUCKLE_BUFFER body = { 0 };

    if (leaf == NULL || !basis->used)
        return;
    muckle_put(&body, muckle_hash_bytes(leaf));
    muckle_supply_notify(supply, MUCKLE_SAY_DISTRUST, &body);
}

bool muckle_supply_judge(struct muckle_supply *supply, muckle_config *config)
{
    bool served = !supply->talk.distrusted;
    int64_t now = time(NULL);
    muckle_error err;

    /* With no SAE there, no key waits or can be made. A reload that adds one comes here again. */
    if (supply->sae_count == 0)
        return false;
    for (struct muckle_basis **place = &supply->bases; *place != NULL;) {
        if (muckle_kept_stage_check(&(*place)->stage, config, now, &err) != MUCKLE_OK) {
            tell_peer(supply, *place);
            end_basis(supply, place, err.text);
        } else if (muckle_kept_stage_revokes_us(&(*place)->stage, config, now)) {
            end_basis(supply, place, "the certificate that this node used for them is revoked");
        } else {
            place = &(*place)->older;
        }
    }
    muckle_supply_advance(supply);
    return served && supply->talk.distrusted;
}

void muckle_supply_hear_distrust(struct muckle_supply *supply, struct muckle_bytes digest)
{
    for (struct muckle_basis *basis = supply->bases; basis != NULL; basis = basis->older) {
        const struct muckle_hash *own = leaf_of(&basis->stage.own_chain);
        if (own == NULL || basis->own_denied || !muckle_equal(muckle_hash_bytes(own), digest))
            continue;
        basis->own_denied = true;
        end_keys(supply, basis, "that peer has stopped accepting the certificate that this node used for them");
    }
}

void muckle_service_expire_bases(struct muckle_service *service)
{
    int64_t now = time(NULL);

    if (now <= service->first_expiry)
        return;
    service->first_expiry = INT64_MAX;
    MUCKLE_EACH (item, &service->supplies) {
        struct muckle_supply *supply = MUCKLE_OWNER(item, struct muckle_supply, link);
        for (struct muckle_basis **place = &supply->bases; *place != NULL;) {
            if ((*place)->not_after != 0 && now > (*place)->not_after) {
                end_basis(supply, place, "the certificate that the peer used for them has expired");
            } else {
                watch_expiry(service, *place);
                place = &(*place)->older;
            }
        }
    }
}
