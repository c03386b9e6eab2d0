#include "engine/watch.h"

#include "config/peer_cards.h"
#include "config/settings_files.h"
#include "engine/daemon.h"
#include "util/log.h"

static void look(void *owner)
{
    struct muckle_watch *watch = &((struct muckle_daemon *)owner)->watch;
    const struct muckle_settings *settings = watch->setup->settings;

    watch->seen = muckle_credentials_stamp(settings);
    watch->crls_seen = muckle_crls_stamp(settings);
    for (watch->written = 0; watch->written < watch->note_count; watch->written++) {
        const struct muckle_watch_note *note = &watch->notes[watch->written];
        if (muckle_card_note_write(note->card, settings, note->remote->name, note->kind, &watch->err) != MUCKLE_OK)
            return;
    }
}

/* True if a card is retired. That note stays due until the settings have dropped the card. */
static bool log_notes(struct muckle_watch *watch, uint64_t now)
{
    bool retires = false;

    for (const struct muckle_watch_note *note = watch->notes; note < watch->notes + watch->written; note++) {
        if (note->kind == MUCKLE_CARD_HELD)
            note->remote->cards.noted[note->kind] = muckle_card_tag(note->card);
        retires |= note->kind == MUCKLE_CARD_USED;
        muckle_log(note->kind == MUCKLE_CARD_USED ? "%s: it has used its new card, so the old one is retired"
                                                  : "%s: it has accepted our new card",
                   note->remote->name);
    }
    if (watch->written < watch->note_count) {
        muckle_log("%s: an old card stays in use, since the use of the new card cannot be saved: %s",
                   watch->notes[watch->written].remote->name, watch->err.text);
        watch->retry_at = now + MUCKLE_WATCH_RETRY;
    }
    return retires;
}

/* A certificate and its key are two files, so a change counts once it has stood for a whole round. */
static bool calls_for_renewal(const struct muckle_watch *watch, uint64_t now)
{
    return watch->seen != watch->setup->settings->stamp && watch->seen == watch->seen_before &&
           (watch->seen != watch->tried || now >= watch->retry_at);
}

/* The renewal of these files has failed, and a revocation must not wait for their repair. */
static bool calls_for_crls(const struct muckle_watch *watch)
{
    return watch->seen == watch->tried && watch->crls_seen != watch->setup->settings->crl_stamp &&
           watch->crls_seen != watch->crls_tried;
}

static void looked(void *owner)
{
    struct muckle_daemon *daemon = owner;
    struct muckle_watch *watch = &daemon->watch;
    uint64_t now = muckle_node_now(daemon->node);
    bool due = log_notes(watch, now) || calls_for_renewal(watch, now), is_current = watch->setup == daemon->node->setup;

    if (is_current && calls_for_crls(watch) && muckle_daemon_renew(daemon, MUCKLE_REREAD_CRLS)) {
        watch->crls_tried = watch->crls_seen;
    } else if (is_current && due && muckle_daemon_renew(daemon, MUCKLE_REREAD_CREDENTIALS)) {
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

    if (daemon->stopping || watch->job.running || daemon->reload.phase != MUCKLE_RELOAD_IDLE || now < watch->look_at)
        return;
    if (watch->setup != node->setup)
        watch->retry_at = 0;
    watch->setup = node->setup;
    watch->setup->users++;
    watch->note_count = 0;
    for (size_t i = 0; now >= watch->retry_at && i < node->setup->settings->peer_count; i++) {
        for (enum muckle_card_note kind = 0; kind < MUCKLE_CARD_NOTES; kind++) {
            const struct muckle_fingerprint *card = muckle_cards_note_due(node->remotes[i], kind);
            if (card != NULL && watch->note_count < MUCKLE_WATCH_NOTES)
                watch->notes[watch->note_count++] = (struct muckle_watch_note){ node->remotes[i], kind, card };
        }
    }
    watch->job = (struct muckle_job){ .work = look, .done = looked, .owner = daemon };
    muckle_job_start(node->reading, &watch->job, true);
}
