/* What two nodes can serve now, and in words why not. */
#include "engine/service/order.h"

#include <time.h>

#include "engine/channel/pads.h"

#define OBSTACLE(...) muckle_fail(why, MUCKLE_ERR_REFUSED, __VA_ARGS__)

/* The settings of the two ends decide this alone, so no failure can lead from one kind to the other. */
enum muckle_key_kind muckle_supply_kind(const struct muckle_supply *supply)
{
    const struct muckle_supply_talk *talk = &supply->talk;
    unsigned both = talk->own.on && talk->peer.on ? talk->own.flags & talk->peer.flags : 0;

    return both & MUCKLE_SERVES_DERIVED ? MUCKLE_KEYS_DERIVED
           : both & MUCKLE_SERVES_PADS  ? MUCKLE_KEYS_PADDED
                                        : MUCKLE_KEYS_NONE;
}

uint64_t muckle_supply_limit(const struct muckle_supply *supply)
{
    uint64_t own = supply->talk.own.limit, peers = supply->talk.peer.limit;

    if (muckle_supply_kind(supply) != MUCKLE_KEYS_DERIVED)
        return 0;
    return own == 0 || (peers != 0 && peers < own) ? peers : own;
}

bool muckle_supply_needs_qkd(const struct muckle_supply *supply)
{
    return muckle_supply_kind(supply) == MUCKLE_KEYS_PADDED ||
           (muckle_supply_limit(supply) != 0 && supply->peer->qkd == MUCKLE_REQUIRED);
}

unsigned muckle_supply_sources(const struct muckle_supply *supply)
{
    return supply->talk.stage.sources | (muckle_supply_kind(supply) == MUCKLE_KEYS_PADDED ? MUCKLE_SOURCE_QKD : 0U);
}

void muckle_supply_explain(const struct muckle_supply *supply, enum muckle_refusal cause, muckle_error *why)
{
    static const char *const causes[MUCKLE_REFUSALS] = {
        [MUCKLE_REFUSAL_OTHER] = "and this node could not make the keys; try again",
        [MUCKLE_REFUSAL_NO_SERVICE] = "has no key service: it has no [key_service] section",
        [MUCKLE_REFUSAL_MASTER] = "does not know the caller as an SAE of this node; add its [sae] section there",
        [MUCKLE_REFUSAL_SLAVE] = "has no such SAE that allows the caller; check 'allow' there",
        [MUCKLE_REFUSAL_FULL] = "has too many of the caller's keys waiting undelivered; fetch them first",
        [MUCKLE_REFUSAL_BUSY] = "is busy; try again",
        [MUCKLE_REFUSAL_STAGE] = "and this node did not agree on a stage for the keys; try again",
        [MUCKLE_REFUSAL_KIND] = "and this node have just changed between derived keys and QKD keys; try again",
        [MUCKLE_REFUSAL_KME] = "cannot get QKD keys from its KME; see its log and status",
        [MUCKLE_REFUSAL_CHECK] = "got other QKD keys than this node under the same IDs; check the QKD network",
        [MUCKLE_REFUSAL_TOO_MANY] = "cannot hold so many keys; ask for fewer, or raise its max_waiting settings",
    };

    muckle_error_set(why, MUCKLE_ERR_REFUSED, "peer %s %s", supply->name, causes[cause]);
}

static muckle_result no_kind_in_common(const struct muckle_supply *supply, muckle_error *why)
{
    const char *name = supply->name;

    if (!(supply->talk.own.flags & MUCKLE_SERVES_PADS))
        return OBSTACLE("peer %s wants a QKD key in each key, but has qkd = off here; use QKD at both ends, or set "
                        "keys_per_stage there to take derived keys",
                        name);
    return OBSTACLE("peer %s cannot put a QKD key of its own into each key, since it %s, or set keys_per_stage in "
                    "[peer %s] here to take derived keys",
                    name, supply->takes_forget_all ? "has qkd = off; use QKD there" : "runs Muckle 1.0; upgrade it",
                    name);
}

muckle_result muckle_supply_obstacle(const struct muckle_supply *supply, muckle_error *why)
{
    const struct muckle_supply_talk *talk = &supply->talk;

    if (!talk->up || supply->peer == NULL)
        return OBSTACLE("peer %s cannot be reached: the link is down", supply->name);
    if (muckle_now(supply->service->loop) - talk->stage.time >= supply->peer->max_key_age)
        return OBSTACLE("peer %s has no stage younger than max_key_age", supply->name);
    if (talk->distrusted || (talk->stage.not_after != 0 && time(NULL) > talk->stage.not_after))
        return OBSTACLE("peer %s has no new stage yet, and the last used a certificate or PSK that is revoked, removed "
                        "or expired",
                        supply->name);
    if (talk->peer_reported && !talk->peer.on) {
        muckle_supply_explain(supply, MUCKLE_REFUSAL_NO_SERVICE, why);
        return MUCKLE_ERR_REFUSED;
    }
    if (talk->own.on && talk->peer.on && muckle_supply_kind(supply) == MUCKLE_KEYS_NONE)
        return no_kind_in_common(supply, why);
    return MUCKLE_OK;
}

uint64_t muckle_supply_stock(const struct muckle_supply *supply, muckle_error *why)
{
    if (!muckle_supply_needs_qkd(supply))
        return UINT64_MAX;
    struct muckle_pads_outlook outlook = supply->callbacks->outlook(supply->owner);
    uint64_t limit = muckle_supply_limit(supply), left = limit > supply->talk.used ? limit - supply->talk.used : 0;

    if (outlook.failing) {
        muckle_error_set(why, MUCKLE_ERR_QKD, "no QKD keys for peer %s: %s", supply->name, outlook.obstacle.text);
        return left;
    }
    if (supply->talk.peer.flags & MUCKLE_SERVES_NO_KME) {
        muckle_supply_explain(supply, MUCKLE_REFUSAL_KME, why);
        return left;
    }
    if (muckle_now(supply->service->loop) < supply->talk.pad_fault_until) {
        muckle_supply_explain(supply, (enum muckle_refusal)supply->talk.pad_fault, why);
        return left;
    }
    if (outlook.keys < 0)
        return UINT64_MAX;
    muckle_error_set(why, MUCKLE_ERR_BUSY, "no QKD keys for peer %s: %s", supply->name,
                     outlook.obstacle.code != MUCKLE_OK ? outlook.obstacle.text : "the KME has no QKD key to spare");
    /* Each order takes one more for its check. */
    uint64_t keys = outlook.keys < UINT32_MAX ? (uint64_t)outlook.keys : UINT32_MAX;
    return limit != 0 ? left + keys * limit : keys - (keys + MUCKLE_REQUEST_KEYS_MAX) / (MUCKLE_REQUEST_KEYS_MAX + 1);
}

muckle_result muckle_sae_readiness(const struct muckle_sae *far, muckle_error *why)
{
    const struct muckle_supply *supply = far->supply;
    const struct muckle_service *service = supply->service;
    const struct muckle_pair *refused = NULL;

    MUCKLE_TRY(muckle_supply_obstacle(supply, why));
    if (!supply->talk.peer.on)
        return OBSTACLE("peer %s has not said yet whether it has a key service", supply->name);
    /* A link whose keys are taken as they come has no stock, and yet a draw works. */
    bool flows =
        supply->fed_at != 0 && muckle_now(service->loop) < supply->fed_at + service->settings->key_service->timeout;
    if (muckle_supply_stock(supply, why) == 0 && !(flows && why->code == MUCKLE_ERR_BUSY))
        return why->code;
    MUCKLE_EACH (item, &far->pairs)
        if ((refused = MUCKLE_OWNER(item, struct muckle_pair, of_far))->refusal == MUCKLE_REFUSAL_OTHER)
            return MUCKLE_OK;
    if (refused == NULL)
        return MUCKLE_OK;
    muckle_supply_explain(supply, refused->refusal, why);
    return muckle_fail_in(why, why->code, "for %s", refused->own->id);
}
