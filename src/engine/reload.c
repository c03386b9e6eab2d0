#include "engine/daemon.h"

#include <stdlib.h>

#include "config/changes.h"
#include "config/digest.h"
#include "util/log.h"

#define HUB_RECHECKS 2
#define RACES_MAX 3

static const char *needs_restart(const struct muckle_node_settings *a, const struct muckle_node_settings *b)
{
    if (strcmp(a->name, b->name) != 0)
        return "name";
    if (strcmp(a->control_socket, b->control_socket) != 0)
        return "control_socket";
    if (a->fwmark != b->fwmark)
        return "fwmark";
    if (!muckle_same_addresses(&a->listen, &b->listen))
        return "listen";
    return muckle_same_address(&a->metrics, &b->metrics) ? NULL : "metrics";
}

static muckle_result read_all(struct muckle_reload *reload, const struct muckle_setup *running, muckle_error *err)
{
    const struct muckle_settings *current = running->settings;

    MUCKLE_TRY(muckle_setup_reread(&reload->setup, running, reload->what, err));
    const struct muckle_settings *next = reload->setup->settings;
    const char *setting = needs_restart(current->node, next->node);
    /* Without the ledger, nothing would open or lift the fence that stands. */
    if (strcmp(current->node->state_dir, next->node->state_dir) != 0)
        return muckle_ini_fail(&next->ini, &next->node->head, "state_dir", err,
                               "a change of 'state_dir' needs a restart; stop the daemon, and move both %.200s and the "
                               "folder beside it that ends in .ledger",
                               current->node->state_dir);
    if (setting != NULL)
        return muckle_ini_fail(&next->ini, &next->node->head, setting, err, "a change of '%s' needs a restart",
                               setting);
    muckle_list_changes(&reload->changes, &current->ini, &next->ini);
    MUCKLE_TRY(muckle_explain(err, muckle_buffer_result(&reload->changes)));
    MUCKLE_TRY(muckle_expiries_read(&reload->expiries, reload->setup, err));
    MUCKLE_TRY(muckle_key_service_read(&reload->keys, reload->setup, current, err));
    return muckle_forwards_bind(&reload->forwards, next, current, err);
}

static void work(void *owner)
{
    struct muckle_daemon *daemon = owner;
    struct muckle_reload *reload = &daemon->reload;

    if (reload->err.code == MUCKLE_OK)
        reload->err.code = read_all(reload, daemon->node->setup, &reload->err);
    if (reload->err.code != MUCKLE_OK && reload->what == MUCKLE_REREAD_ALL)
        reload->deleted = muckle_settings_deleted_peers(daemon->node->setup->settings);
}

/* Their state stays until a reload succeeds, so that a section that was deleted by mistake costs no reset. */
static void shut_out_deleted(struct muckle_daemon *daemon)
{
    struct muckle_node *node = daemon->node;
    bool *deleted = daemon->reload.deleted;

    for (size_t i = 0; deleted != NULL && !daemon->stopping && i < node->setup->settings->peer_count; i++) {
        if (!deleted[i] || muckle_remote_is_removed(node->remotes[i]))
            continue;
        muckle_log("%s: its section was removed, so the peer is disconnected and refused, although the reload failed",
                   node->remotes[i]->name);
        muckle_channels_shut_out(node->remotes[i]);
        muckle_link_revoke_keys(node->remotes[i]->keying);
    }
    free(deleted);
    daemon->reload.deleted = NULL;
}

static muckle_result prepare(struct muckle_daemon *daemon, struct muckle_remote ***remotes, muckle_error *err)
{
    struct muckle_reload *reload = &daemon->reload;

    MUCKLE_TRY(muckle_setup_attach(reload->setup, daemon->node->loop, err));
    MUCKLE_TRY(muckle_node_prepare(daemon->node, reload->setup, remotes, err));
    for (size_t i = 0; i < reload->setup->settings->peer_count; i++)
        MUCKLE_TRY(muckle_link_make((*remotes)[i], &daemon->keeper, err));
    MUCKLE_TRY(muckle_key_service_prepare(&daemon->keys, &reload->keys, reload->setup->settings, *remotes, err));
    return muckle_forwards_attach(&reload->forwards, &daemon->tunnels, err);
}

/* A check takes up to a millisecond, and a rekey dozens of turns of the loop. So a hub does few in each. */
void muckle_daemon_recheck(void *owner)
{
    struct muckle_daemon *daemon = owner;
    struct muckle_list *queue = &daemon->reload.rechecks;
    size_t batch = muckle_node_is_hub(daemon->node) ? HUB_RECHECKS : SIZE_MAX;

    for (size_t i = 0; i < batch && !muckle_list_empty(queue); i++)
        muckle_link_recheck(MUCKLE_OWNER(muckle_list_take(queue), struct muckle_link, recheck));
    if (!muckle_list_empty(queue))
        muckle_alarm_by(daemon->reload.alarm, muckle_node_now(daemon->node) + 1);
    else if (muckle_node_is_hub(daemon->node))
        muckle_log("every peer has been checked anew");
}

static void log_changes(const struct muckle_buffer *lines)
{
    for (size_t at = 0; at < lines->len; at += strlen((const char *)lines->data + at) + 1)
        muckle_log("changed: %s", (const char *)lines->data + at);
}

/* Nothing from here on can fail. */
static void commit(struct muckle_daemon *daemon, struct muckle_remote **remotes)
{
    struct muckle_node *node = daemon->node;

    log_changes(&daemon->reload.changes);
    muckle_keeper_client_commit(&daemon->keeper, true, &daemon->reload.keeper);
    muckle_node_commit(node, daemon->reload.setup, remotes);
    muckle_expiries_free(&daemon->expiries);
    daemon->expiries = daemon->reload.expiries;
    daemon->reload.expiries = (struct muckle_expiries){ 0 };
    daemon->reload.setup = NULL;
    muckle_forwards_commit(&daemon->forwards, &daemon->reload.forwards, node->setup->settings);
    muckle_key_service_commit(&daemon->keys, &daemon->reload.keys, node);
    muckle_key_service_log_ports(&daemon->keys);
    muckle_channels_reconfigure(node);
    MUCKLE_EACH (item, &node->all_remotes) {
        struct muckle_link *link = MUCKLE_OWNER(item, struct muckle_remote, link)->keying;
        if (link == NULL)
            continue;
        muckle_link_reconfigure(link);
        /* One that still waits keeps its place, so that frequent reloads starve none. */
        if (link->remote->settings != NULL && !muckle_listed(&link->recheck))
            muckle_list_append(&daemon->reload.rechecks, &link->recheck);
    }
    muckle_daemon_recheck(daemon);
}

static void start(struct muckle_daemon *daemon, enum muckle_reread what)
{
    daemon->reload.what = what;
    daemon->reload.phase = MUCKLE_RELOAD_KEEPER_READS;
    muckle_keeper_client_read(&daemon->keeper, what, &daemon->reload.keeper);
}

/* Each process reads the files by itself, and an edit may fall between the two. */
static muckle_result compare_with_keeper(struct muckle_daemon *daemon, muckle_error *err)
{
    if (muckle_settings_digest(daemon->reload.setup->settings) == daemon->keeper.digest) {
        daemon->reload.races = 0;
        return MUCKLE_OK;
    }
    daemon->reload.races++;
    return muckle_fail(err, MUCKLE_ERR_BUSY, "the files kept changing while they were read; try again");
}

static void take_over(void *owner)
{
    struct muckle_daemon *daemon = owner;
    struct muckle_reload *reload = &daemon->reload;
    struct muckle_remote **remotes = NULL;

    reload->phase = MUCKLE_RELOAD_KEEPER_COMMITS;
    if (reload->err.code != MUCKLE_OK)
        reload->races = 0;
    if (!daemon->stopping && reload->err.code == MUCKLE_OK && compare_with_keeper(daemon, &reload->err) == MUCKLE_OK &&
        prepare(daemon, &remotes, &reload->err) == MUCKLE_OK) {
        commit(daemon, remotes);
    } else {
        free(remotes);
        shut_out_deleted(daemon);
        muckle_keeper_client_commit(&daemon->keeper, false, &reload->keeper);
    }
    muckle_forwards_close(&reload->forwards);
    muckle_key_service_close(&reload->keys);
    muckle_expiries_free(&reload->expiries);
    muckle_buffer_free(&reload->changes);
    muckle_setup_free(reload->setup);
    reload->setup = NULL;
}

static void finish(struct muckle_daemon *daemon)
{
    struct muckle_reload *reload = &daemon->reload;
    bool renews = reload->what != MUCKLE_REREAD_ALL;

    if (reload->err.code != MUCKLE_OK)
        muckle_log("%s, so nothing has changed: %s", renews ? "a changed file is refused" : "reload failed",
                   reload->err.text);
    else if (reload->what == MUCKLE_REREAD_CRLS)
        muckle_log("loaded only the changed CRLs");
    else if (renews)
        muckle_log("loaded the changed certificates, CRLs and cards");
    else
        muckle_log("reloaded the configuration; peers: %zu", daemon->node->setup->settings->peer_count);
    /* A renewal does not read the edits that a reload refused, so that failure stands. */
    if (reload->what != MUCKLE_REREAD_CRLS &&
        (!renews || reload->renewal_failed || reload->failure.code == MUCKLE_OK)) {
        reload->failure = reload->err;
        reload->renewal_failed = renews;
    }
    reload->phase = MUCKLE_RELOAD_IDLE;
    reload->races = 0;
    muckle_answer_all(&reload->served, &reload->failure);
    if (reload->wanted)
        muckle_daemon_reload(daemon, NULL);
}

void muckle_daemon_reload_on(void *owner)
{
    struct muckle_daemon *daemon = owner;
    struct muckle_reload *reload = &daemon->reload;

    if (!reload->keeper.answered || daemon->stopping)
        return;
    reload->keeper.answered = false;
    if (reload->phase == MUCKLE_RELOAD_KEEPER_COMMITS && reload->races > 0 && reload->races < RACES_MAX) {
        start(daemon, reload->what);
    } else if (reload->phase == MUCKLE_RELOAD_KEEPER_COMMITS) {
        finish(daemon);
    } else {
        reload->err = reload->keeper.err;
        reload->phase = MUCKLE_RELOAD_READING;
        reload->job = (struct muckle_job){ .work = work, .done = take_over, .owner = daemon };
        muckle_job_start(daemon->node->reading, &reload->job, false);
    }
}

bool muckle_daemon_renew(struct muckle_daemon *daemon, enum muckle_reread what)
{
    if (daemon->stopping || daemon->reload.phase != MUCKLE_RELOAD_IDLE)
        return false;
    start(daemon, what);
    return true;
}

void muckle_daemon_reload(struct muckle_daemon *daemon, struct muckle_ask *ask)
{
    struct muckle_reload *reload = &daemon->reload;

    if (ask != NULL)
        muckle_list_append(&reload->asks, &ask->link);
    /* The files may have changed again since the running reload read them. */
    if ((reload->wanted = reload->phase != MUCKLE_RELOAD_IDLE))
        return;
    muckle_list_move_all(&reload->served, &reload->asks);
    start(daemon, MUCKLE_REREAD_ALL);
}
