#include "site/fence.h"

#include <stdlib.h>

#include "base/text.h"
#include "keeper/fence/record.h"
#include "keeper/ledger_folder.h"
#include "site/host.h"
#include "util/file.h"
#include "util/log.h"
#include "util/path.h"

#define PAUSE_MS 20
#define RELEASE_PATIENCE_MS 40000 /* the keeper first gives up withdrawing the key, after three tries */

/* The fence on a loop of its own. */
struct alone {
    uv_loop_t loop;
    struct muckle_outputs outputs;
    struct muckle_fence_record record;
    struct muckle_buffer made; /* pointers to outputs */
    struct muckle_alarm *mute; /* theirs */
};

static muckle_result alone_open(struct alone *a, const char *state_dir, const char *node, muckle_error *err)
{
    if (uv_loop_init(&a->loop) != 0)
        return muckle_fail(err, MUCKLE_ERR_INTERNAL, "cannot make an event loop");
    a->outputs.loop = &a->loop;
    if (muckle_fence_record_open(&a->record, state_dir, node != NULL ? node : "node", NULL, &a->outputs, err) !=
        MUCKLE_OK)
        muckle_log("warning: %s", err->text);
    return MUCKLE_OK;
}

static void alone_close(struct alone *a)
{
    struct muckle_output **made = (void *)a->made.data;

    if (a->outputs.loop == NULL)
        return;
    for (size_t i = 0; i < a->made.len / sizeof(void *); i++) {
        muckle_fence_leave(made[i]);
        muckle_output_free(made[i]);
    }
    muckle_buffer_free(&a->made);
    muckle_alarm_free(a->mute);
    muckle_fence_record_close(&a->record);
    muckle_outputs_close(&a->outputs);
    uv_run(&a->loop, UV_RUN_NOWAIT);
    uv_loop_close(&a->loop);
}

/* The loop would sleep on in the turn in which the last alarm rings. */
static muckle_result settle(struct alone *a, muckle_error *err)
{
    while (uv_run(&a->loop, UV_RUN_NOWAIT), !muckle_fence_settled(&a->record.fence))
        uv_sleep(1);
    MUCKLE_TRY(muckle_fence_result(&a->record.fence, err));
    return a->record.fence.unsaved ? muckle_fence_record_save(&a->record, err) : MUCKLE_OK;
}

muckle_result muckle_fence_revoke(const struct muckle_node_settings *node, muckle_error *err)
{
    MUCKLE_DEFER(alone_close) struct alone a = { 0 };

    MUCKLE_TRY(alone_open(&a, node->state_dir, node->name, err));
    return settle(&a, err);
}

static void ignore(void *owner)
{
    (void)owner;
}

static muckle_result foresee(struct alone *a, const struct muckle_settings *s)
{
    if ((a->mute = muckle_alarm_new(&a->loop, ignore, NULL)) == NULL)
        return MUCKLE_ERR_MEMORY;
    for (size_t i = 0; i < s->peer_count; i++) {
        for (size_t k = 0; k < muckle_output_kind_count; k++) {
            const struct muckle_output_kind *kind = muckle_output_kinds[k];
            if (!kind->fenced || muckle_output_place(kind, &s->peers[i]) == NULL)
                continue;
            struct muckle_output *output = muckle_output_new(kind, &a->outputs, s->node, &s->peers[i], a->mute);
            if (output != NULL)
                muckle_put(&a->made, muckle_bytes_at(&output, sizeof(void *)));
            if (output == NULL || a->made.failed) {
                muckle_output_free(output);
                return MUCKLE_ERR_MEMORY;
            }
            muckle_fence_attend(output);
            if (output->post != NULL && kind->foresee != NULL)
                kind->foresee(output);
        }
    }
    muckle_fence_prune(&a->record.fence);
    return MUCKLE_OK;
}

/* A configuration that is faulty, or gone, must not leave a tunnel open. */
static muckle_result find_node(struct muckle_settings **s, bool *whole, const char *config, muckle_error *err)
{
    static const char usual[] = "[node]\nname = node\nstate_dir = " MUCKLE_SERVICE_STATE_DIR "\n[peer b]\nqkd = off\n";

    if ((*whole = muckle_settings_read(s, config, err) == MUCKLE_OK))
        return MUCKLE_OK;
    if (muckle_settings_skim(s, config, NULL) == MUCKLE_OK)
        return MUCKLE_OK;
    return muckle_is_installed_config(config) ? muckle_settings_parse(s, config, muckle_text(usual), err) : err->code;
}

muckle_result muckle_fence_close(const char *config, muckle_error *err)
{
    MUCKLE_SETTINGS *s = NULL;
    MUCKLE_DEFER(muckle_close) int lock = -1;
    MUCKLE_DEFER(alone_close) struct alone a = { 0 };
    bool whole;

    MUCKLE_TRY(find_node(&s, &whole, config, err));
    if (!whole)
        muckle_log("the configuration is faulty, so this covers only the tunnels that were fenced before: %s",
                   err->text);
    muckle_result locked = muckle_ledger_try_lock(&lock, s->node->state_dir, err);
    if (locked == MUCKLE_ERR_BUSY) {
        printf("the daemon is running, and manages the fence itself\n");
        return MUCKLE_OK;
    }
    MUCKLE_TRY(locked);
    MUCKLE_TRY(alone_open(&a, s->node->state_dir, s->node->name, err));
    muckle_result foreseen = whole ? foresee(&a, s) : MUCKLE_OK;
    MUCKLE_TRY(settle(&a, err));
    return muckle_explain(err, foreseen);
}

static muckle_result ask_keeper(const char *state_dir, const char *peer, muckle_error *err)
{
    char name[MUCKLE_NAME_MAX + sizeof MUCKLE_RELEASE_ENDING], path[PATH_MAX];

    snprintf(name, sizeof name, "%s" MUCKLE_RELEASE_ENDING, peer);
    MUCKLE_TRY(muckle_ledger_folder_path(path, state_dir, name, err));
    if (!muckle_path_exists(path))
        MUCKLE_TRY(muckle_file_write(path, MUCKLE_NO_BYTES, MUCKLE_WRITE_NEW, err));
    for (unsigned waited = 0; muckle_path_exists(path) && waited < RELEASE_PATIENCE_MS; waited += PAUSE_MS)
        uv_sleep(PAUSE_MS);
    if (!muckle_path_exists(path))
        return MUCKLE_OK;
    MUCKLE_TRY(muckle_file_remove(path, err));
    return muckle_fail(err, MUCKLE_ERR_TIMEOUT, "the daemon has not lifted the fence of '%s'; see its log", peer);
}

static bool has_tunnel(const struct muckle_peer_settings *peer)
{
    for (size_t k = 0; k < muckle_output_kind_count; k++)
        if (muckle_output_kinds[k]->fenced && muckle_output_place(muckle_output_kinds[k], peer) != NULL)
            return true;
    return false;
}

bool muckle_fence_covers(const struct muckle_peer_settings *peer)
{
    return has_tunnel(peer) && peer->fence;
}

static bool is_configured(const struct muckle_settings *s, const char *name, const json_t *stored)
{
    const struct muckle_peer_settings *peer = muckle_settings_peer(s, name);
    char *tunnel = muckle_entry_tunnel(stored);
    bool found = false;

    for (size_t k = 0; k < muckle_output_kind_count && tunnel != NULL; k++) {
        if (muckle_output_place(muckle_output_kinds[k], peer) == NULL)
            continue;
        json_t *entry = muckle_entry_new(muckle_output_kinds[k], s->node, peer);
        char *its = muckle_entry_tunnel(entry);
        found |= muckle_same_text(its, tunnel);
        free(its);
        json_decref(entry);
    }
    free(tunnel);
    return found;
}

/* The names of the peers with a stored tunnel that the settings lack, as an object's. It only reads the file. */
static json_t *removed_peers(const struct muckle_settings *s, bool whole)
{
    char path[PATH_MAX];

    if (muckle_ledger_folder_path(path, s->node->state_dir, MUCKLE_FENCE_FILE, NULL) != MUCKLE_OK)
        return NULL;
    json_t *file = json_load_file(path, 0, NULL), *posts = json_object_get(file, "posts"), *names = json_object();
    for (size_t i = 0; i < json_array_size(posts); i++) {
        const json_t *entry = json_object_get(json_array_get(posts, i), "output");
        const char *name = json_string_value(json_object_get(entry, "peer"));
        if (name != NULL && muckle_is_name(muckle_text(name), MUCKLE_NAME_MAX) &&
            !(whole && is_configured(s, name, entry)))
            json_object_set_new(names, name, json_true());
    }
    json_decref(file);
    return names;
}

static bool is_removed(const struct muckle_settings *s, bool whole, const char *peer)
{
    json_t *names = removed_peers(s, whole), *value;
    const char *name;
    bool found = false;

    json_object_foreach (names, name, value)
        found |= muckle_same_name(muckle_text(peer), name);
    json_decref(names);
    return found;
}

bool muckle_fence_holds_removed(const char *config, const char *peer)
{
    MUCKLE_SETTINGS *s = NULL;
    muckle_error err;
    bool whole;

    return find_node(&s, &whole, config, &err) == MUCKLE_OK && is_removed(s, whole, peer);
}

static muckle_result lift(const struct muckle_settings *s, bool whole, const char *peer, muckle_error *err)
{
    MUCKLE_DEFER(muckle_close) int lock = -1;
    MUCKLE_DEFER(alone_close) struct alone a = { 0 };
    muckle_result locked = muckle_ledger_try_lock(&lock, s->node->state_dir, err);

    if (locked == MUCKLE_ERR_BUSY && peer == NULL)
        return muckle_fail(err, locked, "the daemon is running, and would build the fence again; stop it");
    if (locked == MUCKLE_ERR_BUSY)
        return ask_keeper(s->node->state_dir, peer, err);
    MUCKLE_TRY(locked);
    MUCKLE_TRY(alone_open(&a, s->node->state_dir, s->node->name, err));
    if (peer != NULL && whole)
        MUCKLE_TRY(muckle_explain(err, foresee(&a, s)));
    muckle_fence_release(&a.record.fence, peer);
    return settle(&a, err);
}

muckle_result muckle_fence_lift(const char *config, const char *peer, muckle_error *err)
{
    MUCKLE_SETTINGS *s = NULL;
    char name[MUCKLE_NAME_MAX + 1] = "";
    bool whole;

    if (peer != NULL && !muckle_is_name(muckle_text(peer), MUCKLE_NAME_MAX))
        return muckle_fail(err, MUCKLE_ERR_USAGE, "'%.80s' is not the name of a peer", peer);
    muckle_lower(name, muckle_text(peer != NULL ? peer : ""));
    MUCKLE_TRY(find_node(&s, &whole, config, err));
    if (peer != NULL && !is_removed(s, whole, name))
        return muckle_fail(
            err, MUCKLE_ERR_CONFIG,
            whole && muckle_fence_covers(muckle_settings_peer(s, name))
                ? "the daemon installs keys in the tunnel of '%s'; remove that peer, or set 'fence = no' for it"
                : "no tunnel of '%s' is fenced; as root, 'muckle check' lists the removed ones that are",
            name);
    MUCKLE_TRY(lift(s, whole, peer != NULL ? name : NULL, err));
    if (peer != NULL && is_removed(s, whole, name))
        return muckle_fail(err, MUCKLE_ERR_BUSY,
                           "the daemon still installs keys in the tunnel of '%s'; reload it, and try again", name);
    printf("lifted the fence for %s\n", peer != NULL ? name : "all peers");
    return MUCKLE_OK;
}

static void list_removed(FILE *out, const struct muckle_settings *settings)
{
    json_t *names = removed_peers(settings, true), *value;
    const char *name;

    json_object_foreach (names, name, value)
        fprintf(out, "fence: a tunnel that %s used earlier is still closed; to open it: muckle fence release %s\n",
                name, name);
    json_decref(names);
}

void muckle_checkup_fence(struct muckle_checkup *c)
{
    size_t tunnels = 0, fenced = 0;
    muckle_error why;

    for (size_t i = 0; i < c->settings->peer_count; i++) {
        tunnels += has_tunnel(&c->settings->peers[i]);
        fenced += muckle_fence_covers(&c->settings->peers[i]);
    }
    if (tunnels > 0)
        fprintf(c->report, "fence: on for %zu of %zu peers with a tunnel\n", fenced, tunnels);
    list_removed(c->report, c->settings);
    if (fenced == 0 || muckle_fence_probe(&why) == MUCKLE_OK)
        return;
    /* The daemon may have a capability that this command lacks. */
    if (why.code == MUCKLE_ERR_REFUSED && !c->live)
        muckle_checkup_warn(c, NULL, NULL, "%s", why.text);
    else
        muckle_checkup_fault(c, NULL, NULL, "%s", why.text);
}

void muckle_fence_announce(FILE *out, const char *peers)
{
    fprintf(out,
            "Note: the daemon closes the tunnel to %s until both sites have the key.\n"
            "If you are logged in through it, make sure first that you have another way in.\n",
            peers);
    fflush(out);
}
