#include "engine/channel/node.h"

#include <malloc.h>
#include <search.h>
#include <stdio.h>
#include <stdlib.h>

#include "engine/channel/broker.h"
#include "engine/channel/spare_keys.h"
#include "io/acceptor.h"
#include "io/child.h"
#include "protocol/config.h"
#include "util/log.h"

static int compare_names(const void *a, const void *b)
{
    return strcmp(a, b);
}

static void free_remote(struct muckle_remote *remote)
{
    tdelete(remote->name, &remote->node->remotes_by_name, compare_names);
    muckle_list_remove(&remote->link);
    muckle_spare_keys_wipe(remote);
    muckle_store_free(remote->store);
    free(remote);
}

static struct muckle_remote *new_remote(struct muckle_node *node, const char *name)
{
    struct muckle_remote *remote = calloc(1, sizeof *remote);

    if (remote == NULL)
        return NULL;
    remote->node = node;
    snprintf(remote->name, sizeof remote->name, "%s", name);
    muckle_gate_init(&remote->turn, 1);
    muckle_gate_init(&remote->opening, MUCKLE_OPENING_MAX);
    muckle_list_init(&remote->channels);
    muckle_list_init(&remote->fetches);
    muckle_list_init(&remote->draws);
    muckle_list_init(&remote->qkd_networks);
    muckle_list_init(&remote->parent_asks);
    muckle_list_append(&node->all_remotes, &remote->link);
    remote->store = muckle_store_new(node->loop, node->disk, &node->folder, remote->name);
    if (remote->store != NULL && tsearch(remote->name, &node->remotes_by_name, compare_names) != NULL)
        return remote;
    free_remote(remote);
    return NULL;
}

struct muckle_remote *muckle_node_any_remote(const struct muckle_node *node, const char *name)
{
    char **found = tfind(name, &node->remotes_by_name, compare_names);

    return found != NULL ? MUCKLE_OWNER(*found, struct muckle_remote, name) : NULL;
}

static struct muckle_remote *remote_for(struct muckle_node *node, const char *name)
{
    struct muckle_remote *found = muckle_node_any_remote(node, name);

    return found != NULL ? found : new_remote(node, name);
}

muckle_result muckle_node_prepare(struct muckle_node *node, struct muckle_setup *setup, struct muckle_remote ***remotes,
                                  muckle_error *err)
{
    const struct muckle_settings *settings = setup->settings;

    *remotes = calloc(settings->peer_count + 1, sizeof(struct muckle_remote *));
    if (*remotes == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    for (size_t i = 0; i < settings->peer_count; i++)
        if (((*remotes)[i] = remote_for(node, settings->peers[i].head.name)) == NULL)
            return muckle_explain(err, MUCKLE_ERR_MEMORY);
    return MUCKLE_OK;
}

bool muckle_same_addresses(const struct muckle_addresses *a, const struct muckle_addresses *b)
{
    bool same = a->count == b->count;

    for (size_t i = 0; same && i < a->count; i++)
        same = muckle_same_address(&a->items[i], &b->items[i]);
    return same;
}

static void unsettle(struct muckle_remote *remote, const struct muckle_settings *next)
{
    const struct muckle_peer_settings *before = remote->settings, *after = muckle_settings_peer(next, remote->name);

    if (before == NULL || after == NULL || !muckle_same_addresses(&before->addresses, &after->addresses))
        remote->memory = (struct muckle_dial_memory){ 0 };
    remote->settings = NULL;
}

void muckle_node_commit(struct muckle_node *node, struct muckle_setup *setup, struct muckle_remote **remotes)
{
    if (node->setup != setup) {
        /* The old configuration lasts until every connection has left it, and a hub would hold two caches meanwhile. */
        muckle_trust_empty_cache(node->setup->config->trust);
        muckle_list_append(&node->old_setups, &node->setup->link);
    }
    node->setup = setup;
    free(node->remotes);
    node->remotes = remotes;
    MUCKLE_EACH (item, &node->all_remotes)
        unsettle(MUCKLE_OWNER(item, struct muckle_remote, link), setup->settings);
    for (size_t i = 0; i < setup->settings->peer_count; i++)
        remotes[i]->settings = &setup->settings->peers[i];
    muckle_gate_resize(&node->dialing, (unsigned)muckle_hub_window(setup->settings->peer_count));
    muckle_gate_resize(&node->answering, node->dialing.size);
    muckle_descriptors_share_out(&node->descriptors, setup->settings);
}

void muckle_node_reserve(struct muckle_node *node, size_t count)
{
    node->descriptors.key_service = count;
    muckle_descriptors_share_out(&node->descriptors, node->setup->settings);
}

const char *muckle_node_awaits(const struct muckle_node *node)
{
    const char *outward = muckle_acceptors_await(node->outward);

    return outward != NULL ? outward : muckle_acceptors_await(node->local);
}

struct muckle_remote *muckle_node_remote(const struct muckle_node *node, const char *name)
{
    const struct muckle_peer_settings *peer = muckle_settings_peer(node->setup->settings, name);

    return peer != NULL ? node->remotes[peer - node->setup->settings->peers] : NULL;
}

bool muckle_node_outranks(const struct muckle_remote *remote)
{
    return strcmp(remote->node->folder.own_name, remote->name) < 0;
}

static void watch_clock(void *owner)
{
    struct muckle_node *node = owner;

    if (muckle_clock_catch_up())
        muckle_alarms_ring(node->loop);
    muckle_alarm_by(node->clock_watch, muckle_node_now(node) + MUCKLE_CLOCK_CHECK_MS);
}

static muckle_result start(struct muckle_node *node, muckle_error *err)
{
    struct muckle_remote **remotes = NULL;

#ifdef M_ARENA_MAX
    /* Or what one thread has freed is of no use to the others, and each reload leaves a hub larger. */
    if (muckle_node_is_hub(node))
        mallopt(M_ARENA_MAX, 1);
#endif
    uv_update_time(node->loop);
    if ((node->clock_watch = muckle_alarm_new(node->loop, watch_clock, node)) == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    watch_clock(node);
    /* One more than the cores, so that even on one core a slow KEM does not hold up the other peers. */
    node->crypto = muckle_workers_new(node->loop, uv_available_parallelism() + 1);
    node->disk = muckle_workers_new(node->loop, MUCKLE_DISK_THREADS);
    node->reading = muckle_workers_new(node->loop, MUCKLE_READING_THREADS);
    node->outward = muckle_network_new(node->loop);
    node->local = muckle_network_new(node->loop);
    node->broker = muckle_broker_new(node);
    if (node->crypto == NULL || node->disk == NULL || node->reading == NULL || node->outward == NULL ||
        node->local == NULL || node->broker == NULL)
        return muckle_fail(err, MUCKLE_ERR_MEMORY, "out of memory or threads");
    node->outward->mark = (uint32_t)muckle_node_settings(node)->fwmark;
    node->outward->patient = node->local->patient = node->folder.exclusive;
    MUCKLE_TRY(muckle_setup_attach(node->setup, node->loop, err));
    muckle_result result = muckle_node_prepare(node, node->setup, &remotes, err);
    if (result == MUCKLE_OK)
        muckle_node_commit(node, node->setup, remotes);
    else
        free(remotes);
    return result;
}

void muckle_node_init(struct muckle_node *node, uv_loop_t *loop)
{
    node->loop = loop;
    node->give_up_at = MUCKLE_NEVER;
    muckle_list_init(&node->old_setups);
    muckle_list_init(&node->all_remotes);
    muckle_list_init(&node->channels);
    muckle_list_init(&node->lingering.sockets);
    muckle_gate_init(&node->dialing, 0);
    muckle_gate_init(&node->answering, 0);
}

muckle_result muckle_node_adopt(struct muckle_node **node, struct muckle_setup *setup,
                                struct muckle_state_folder *folder, muckle_error *err)
{
    struct muckle_node *made = calloc(1, sizeof *made);
    int status = made != NULL ? uv_loop_init(&made->own_loop) : UV_ENOMEM;

    *node = NULL;
    if (status != 0) {
        free(made);
        muckle_setup_free(setup);
        return muckle_fail(err, MUCKLE_ERR_INTERNAL, "cannot make an event loop: %s", uv_strerror(status));
    }
    muckle_node_init(made, &made->own_loop);
    muckle_descriptors_init(&made->descriptors);
    uv_prepare_init(made->loop, &made->before_poll);
    uv_signal_init(made->loop, &made->reaper);
    muckle_reaper_start(&made->reaper);
    made->setup = setup;
    made->folder = *folder;
    *folder = (struct muckle_state_folder){ 0 };
    *node = made;
    return start(made, err);
}

muckle_result muckle_node_new(struct muckle_node **node, const char *path, bool exclusive, muckle_error *err)
{
    MUCKLE_DEFER(muckle_state_folder_close) struct muckle_state_folder folder = { 0 };
    struct muckle_setup *setup;

    *node = NULL;
    MUCKLE_TRY(muckle_setup_load(&setup, path, err));
    muckle_result result = muckle_state_folder_open(&folder, setup->settings, exclusive, err);
    if (result == MUCKLE_OK)
        return muckle_node_adopt(node, setup, &folder, err);
    muckle_setup_free(setup);
    return result;
}

/* A write that is cut off leaves the old file or the new, so a disk that hangs need not keep us. */
static bool disks_have_had_time(struct muckle_node *node)
{
    if (muckle_workers_idle(node->disk) && muckle_workers_idle(node->reading))
        return true;
    if (node->give_up_at == MUCKLE_NEVER)
        node->give_up_at = muckle_node_now(node) + MUCKLE_DISK_GRACE_MS;
    if (muckle_node_now(node) < node->give_up_at)
        return false;
    muckle_log("ending without waiting for %s, whose disk does not answer",
               muckle_workers_idle(node->disk) ? "the configuration" : "a state file");
    return true;
}

/* This runs inside no other callback, which makes it the place to free what callbacks may still have been using. */
static void before_poll(uv_prepare_t *handle)
{
    struct muckle_node *node = MUCKLE_OWNER(handle, struct muckle_node, before_poll);

    MUCKLE_EACH (item, &node->old_setups) {
        struct muckle_setup *setup = MUCKLE_OWNER(item, struct muckle_setup, link);
        if (setup->users == 0)
            muckle_setup_free(setup);
    }
    if (node->folder.exclusive)
        muckle_descriptors_report(&node->descriptors);
    if (muckle_list_empty(&node->channels) && node->lingering.count == 0 && muckle_workers_idle(node->crypto) &&
        node->done(node->owner) && disks_have_had_time(node))
        uv_stop(node->loop);
}

void muckle_node_run(struct muckle_node *node, bool (*done)(void *owner), void *owner)
{
    node->done = done;
    node->owner = owner;
    uv_prepare_start(&node->before_poll, before_poll);
    uv_run(node->loop, UV_RUN_DEFAULT);
    uv_prepare_stop(&node->before_poll);
}

void muckle_node_free(struct muckle_node **node)
{
    struct muckle_node *old = *node;

    if (old == NULL)
        return;
    *node = NULL;
    /* A thread that hangs may wake, and still has its store or setup. */
    if (!muckle_workers_free(old->disk) || !muckle_workers_free(old->reading))
        return;
    muckle_alarm_free(old->clock_watch);
    muckle_broker_free(old->broker);
    MUCKLE_EACH (item, &old->all_remotes)
        free_remote(MUCKLE_OWNER(item, struct muckle_remote, link));
    free(old->remotes);
    MUCKLE_EACH (item, &old->old_setups)
        muckle_setup_free(MUCKLE_OWNER(item, struct muckle_setup, link));
    muckle_setup_free(old->setup);
    muckle_workers_free(old->crypto);
    muckle_network_free(old->outward);
    muckle_network_free(old->local);
    muckle_state_folder_close(&old->folder);
    uv_close((uv_handle_t *)&old->before_poll, NULL);
    uv_close((uv_handle_t *)&old->reaper, NULL);
    uv_run(old->loop, UV_RUN_NOWAIT);
    uv_loop_close(old->loop);
    muckle_wipe(old, sizeof *old);
    free(old);
}
