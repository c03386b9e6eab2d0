#include "site/remove.h"

#include <stdio.h>
#include <unistd.h>

#include "base/text.h"
#include "config/peer_cards.h"
#include "config/removal.h"
#include "config/settings_files.h"
#include "engine/channel/state_file.h"
#include "keeper/outputs/sweep.h"
#include "site/batch.h"
#include "site/draft.h"
#include "site/fence.h"
#include "site/retired.h"
#include "site/running.h"
#include "site/withdraw.h"
#include "util/log.h"
#include "util/path.h"

#define SET_ASIDE_ENDING ".removed"

struct removing {
    struct muckle_settings *surveyed;
    struct muckle_settings *before; /* NULL if they are faulty, or lack the peer already */
    char name[MUCKLE_NAME_MAX + 1];
    const char *names[1];
    struct muckle_removal plan;
    bool found, daemon_runs;
};

static void removing_free(struct removing *r)
{
    muckle_settings_free(&r->surveyed);
    muckle_settings_free(&r->before);
}

static muckle_result peer_file(char path[PATH_MAX], const struct removing *r, const char *ending, muckle_error *err)
{
    return muckle_path(path, err, "%s/%s%s", r->surveyed->node->peer_dir, r->name, ending);
}

static muckle_result begin(struct removing *r, const char *config, const char *name, muckle_error *err)
{
    static const char *const endings[] = { MUCKLE_DROP_IN_ENDING, MUCKLE_REMOVING_ENDING };
    char path[PATH_MAX];

    if (!muckle_is_name(muckle_text(name), MUCKLE_NAME_MAX))
        return muckle_fail(err, MUCKLE_ERR_USAGE, "'%.80s' is not the name of a peer; see 'muckle peer list'", name);
    muckle_lower(r->name, muckle_text(name));
    r->names[0] = r->name;
    MUCKLE_TRY(muckle_settings_survey(&r->surveyed, config, err));
    MUCKLE_TRY(muckle_removal_plan(&r->plan, r->surveyed, (struct muckle_texts){ r->names, 1 }, err));
    for (size_t i = 0; i < r->plan.count; i++)
        r->found |= r->plan.edits[i].step != MUCKLE_REMOVE_CRL;
    for (size_t i = 0; i < MUCKLE_COUNT(endings); i++)
        r->found |= peer_file(path, r, endings[i], NULL) == MUCKLE_OK && muckle_path_exists(path);
    return MUCKLE_OK;
}

/* From here on the peer is out for every reader. If not even an empty file can be made, the steps alone must do. */
static void mark(const struct removing *r)
{
    MUCKLE_DRAFT draft = { 0 };
    char path[PATH_MAX];

    draft.kept = peer_file(path, r, MUCKLE_REMOVING_ENDING, NULL) == MUCKLE_OK &&
                 muckle_draft_folder(&draft, r->surveyed->node->peer_dir, MUCKLE_OWN_ACCESS(0755), NULL) == MUCKLE_OK &&
                 muckle_file_write(path, MUCKLE_NO_BYTES, MUCKLE_WRITE_PUBLIC, NULL) == MUCKLE_OK;
}

static muckle_result tell_daemon(struct removing *r, muckle_error *err)
{
    char request[sizeof "remove \n" + MUCKLE_NAME_MAX];
    json_t *answer;

    snprintf(request, sizeof request, "remove %s\n", r->name);
    muckle_result result = muckle_ask_if_running(&answer, r->surveyed->ini.path, request, err);
    r->daemon_runs = result != MUCKLE_OK || answer != NULL;
    r->found |= json_is_true(json_object_get(answer, "removed"));
    json_decref(answer);
    return result;
}

static void sweep_peer(struct muckle_sweep *sweep, void *user)
{
    const struct removing *r = user;
    const struct muckle_peer_settings *peer = muckle_settings_peer(r->before, r->name);

    for (size_t i = 0; i < muckle_output_kind_count; i++)
        if (muckle_output_place(muckle_output_kinds[i], peer) != NULL)
            muckle_sweep_add(sweep, muckle_output_kinds[i], r->before->node, peer);
}

/* A daemon that was killed has left its keys. Where the settings cannot say which are the peer's, all go. */
static muckle_result withdraw(struct removing *r, muckle_error *err)
{
    if (r->daemon_runs)
        return MUCKLE_OK;
    if (r->before != NULL && muckle_fence_revoke(r->before->node, err) != MUCKLE_OK)
        muckle_log("warning: %s", err->text);
    muckle_withdraw_as_daemon(r->surveyed->node);
    return r->before != NULL ? muckle_sweep_alone(sweep_peer, r, err) : muckle_withdraw_all(r->surveyed->ini.path, err);
}

static size_t sections_in(const struct muckle_ini *ini, const char *path)
{
    size_t count = 0;

    for (size_t kind = 0; kind < ini->section_count; kind++) {
        const struct muckle_ini_head *every = ini->records[kind].every;
        count += every != NULL && strcmp(muckle_ini_path_of(ini, every), path) == 0;
        for (size_t i = 0; i < ini->records[kind].count; i++)
            count += strcmp(muckle_ini_path_of(ini, muckle_ini_record(ini, kind, i)), path) == 0;
    }
    return count;
}

/* It also sees a heading that is mistyped. */
static bool has_two_headings(struct muckle_bytes text)
{
    size_t count = 0;

    for (size_t at = 0; at < text.len; at++)
        count += text.data[at] == '[' && (at == 0 || text.data[at - 1] == '\n');
    return count > 1;
}

/* A drop-in that holds the peer alone is deleted, which works on a full disk too. */
static muckle_result edit_file(const struct removing *r, const struct muckle_ini_file *file,
                               enum muckle_removal_step step, muckle_error *err)
{
    MUCKLE_BUFFER text = { 0 };

    if (step == MUCKLE_REMOVE_PEER && sections_in(&r->surveyed->ini, file->path) == 1 &&
        !has_two_headings(file->content))
        return muckle_file_remove(file->path, err);
    MUCKLE_TRY(muckle_removal_text(&text, &r->plan, file, step, err));
    return muckle_rewrite(file->path, &text, err);
}

static muckle_result edit_files(const struct removing *r, muckle_error *err)
{
    const struct muckle_ini *ini = &r->surveyed->ini;
    char path[PATH_MAX], aside[PATH_MAX];

    for (enum muckle_removal_step step = 0; step < MUCKLE_REMOVAL_STEPS; step++) {
        const struct muckle_ini_file *done = NULL;
        for (const struct muckle_removal_edit *edit = r->plan.edits; edit < r->plan.edits + r->plan.count; edit++)
            if (edit->step == step && muckle_ini_file_at(ini, edit->head->line) != done)
                MUCKLE_TRY(edit_file(r, done = muckle_ini_file_at(ini, edit->head->line), step, err));
    }
    /* The peer's own file may be too damaged to show its section. */
    MUCKLE_TRY(peer_file(path, r, MUCKLE_DROP_IN_ENDING, err));
    if (!muckle_path_exists(path) || sections_in(ini, path) > 0)
        return MUCKLE_OK;
    MUCKLE_TRY(muckle_path(aside, err, "%s" SET_ASIDE_ENDING, path));
    printf("moved %s to %s\n", path, aside);
    return muckle_file_move(path, aside, err);
}

static void list_edits(const struct removing *r)
{
    for (const struct muckle_removal_edit *edit = r->plan.edits; edit < r->plan.edits + r->plan.count; edit++) {
        const struct muckle_ini_head *head = edit->head;
        const struct muckle_ini_file *file = muckle_ini_file_at(&r->surveyed->ini, head->line);
        char name[2 * MUCKLE_SERVED_ID_MAX];
        muckle_escape(name, sizeof name, muckle_text(head->name));
        if (edit->step != MUCKLE_REMOVE_PEER)
            printf("%s:%u: [%s%s%s] %s\n", file->path, head->line - file->lines_before, head->section->name,
                   name[0] != '\0' ? " " : "", name,
                   edit->setting == NULL  ? "is disabled"
                   : edit->rest.count > 0 ? "keeps the rest of its 'allow'"
                                          : "loses its 'crl', since no root is left");
    }
}

static muckle_result erase_state(struct removing *r, muckle_error *err)
{
    MUCKLE_TRY(muckle_state_file_erase(r->surveyed->node->state_dir, r->name, &r->found, err));
    return muckle_card_notes_remove(r->surveyed, r->name, err);
}

static muckle_result clear_files(const struct removing *r, muckle_error *err)
{
    char path[PATH_MAX];

    MUCKLE_TRY(edit_files(r, err));
    MUCKLE_TRY(peer_file(path, r, MUCKLE_CARD_ENDING, err));
    return muckle_file_remove(path, err);
}

static muckle_result unmark(const struct removing *r, muckle_error *err)
{
    const struct muckle_node_settings *node = r->surveyed->node;
    char path[PATH_MAX];

    MUCKLE_TRY(peer_file(path, r, MUCKLE_REMOVING_ENDING, err));
    MUCKLE_TRY(muckle_file_remove(path, err));
    if (muckle_ini_line(&node->head, "peer_dir") == 0)
        rmdir(node->peer_dir);
    return MUCKLE_OK;
}

static bool is_marked(const struct removing *r)
{
    char path[PATH_MAX];

    return peer_file(path, r, MUCKLE_REMOVING_ENDING, NULL) == MUCKLE_OK && muckle_path_exists(path);
}

static muckle_result refuse_name(const struct removing *r, muckle_error *err)
{
    MUCKLE_SETTINGS *s = NULL;
    const struct muckle_peer_settings *peer;

    MUCKLE_TRY(muckle_settings_read(&s, r->surveyed->ini.path, err));
    return muckle_settings_need_peer(s, r->name, &peer, err);
}

/* Keeps the peer's outputs for withdraw(), and lists a card that it has retired before its file goes. */
static void read_before(struct removing *r)
{
    muckle_error err;

    if (muckle_settings_read(&r->before, r->surveyed->ini.path, &err) != MUCKLE_OK)
        return;
    const struct muckle_peer_settings *peer = muckle_settings_peer(r->before, r->name);
    if (peer == NULL)
        muckle_settings_free(&r->before);
    else if (muckle_retired_card_delete(r->before, peer, &err) != MUCKLE_OK)
        muckle_log("warning: %s", err.text);
}

/* A daemon that did not know the request drops the peer when it reloads. */
static muckle_result reload(const struct removing *r, bool dropped, muckle_error *err)
{
    bool runs;

    if (!r->daemon_runs || muckle_reload_if_running(r->surveyed->ini.path, &runs, err) == MUCKLE_OK)
        return MUCKLE_OK;
    if (!dropped)
        return muckle_fail_in(err, err->code, "the running daemon may STILL TRUST '%s'; stop it, or repair this",
                              r->name);
    muckle_log("warning: the daemon has dropped '%s', but %s", r->name, err->text);
    return MUCKLE_OK;
}

/* Each part is tried whatever became of the others, and the first failure is the result. */
static muckle_result carry_out(struct removing *r, muckle_error *err)
{
    muckle_error daemon, outputs, state, files;

    if (r->found)
        mark(r);
    bool dropped = tell_daemon(r, &daemon) == MUCKLE_OK;
    state.code = erase_state(r, &state);
    if (!r->found && state.code == MUCKLE_OK)
        return refuse_name(r, err);
    outputs.code = withdraw(r, &outputs);
    files.code = clear_files(r, &files);
    if (files.code != MUCKLE_OK && !is_marked(r))
        return muckle_fail(err, files.code,
                           "'%s' will be a peer again after the next reload or start, unless you run this again: %s",
                           r->name, files.text);
    list_edits(r);
    printf("removed peer %s\n", r->name);
    for (const struct muckle_peer_settings *p = r->surveyed->peers;
         p != NULL && p < r->surveyed->peers + r->surveyed->peer_count; p++)
        if (p->via_name != NULL && muckle_same_name(muckle_text(p->via_name), r->name))
            muckle_log("warning: '%s' was the bridge to '%.80s', which now gets no QKD key", r->name, p->head.name);
    daemon.code = reload(r, dropped, &daemon);
    /* That daemon may have saved a stage meanwhile. */
    if (!dropped)
        state.code = erase_state(r, &state);
    if (files.code == MUCKLE_OK && state.code == MUCKLE_OK)
        files.code = unmark(r, &files);
    if (files.code != MUCKLE_OK)
        muckle_log("warning: '%s' is removed, but the files still name it; run this command again to clean them: %s",
                   r->name, files.text);
    *err = daemon.code != MUCKLE_OK ? daemon : outputs.code != MUCKLE_OK ? outputs : state;
    return err->code;
}

muckle_result muckle_peer_remove(const char *config, const char *name, muckle_error *err)
{
    MUCKLE_DEFER(removing_free) struct removing r = { 0 };
    MUCKLE_SETTINGS *skimmed = NULL;

    MUCKLE_TRY(muckle_settings_skim(&skimmed, config, err));
    /* Or an add that was cut short could bring the peer back. */
    if (muckle_batch_finish(skimmed->node->peer_dir, err) != MUCKLE_OK)
        muckle_log("warning: %s", err->text);
    MUCKLE_TRY(begin(&r, config, name, err));
    read_before(&r);
    MUCKLE_TRY(carry_out(&r, err));
    printf("Its state is erased. If you add it again later, its operator must run 'muckle reset %s'.\n",
           skimmed->node->name != NULL ? skimmed->node->name : "NAME");
    return MUCKLE_OK;
}

muckle_result muckle_removals_finish(struct muckle_settings *s, muckle_error *err)
{
    struct muckle_texts names;

    MUCKLE_TRY(muckle_folder_names(&names, &s->ini.arena, s->node->peer_dir, MUCKLE_REMOVING_ENDING, err));
    for (size_t i = 0; i < names.count; i++) {
        MUCKLE_DEFER(removing_free) struct removing r = { 0 };
        MUCKLE_TRY(begin(&r, s->ini.path, names.items[i], err));
        MUCKLE_TRY(carry_out(&r, err));
        if (is_marked(&r))
            return muckle_fail(err, MUCKLE_ERR_IO, "nothing else is changed until '%s' can be taken out of the files",
                               r.name);
    }
    return MUCKLE_OK;
}
