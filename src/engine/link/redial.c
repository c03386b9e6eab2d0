#include "engine/link/redial.h"

/* A hub has just turned us away, and each new try takes some of the time that it needs for the others. */
#define BUSY_FIRST_MS 1000

/* Two ends that both dial share the rate of a sound link, with room for the jitter. */
static uint64_t longest_for_two(uint64_t rekey)
{
    return rekey * 5 / 2;
}

static bool both_dial(const struct muckle_redial *redial, uint64_t now, uint64_t rekey)
{
    return redial->peer_failed_at != 0 &&
           now - redial->peer_failed_at < 2 * longest_for_two(rekey) + MUCKLE_RETRY_FREE_MAX_MS;
}

bool muckle_is_about_credentials(muckle_result cause)
{
    return (cause >= MUCKLE_ERR_AUTH && cause <= MUCKLE_ERR_WRONG_PEER) || cause == MUCKLE_ERR_SUITE ||
           cause == MUCKLE_ERR_CONTINUITY;
}

/* Time does not repair these. The end that a person repairs dials at once, so the other need not hurry. */
static bool needs_a_person(muckle_result cause)
{
    return (muckle_is_about_credentials(cause) && cause != MUCKLE_ERR_EXPIRED) || cause == MUCKLE_ERR_QKD_POLICY ||
           cause == MUCKLE_ERR_VERSION;
}

void muckle_redial_spent(struct muckle_redial *redial, muckle_result cause, uint64_t now, uint64_t rekey)
{
    bool shared = both_dial(redial, now, rekey);

    redial->cause = cause;
    /* The peer's try counts as one of ours. */
    if (shared)
        redial->backoff.last_costly = needs_a_person(cause) ? longest_for_two(rekey) : 2 * redial->backoff.last_costly;
    redial->at = now + muckle_backoff_next(&redial->backoff, true, shared ? longest_for_two(rekey) : rekey);
}

void muckle_redial_failed(struct muckle_redial *redial, muckle_result cause, uint64_t now, uint64_t waited,
                          uint64_t rekey)
{
    if (cause == MUCKLE_ERR_BUSY && waited > 0 && redial->backoff.last_free < BUSY_FIRST_MS / 2)
        redial->backoff.last_free = BUSY_FIRST_MS / 2;
    uint64_t delay = muckle_backoff_next(&redial->backoff, false, rekey);
    /* The wait counts towards the pause, or a hub would stand idle while its last peers paused. */
    redial->at = now + (waited > 0 ? muckle_backoff_rest(delay, waited) : delay);
}

void muckle_redial_peer_failed(struct muckle_redial *redial, uint64_t now, uint64_t rekey)
{
    redial->peer_failed_at = now;
    if (needs_a_person(redial->cause) && redial->backoff.last_costly < longest_for_two(rekey))
        muckle_redial_spent(redial, redial->cause, now, rekey);
}
