#include "keeper/ledger.h"

#include <stdlib.h>

#include "keeper/ledger_folder.h"
#include "util/log.h"

#define VERSION 1

/* Takes over the entry, which may be NULL. As text it takes a fifth of the memory. */
static bool put(json_t *set, json_t *entry)
{
    char *identity = muckle_entry_identity(entry), *text = json_dumps(entry, 0);
    bool added = identity != NULL && text != NULL && json_object_set_new(set, identity, json_string(text)) == 0;

    free(text);
    free(identity);
    json_decref(entry);
    return added;
}

static void take_out(json_t *set, json_t *others)
{
    const char *identity;
    json_t *entry;

    json_object_foreach (others, identity, entry)
        json_object_del(set, identity);
}

/* Takes NULL for no settings. */
static json_t *entries_of(const struct muckle_settings *settings)
{
    json_t *set = json_object();

    for (size_t i = 0; settings != NULL && i < settings->peer_count; i++) {
        const struct muckle_peer_settings *peer = &settings->peers[i];
        for (const struct muckle_output_kind *const *kind = muckle_output_kinds;
             kind < muckle_output_kinds + muckle_output_kind_count; kind++)
            if (muckle_output_place(*kind, peer) != NULL && !put(set, muckle_entry_new(*kind, settings->node, peer)))
                muckle_log("warning: %s: %s: the ledger cannot list it; is its path or command UTF-8?", peer->head.name,
                           (*kind)->title);
    }
    return set;
}

/* A missing file lists nothing. */
static muckle_result load(json_t *set, const char *path, muckle_error *err)
{
    MUCKLE_BUFFER text = { 0 };

    MUCKLE_TRY(muckle_ledger_read(&text, path, err));
    if (text.data == NULL)
        return MUCKLE_OK;
    json_t *file = json_loadb((const char *)text.data, text.len, 0, NULL), *entries = json_object_get(file, "outputs");
    json_int_t version = json_integer_value(json_object_get(file, "version"));
    bool good = version == VERSION && json_is_array(entries);
    for (size_t i = 0; good && i < json_array_size(entries); i++)
        good = put(set, json_incref(json_array_get(entries, i)));
    json_decref(file);
    if (version > VERSION)
        return muckle_fail(err, MUCKLE_ERR_VERSION, "%s is from a newer release; run 'muckle withdraw' of that release",
                           path);
    return good
               ? MUCKLE_OK
               : muckle_fail(
                     err, MUCKLE_ERR_STATE,
                     "%s is damaged; check your tunnels and key files by hand for keys that are still installed", path);
}

static void work(void *owner)
{
    struct muckle_ledger *ledger = owner;

    ledger->err.code = muckle_ledger_write(
        ledger->path, ledger->text != NULL ? muckle_text(ledger->text) : MUCKLE_NO_BYTES, &ledger->err);
}

static void done(void *owner)
{
    struct muckle_ledger *ledger = owner;

    if (ledger->err.code != MUCKLE_OK)
        muckle_log("warning: after a crash, only the configuration will say where keys are left: %s", ledger->err.text);
    free(ledger->text);
    ledger->text = NULL;
}

static bool compose(struct muckle_ledger *ledger)
{
    json_t *sets[] = { ledger->current, ledger->left }, *entry;
    const char *identity, *before = "";
    size_t len = 0;

    if (json_object_size(ledger->current) + json_object_size(ledger->left) == 0)
        return true;
    FILE *out = open_memstream(&ledger->text, &len);
    if (out == NULL)
        return false;
    bool good = fprintf(out, "{\"version\": %d, \"outputs\": [", VERSION) > 0;
    for (size_t i = 0; i < MUCKLE_COUNT(sets); i++) {
        json_object_foreach (sets[i], identity, entry) {
            good &= fprintf(out, "%s\n %s", before, json_string_value(entry)) > 0;
            before = ",";
        }
    }
    good &= fputs("\n]}\n", out) != EOF;
    if (fclose(out) == 0 && good)
        return true;
    free(ledger->text);
    ledger->text = NULL;
    return false;
}

bool muckle_ledger_run(struct muckle_ledger *ledger)
{
    if (ledger->swept != NULL && ledger->sweep.open == 0) {
        take_out(ledger->left, ledger->swept);
        muckle_sweep_clear(&ledger->sweep);
        json_decref(ledger->swept);
        json_decref(ledger->parsed);
        ledger->swept = ledger->parsed = NULL;
        ledger->changed = true;
    }
    if (ledger->changed && !ledger->job.running && compose(ledger)) {
        ledger->changed = false;
        ledger->job = (struct muckle_job){ .work = work, .done = done, .owner = ledger };
        muckle_job_start(ledger->disk, &ledger->job, false);
    }
    return ledger->swept == NULL;
}

void muckle_ledger_update(struct muckle_ledger *ledger, const struct muckle_settings *settings)
{
    json_object_update(ledger->left, ledger->current);
    json_decref(ledger->current);
    ledger->current = entries_of(settings);
    take_out(ledger->left, ledger->current);
    ledger->changed = true;
}

static void emptied(void *owner, const struct muckle_output *output)
{
    struct muckle_ledger *ledger = owner;
    json_t *entry = muckle_entry_new(output->kind, output->node, output->peer);
    char *identity = muckle_entry_identity(entry);

    ledger->changed |= identity != NULL && json_object_del(ledger->left, identity) == 0;
    free(identity);
    json_decref(entry);
}

static void sweep_entries(struct muckle_sweep *sweep, void *owner)
{
    struct muckle_ledger *ledger = owner;
    const char *identity;
    json_t *entry;

    ledger->parsed = json_array();
    json_object_foreach (ledger->swept, identity, entry) {
        json_t *parsed = json_loads(json_string_value(entry), 0, NULL);
        struct muckle_output model;
        if (json_array_append_new(ledger->parsed, parsed) == 0 && muckle_entry_read(&model, parsed, ledger->blank)) {
            muckle_sweep_add(sweep, model.kind, model.node, model.peer);
            continue;
        }
        muckle_log("the ledger lists an output that this release cannot read: %s", identity);
        muckle_error_set(&sweep->failure, MUCKLE_ERR_STATE, "a key may still be installed");
    }
}

muckle_result muckle_ledger_open(struct muckle_ledger *ledger, const char *state_dir, struct muckle_workers *disk,
                                 struct muckle_outputs *outputs, muckle_error *err)
{
    muckle_error trouble;

    *ledger = (struct muckle_ledger){ .disk = disk, .left = json_object() };
    muckle_sweep_init(&ledger->sweep, outputs);
    outputs->emptied = emptied;
    outputs->owner = ledger;
    MUCKLE_TRY(muckle_ledger_path(ledger->path, state_dir, err));
    if (load(ledger->left, ledger->path, &trouble) != MUCKLE_OK)
        muckle_log("%s", trouble.text);
    return muckle_entry_blank(&ledger->blank, err);
}

muckle_result muckle_ledger_sweep(struct muckle_ledger *ledger, muckle_error *err)
{
    if ((ledger->swept = json_copy(ledger->left)) == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    sweep_entries(&ledger->sweep, ledger);
    return MUCKLE_OK;
}

void muckle_ledger_close(struct muckle_ledger *ledger)
{
    if (ledger->sweep.outputs != NULL)
        muckle_sweep_clear(&ledger->sweep);
    json_decref(ledger->current);
    json_decref(ledger->left);
    json_decref(ledger->swept);
    json_decref(ledger->parsed);
    muckle_settings_free(&ledger->blank);
}

muckle_result muckle_ledger_withdraw(const char *path, const struct muckle_settings *except, muckle_error *err)
{
    MUCKLE_DEFER(muckle_ledger_close)
    struct muckle_ledger ledger = { .current = entries_of(except), .swept = json_object() };

    MUCKLE_TRY(muckle_entry_blank(&ledger.blank, err));
    MUCKLE_TRY(load(ledger.swept, path, err));
    take_out(ledger.swept, ledger.current);
    return muckle_sweep_alone(sweep_entries, &ledger, err);
}
