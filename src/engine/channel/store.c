#include "engine/channel/store.h"

#include <stdlib.h>
#include <unistd.h>

#include "protocol/current.h"
#include "util/log.h"
#include "util/saved_error.h"

#define LOCK_RETRY_MS 10

enum step {
    LOAD,
    SAVE,
    RESET,
    ERASE
};

struct muckle_store {
    uv_loop_t *loop;
    struct muckle_workers *disk;
    const struct muckle_state_folder *folder;
    const char *peer;
    struct muckle_alarm *alarm;

    muckle_state *state;
    bool current; /* the state was, when it was last unloaded */
    size_t holders;
    muckle_policy continuity;
    bool unload, reset, erase, locked_out;
    uint64_t next_try;
    struct muckle_list holds, saves, resets, served; /* `served` waits for the job that runs */

    struct muckle_job job; /* while it runs, it has all that follows */
    enum step step;
    muckle_policy load_continuity;
    muckle_state *loaded;
    int lock;
    struct muckle_saved_error failure;
};

static muckle_result take_step(struct muckle_store *store, muckle_error *err)
{
    if (store->step == ERASE)
        return muckle_state_file_erase(store->folder->path, store->peer, &(bool){ false }, err);
    if (!store->folder->exclusive && store->lock < 0)
        MUCKLE_TRY(muckle_state_file_lock(store->folder, store->peer, &store->lock, err));
    if (store->step == LOAD)
        return muckle_state_file_load(store->folder, store->peer, store->load_continuity, &store->loaded, err);
    if (store->step == SAVE)
        return muckle_state_file_save(store->folder, store->peer, store->state, err);
    return muckle_state_file_reset(store->folder, store->peer, err);
}

static void work(void *owner)
{
    struct muckle_store *store = owner;
    muckle_error err;

    err.code = take_step(store, &err);
    muckle_error_save(&store->failure, &err);
}

static void let_go(struct muckle_store *store)
{
    store->current |= store->state != NULL && muckle_state_is_current(store->state);
    muckle_state_free(store->state);
    store->state = NULL;
    if (store->lock >= 0)
        close(store->lock);
    store->lock = -1;
    store->unload = false;
}

/* Asks that come from now on wait for the next job, since this one may already have made its export. */
static void start(struct muckle_store *store, enum step step, struct muckle_list *asks)
{
    store->step = step;
    store->load_continuity = store->continuity;
    if (asks != NULL)
        muckle_list_move_all(&store->served, asks);
    muckle_job_start(store->disk, &store->job, false);
}

static void run(void *owner)
{
    struct muckle_store *store = owner;

    if (store->state != NULL && !store->reset)
        muckle_answer_all(&store->holds, NULL);
    if (store->job.running)
        return;
    if (store->reset) {
        store->reset = false;
        let_go(store);
        start(store, store->erase ? ERASE : RESET, &store->resets);
        store->erase = false;
    } else if (!muckle_list_empty(&store->saves)) {
        start(store, SAVE, &store->saves);
    } else if (!muckle_list_empty(&store->holds)) {
        if (muckle_alarm_due(store->alarm, store->next_try))
            start(store, LOAD, NULL);
    } else if (store->holders == 0 && (store->unload || !store->folder->exclusive)) {
        let_go(store);
    }
}

static void done(void *owner)
{
    struct muckle_store *store = owner;
    muckle_error failure;
    const muckle_error *err = muckle_error_restore(&failure, &store->failure) == MUCKLE_OK ? NULL : &failure;

    muckle_saved_error_clear(&store->failure);
    if (store->step == ERASE && err != NULL)
        muckle_log("warning: %s: its state is not erased: %s", store->peer, err->text);
    muckle_answer_all(&store->served, err);
    store->locked_out = failure.code == MUCKLE_ERR_BUSY;
    if (store->locked_out)
        store->next_try = muckle_now(store->loop) + LOCK_RETRY_MS;
    else if (store->step == LOAD && err != NULL)
        muckle_answer_all(&store->holds, err);
    else if (store->step == LOAD)
        store->state = store->loaded;
    if (store->state != NULL && store->current)
        muckle_state_set_current(store->state);
    run(store);
}

struct muckle_store *muckle_store_new(uv_loop_t *loop, struct muckle_workers *disk,
                                      const struct muckle_state_folder *folder, const char *peer)
{
    struct muckle_store *store = malloc(sizeof *store);

    if (store == NULL)
        return NULL;
    *store = (struct muckle_store){
        .loop = loop,
        .disk = disk,
        .folder = folder,
        .peer = peer,
        .alarm = muckle_alarm_new(loop, run, store),
        .job = { .work = work, .done = done, .owner = store },
        .lock = -1,
    };
    muckle_list_init(&store->holds);
    muckle_list_init(&store->saves);
    muckle_list_init(&store->resets);
    muckle_list_init(&store->served);
    if (store->alarm != NULL)
        return store;
    free(store);
    return NULL;
}

void muckle_store_free(struct muckle_store *store)
{
    if (store == NULL)
        return;
    let_go(store);
    muckle_alarm_free(store->alarm);
    free(store);
}

void muckle_store_hold(struct muckle_store *store, muckle_policy continuity, struct muckle_ask *ask)
{
    store->holders++;
    store->continuity = continuity;
    muckle_list_append(&store->holds, &ask->link);
    run(store);
}

muckle_state *muckle_store_state(const struct muckle_store *store)
{
    return store->state;
}

void muckle_store_release(struct muckle_store *store)
{
    store->holders--;
    run(store);
}

bool muckle_store_locked_out(const struct muckle_store *store)
{
    return store->locked_out;
}

void muckle_store_save(struct muckle_store *store, struct muckle_ask *ask)
{
    muckle_list_append(&store->saves, &ask->link);
    run(store);
}

void muckle_store_reset(struct muckle_store *store, struct muckle_ask *ask)
{
    store->reset = true;
    muckle_list_append(&store->resets, &ask->link);
    run(store);
}

void muckle_store_erase(struct muckle_store *store, struct muckle_ask *ask)
{
    store->reset = store->erase = true;
    if (ask != NULL)
        muckle_list_append(&store->resets, &ask->link);
    run(store);
}

void muckle_store_unload(struct muckle_store *store)
{
    store->unload = true;
    run(store);
}
