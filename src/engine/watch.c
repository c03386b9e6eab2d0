#include "engine/watch.h"

#include "config/peer_cards.h"
#include "config/settings_files.h"
#include "crypto/library.h"
#include "engine/daemon.h"
#include "util/log.h"

static bool used_second_card(const struct muckle_remote *remote)
{
    const struct muckle_cards *cards = &remote->settings->cards;
    const struct muckle_chain *chain = &remote->keying->kept.standing.chain;

    return cards->count > 1 && chain->count > 0 &&
           muckle_equal(muckle_cert_der(chain->certs[0]), cards->items[1].certificate);
}

static void look(void *owner)
{
    struct muckle_watch *watch = &((struct muckle_daemon *)owner)->watch;
    const struct muckle_settings *settings = watch->setup->settings;

    watch->seen = muckle_credentials_stamp(settings);
    if (watch->moved_on != NULL)
        watch->err.code = muckle_card_note_use(settings, watch->moved_on, &watch->err);
}

/* A certificate and its key are two files, so a change counts once it has stood for a whole round. */
static bool calls_for_renewal(const struct muckle_watch *watch, uint64_t now)
{
    return watch->seen != watch->setup->settings->stamp && watch->seen == watch->seen_before &&
           (watch->seen != watch->tried || now >= watch->retry_at);
}

static void looked(void *owner)
{
    struct muckle_daemon *daemon = owner;
    struct muckle_watch *watch = &daemon->watch;
    const struct muckle_peer_settings *peer = watch->moved_on;
    uint64_t now = muckle_node_now(daemon->node);

    if (peer != NULL && watch->err.code != MUCKLE_OK) {
        muckle_log("%s: it has used its new card, but the old one stays trusted for now: %s", peer->head.name,
                   watch->err.text);
        watch->retry_at = now + MUCKLE_WATCH_RETRY;
    } else if ((peer != NULL || calls_for_renewal(watch, now)) && watch->setup == daemon->node->setup &&
               muckle_daemon_renew(daemon)) {
        if (peer != NULL)
            muckle_log("%s: it has used its new card, so the card %s is retired", peer->head.name,
                       peer->cards.items[0].fingerprint.text);
        watch->tried = watch->seen;
        watch->retry_at = now + MUCKLE_WATCH_RETRY;
    }
    watch->seen_before = watch->seen;
    /* A millisecond more for each peer keeps a hub's looks cheap. */
    watch->look_at = now + MUCKLE_SECOND / 2 + watch->setup->settings->peer_count;
    watch->setup->users--;
}

void muckle_watch_round(struct muckle_daemon *daemon)
{
    struct muckle_watch *watch = &daemon->watch;
    struct muckle_node *node = daemon->node;
    uint64_t now = muckle_node_now(node);

    if (daemon->stopping || watch->job.running || daemon->reload.job.running || now < watch->look_at)
        return;
    if (watch->setup != node->setup)
        watch->retry_at = 0;
    watch->setup = node->setup;
    watch->setup->users++;
    watch->moved_on = NULL;
    for (size_t i = 0; now >= watch->retry_at && i < node->setup->settings->peer_count; i++)
        if (used_second_card(node->remotes[i]))
            watch->moved_on = node->remotes[i]->settings;
    watch->job = (struct muckle_job){ .work = look, .done = looked, .owner = daemon };
    muckle_job_start(node->reading, &watch->job, true);
}
