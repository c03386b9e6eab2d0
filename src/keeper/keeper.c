#include "keeper/keeper.h"

#include <search.h>
#include <stdio.h>
#include <stdlib.h>

#include "config/digest.h"
#include "util/log.h"

/* A peer outlives its removal from the settings, since its outputs have yet to lose their keys. */
struct member {
    struct muckle_keeper_peer peer;
    struct muckle_keeper *keeper;
};

/* Settings that a running step may still read. */
struct old_settings {
    struct muckle_list link;
    struct muckle_settings *settings;
};

static struct muckle_keeper_peer *peer_at(struct muckle_list *item)
{
    return MUCKLE_OWNER(item, struct muckle_keeper_peer, link);
}

static int compare_names(const void *a, const void *b)
{
    return strcmp(a, b);
}

static struct muckle_keeper_peer *find_peer(const struct muckle_keeper *keeper, const char *name)
{
    char **found = tfind(name, &keeper->peers_by_name, compare_names);

    return found != NULL ? MUCKLE_OWNER(*found, struct muckle_keeper_peer, name) : NULL;
}

static void mark_unreported(struct muckle_keeper *keeper, struct muckle_keeper_peer *peer)
{
    if (!muckle_listed(&peer->unreported))
        muckle_list_append(&keeper->unreported, &peer->unreported);
    muckle_alarm_ring(keeper->alarm);
}

static void run_peer(void *owner)
{
    struct member *member = owner;

    muckle_keeper_peer_run(&member->peer);
    mark_unreported(member->keeper, &member->peer);
}

static muckle_result add_peers(struct muckle_keeper *keeper, const struct muckle_settings *settings, muckle_error *err)
{
    for (size_t i = 0; i < settings->peer_count; i++) {
        if (find_peer(keeper, settings->peers[i].head.name) != NULL)
            continue;
        struct member *member = calloc(1, sizeof *member);
        if (member == NULL)
            return muckle_explain(err, MUCKLE_ERR_MEMORY);
        struct muckle_keeper_peer *peer = &member->peer;
        member->keeper = keeper;
        peer->outputs = keeper->outputs;
        snprintf(peer->name, sizeof peer->name, "%s", settings->peers[i].head.name);
        if ((peer->alarm = muckle_alarm_new(keeper->outputs->loop, run_peer, member)) == NULL ||
            tsearch(peer->name, &keeper->peers_by_name, compare_names) == NULL) {
            muckle_alarm_free(peer->alarm);
            free(member);
            return muckle_explain(err, MUCKLE_ERR_MEMORY);
        }
        muckle_list_append(&keeper->peers, &peer->link);
    }
    return MUCKLE_OK;
}

static void tell_change(struct muckle_keeper *keeper)
{
    if (keeper->changed != NULL)
        keeper->changed(keeper);
}

static void configure_peers(struct muckle_keeper *keeper)
{
    tell_change(keeper);
    MUCKLE_EACH (item, &keeper->peers) {
        struct muckle_keeper_peer *peer = peer_at(item);
        muckle_keeper_peer_configure(peer, keeper->settings->node,
                                     keeper->stopping ? NULL : muckle_settings_peer(keeper->settings, peer->name));
        mark_unreported(keeper, peer);
    }
}

static void stop(struct muckle_keeper *keeper)
{
    if (keeper->stopping)
        return;
    keeper->stopping = true;
    configure_peers(keeper);
}

static void read_settings(void *owner)
{
    struct muckle_keeper *keeper = owner;

    keeper->err.code = muckle_settings_reread(&keeper->next, keeper->settings, keeper->rereads, &keeper->err);
}

static void have_read(void *owner)
{
    struct muckle_keeper *keeper = owner;

    if (keeper->err.code == MUCKLE_OK && add_peers(keeper, keeper->next, &keeper->err) != MUCKLE_OK)
        muckle_settings_free(&keeper->next);
    keeper->reload = MUCKLE_KEEPER_HAS_READ;
    tell_change(keeper);
    muckle_alarm_ring(keeper->alarm);
}

static bool hear_read(struct muckle_keeper *keeper, uint64_t what)
{
    if (keeper->reload != MUCKLE_KEEPER_IDLE || what > MUCKLE_REREAD_CRLS)
        return false;
    keeper->reload = MUCKLE_KEEPER_READING;
    keeper->rereads = (enum muckle_reread)what;
    keeper->job = (struct muckle_job){ .work = read_settings, .done = have_read, .owner = keeper };
    muckle_job_start(keeper->disk, &keeper->job, false);
    return true;
}

static void answer_read(struct muckle_keeper *keeper)
{
    const struct muckle_settings *next = keeper->next;
    MUCKLE_BUFFER body = { 0 };

    muckle_put_error(&body, &keeper->err);
    muckle_put_int(&body, next != NULL ? muckle_settings_digest(next) : 0, 8);
    MUCKLE_EACH (item, &keeper->peers) {
        const struct muckle_keeper_peer *peer = peer_at(item);
        if (next != NULL && muckle_keeper_peer_changes(peer, next->node, muckle_settings_peer(next, peer->name)))
            muckle_put_sized(&body, muckle_text(peer->name), 1);
    }
    muckle_messenger_say(&keeper->engine, MUCKLE_SAY_HAVE_READ, &body);
    keeper->reload = MUCKLE_KEEPER_HAS_ANSWERED;
}

static void free_old_settings(struct muckle_keeper *keeper)
{
    MUCKLE_EACH (old_item, &keeper->old_settings) {
        struct old_settings *old = MUCKLE_OWNER(old_item, struct old_settings, link);
        bool used = false;
        for (struct muckle_list *item = keeper->peers.next; !used && item != &keeper->peers; item = item->next)
            used = muckle_keeper_peer_uses(peer_at(item), old->settings->node);
        if (used)
            continue;
        muckle_list_remove(&old->link);
        muckle_settings_free(&old->settings);
        free(old);
    }
}

static bool hear_commit(struct muckle_keeper *keeper, bool takes)
{
    if (keeper->reload != MUCKLE_KEEPER_HAS_ANSWERED || (takes && keeper->next == NULL))
        return false;
    keeper->reload = MUCKLE_KEEPER_IDLE;
    if (!takes) {
        muckle_settings_free(&keeper->next);
        tell_change(keeper);
        return true;
    }
    free_old_settings(keeper);
    /* The engine has committed already, so a failure here can only end both. */
    struct old_settings *old = calloc(1, sizeof *old);
    if (old == NULL)
        return false;
    old->settings = keeper->settings;
    muckle_list_append(&keeper->old_settings, &old->link);
    keeper->settings = keeper->next;
    keeper->next = NULL;
    configure_peers(keeper);
    return true;
}

static bool hear(void *owner, enum muckle_say type, struct muckle_reader *body)
{
    struct muckle_keeper *keeper = owner;
    char name[MUCKLE_NAME_MAX + 1];

    if (keeper->stopping)
        return true;
    if (type >= MUCKLE_SAY_BIND && type <= MUCKLE_SAY_DIAL_REQUEST) {
        struct muckle_keeper_peer *peer = muckle_read_peer(body, name) ? find_peer(keeper, name) : NULL;
        return peer != NULL && muckle_keeper_peer_hear(peer, type, body);
    }
    uint64_t number = muckle_read_int(body, 8);
    if (!muckle_read_all(body))
        return false;
    switch (type) {
    case MUCKLE_SAY_READ:
        return hear_read(keeper, number);
    case MUCKLE_SAY_COMMIT:
        return hear_commit(keeper, number != 0);
    case MUCKLE_SAY_PING:
        keeper->ping = number;
        return true;
    case MUCKLE_SAY_STOP:
        stop(keeper);
        return true;
    default:
        return false;
    }
}

/* It counts ticks and not time, so that a pause of the whole machine is not taken for the engine's. */
static void tick(struct muckle_keeper *keeper)
{
    keeper->tick_at = muckle_now(keeper->outputs->loop) + MUCKLE_PING_EVERY_MS;
    muckle_alarm_by(keeper->alarm, keeper->tick_at);
    free_old_settings(keeper);
    if (++keeper->missed != MUCKLE_STALL_PINGS)
        return;
    muckle_log("the engine does not respond: withdrawing all keys");
    MUCKLE_EACH (item, &keeper->peers) {
        peer_at(item)->news.wishes++;
        muckle_keeper_peer_withdraw(peer_at(item));
    }
}

/* Nothing is added while earlier words wait, so an engine that does not read costs no memory. */
static void answer(struct muckle_keeper *keeper)
{
    muckle_messenger_send(&keeper->engine);
    if (keeper->engine.out.len > 0 || keeper->stopping)
        return;
    for (struct muckle_list *item; (item = muckle_list_take(&keeper->unreported)) != NULL;)
        muckle_keeper_peer_report(MUCKLE_OWNER(item, struct muckle_keeper_peer, unreported), &keeper->engine);
    if (keeper->reload == MUCKLE_KEEPER_HAS_READ)
        answer_read(keeper);
    if (keeper->pong != keeper->ping)
        muckle_messenger_say_number(&keeper->engine, MUCKLE_SAY_PONG, keeper->pong = keeper->ping);
    muckle_messenger_send(&keeper->engine);
}

static void run(void *owner)
{
    struct muckle_keeper *keeper = owner;

    if (keeper->engine.socket == NULL)
        return;
    /* After a sleep the engine's clock may have caught up first, and its new keys would then seem old. */
    if (muckle_clock_catch_up())
        muckle_alarms_ring(keeper->outputs->loop);
    if (muckle_messenger_receive(&keeper->engine, MUCKLE_REQUEST_MAX, hear, keeper))
        keeper->missed = 0;
    answer(keeper);
    /* The first ping comes once the engine has started. */
    if (keeper->ping != 0 && !keeper->stopping && muckle_alarm_due(keeper->alarm, keeper->tick_at))
        tick(keeper);
    if (!keeper->engine.broken)
        return;
    if (!keeper->stopping && !keeper->engine.socket->ended)
        muckle_log("the engine has sent an invalid message, or memory has run out: withdrawing all keys");
    else if (!keeper->stopping && keeper->ping != 0)
        muckle_log("the engine has died: withdrawing all keys");
    muckle_messenger_close(&keeper->engine);
    stop(keeper);
}

muckle_result muckle_keeper_open(struct muckle_keeper *keeper, struct muckle_settings *settings, int fd,
                                 muckle_error *err)
{
    keeper->settings = settings;
    muckle_list_init(&keeper->old_settings);
    muckle_list_init(&keeper->peers);
    muckle_list_init(&keeper->unreported);
    keeper->engine.socket = muckle_socket_new(keeper->outputs->loop, fd, run, keeper);
    keeper->alarm = muckle_alarm_new(keeper->outputs->loop, run, keeper);
    if (keeper->engine.socket == NULL || keeper->alarm == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    MUCKLE_TRY(add_peers(keeper, settings, err));
    configure_peers(keeper);
    return MUCKLE_OK;
}

bool muckle_keeper_ended(const struct muckle_keeper *keeper)
{
    if (keeper->engine.socket != NULL)
        return false;
    MUCKLE_EACH (item, &keeper->peers)
        for (size_t i = 0; i < muckle_output_kind_count; i++)
            if (peer_at(item)->slots[i] != NULL)
                return false;
    return true;
}

muckle_result muckle_keeper_result(const struct muckle_keeper *keeper, muckle_error *err)
{
    MUCKLE_EACH (item, &keeper->peers)
        if (peer_at(item)->left_a_key)
            return muckle_fail(err, MUCKLE_ERR_IO, "the key for '%s' may still be installed", peer_at(item)->name);
    return MUCKLE_OK;
}

void muckle_keeper_close(struct muckle_keeper *keeper)
{
    for (struct muckle_list *item; (item = muckle_list_take(&keeper->peers)) != NULL;) {
        tdelete(peer_at(item)->name, &keeper->peers_by_name, compare_names);
        muckle_keeper_peer_clear(peer_at(item));
        free(MUCKLE_OWNER(peer_at(item), struct member, peer));
    }
    free_old_settings(keeper);
    muckle_messenger_close(&keeper->engine);
    muckle_alarm_free(keeper->alarm);
    muckle_settings_free(&keeper->settings);
    muckle_settings_free(&keeper->next);
}
