#include "keeper/fence/record.h"

#include <jansson.h>
#include <stdlib.h>

#include "base/text.h"
#include "config/settings_files.h"
#include "crypto/hash.h"
#include "keeper/ledger_folder.h"
#include "util/file.h"
#include "util/log.h"
#include "util/path.h"

#define VERSION 1
#define FILE_MAX (64 << 20)
#define TAG_LEN 4

static const char *text_in(const json_t *object, const char *name)
{
    return json_string_value(json_object_get(object, name));
}

static muckle_result load(struct muckle_fence_record *record, muckle_error *err)
{
    struct muckle_fence *fence = &record->fence;
    MUCKLE_BUFFER text = { 0 };

    if (!muckle_path_exists(record->path))
        return MUCKLE_OK;
    MUCKLE_TRY(muckle_file_read(&text, "the fence's record", record->path, FILE_MAX, MUCKLE_READ_FRESH, err));
    json_t *file = json_loadb((const char *)text.data, text.len, 0, NULL), *posts = json_object_get(file, "posts");
    json_int_t version = json_integer_value(json_object_get(file, "version"));
    const char *node = text_in(file, "node");
    bool good = version == VERSION && json_is_array(posts) && node != NULL &&
                muckle_is_name(muckle_text(node), MUCKLE_NAME_MAX);
    size_t count = good ? json_array_size(posts) : 0;
    /* A node that is renamed keeps its tables, or the old ones would stay closed for good. */
    if (good)
        snprintf(fence->node, sizeof fence->node, "%s", node);
    for (size_t i = 0; i < count; i++) {
        const json_t *post = json_array_get(posts, i);
        good &= muckle_fence_restore(fence, json_object_get(post, "output"), text_in(post, "shape"),
                                     text_in(post, "area"), json_is_true(json_object_get(post, "guessed")));
    }
    json_decref(file);
    fence->unsaved = false;
    if (version > VERSION)
        return muckle_fail(err, MUCKLE_ERR_VERSION, "%s is from a newer release, so removed peers are not fenced",
                           record->path);
    return good ? MUCKLE_OK
                : muckle_fail(err, MUCKLE_ERR_STATE, "%s is damaged, so removed peers may not be fenced", record->path);
}

static bool put_post(FILE *out, const struct muckle_fence_post *post)
{
    json_t *area = json_string(post->area);
    bool good =
        fprintf(out, "\n {\"output\": %s, \"shape\": \"%s\", \"area\": ", post->entry, post->table->shape->name) > 0 &&
        json_dumpf(area, out, JSON_ENCODE_ANY) == 0 && fputs(post->guessed ? ", \"guessed\": true}" : "}", out) != EOF;

    json_decref(area);
    return good;
}

/* With no post to store, the text is empty. */
static bool compose(struct muckle_fence_record *record)
{
    size_t len, count = 0;
    FILE *out = open_memstream(&record->text, &len);
    bool good = out != NULL;

    MUCKLE_EACH (item, &record->fence.posts) {
        const struct muckle_fence_post *post = MUCKLE_OWNER(item, struct muckle_fence_post, all);
        if (!good || post->area == NULL)
            continue;
        if (count++ == 0)
            good = fprintf(out, "{\"version\": %d, \"node\": \"%s\", \"posts\": [", VERSION, record->fence.node) > 0;
        good = good && (count == 1 || fputc(',', out) != EOF) && put_post(out, post);
    }
    good = good && (count == 0 || fputs("\n]}\n", out) != EOF);
    return out != NULL && fclose(out) == 0 && good;
}

static muckle_result write_text(const struct muckle_fence_record *record, muckle_error *err)
{
    if (record->text[0] == '\0')
        return muckle_path_exists(record->path) ? muckle_file_remove(record->path, err) : MUCKLE_OK;
    if (muckle_file_holds(record->path, muckle_text(record->text)))
        return MUCKLE_OK;
    MUCKLE_TRY(muckle_make_folder_for(record->path, err));
    return muckle_file_write(record->path, muckle_text(record->text), MUCKLE_WRITE_REPLACE | MUCKLE_WRITE_INHERIT, err);
}

muckle_result muckle_fence_record_save(struct muckle_fence_record *record, muckle_error *err)
{
    muckle_result result = compose(record) ? write_text(record, err) : muckle_explain(err, MUCKLE_ERR_MEMORY);

    free(record->text);
    record->text = NULL;
    return result;
}

static void confirm_releases(struct muckle_fence_record *record, const char *folder)
{
    char path[PATH_MAX];

    for (size_t i = 0; i < record->asked.count; i++)
        if (muckle_path(path, NULL, "%s/%s" MUCKLE_RELEASE_ENDING, folder, record->asked.items[i]) == MUCKLE_OK)
            (void)!muckle_file_remove(path, NULL);
    record->asked.count = 0;
    muckle_arena_free(&record->arena);
}

static void exchange_releases(struct muckle_fence_record *record)
{
    char folder[PATH_MAX];

    if (muckle_path_beside(folder, record->path, ".", NULL) != MUCKLE_OK)
        return;
    confirm_releases(record, folder);
    if (muckle_folder_names(&record->asked, &record->arena, folder, MUCKLE_RELEASE_ENDING, NULL) != MUCKLE_OK)
        record->asked.count = 0;
}

static void work(void *owner)
{
    struct muckle_fence_record *record = owner;
    muckle_error err;

    if (record->saves && write_text(record, &err) != MUCKLE_OK) {
        if (record->err.code == MUCKLE_OK)
            muckle_log("warning: the fence may have a gap after a restart or a reboot: %s", err.text);
        record->err = err;
    } else if (record->saves) {
        record->err.code = MUCKLE_OK;
    }
    exchange_releases(record);
}

static void done(void *owner)
{
    struct muckle_fence_record *record = owner;

    free(record->text);
    record->text = NULL;
}

/* Leaves in `asked` those that have taken effect. */
static void release(struct muckle_fence_record *record)
{
    size_t count = 0;

    for (size_t i = 0; i < record->asked.count; i++)
        if (muckle_fence_release(&record->fence, record->asked.items[i]))
            record->asked.items[count++] = record->asked.items[i];
    record->asked.count = muckle_fence_settled(&record->fence) ? count : 0;
}

bool muckle_fence_record_run(struct muckle_fence_record *record, bool ending)
{
    struct muckle_fence *fence = &record->fence;

    if (!ending)
        muckle_fence_tick(fence);
    if (record->job.running)
        return fence->unsaved;
    bool asked = record->asked.count > 0;
    release(record);
    if (fence->thread == NULL || (ending && !fence->unsaved))
        return false;
    /* A write that has failed is tried again. */
    record->saves = (fence->unsaved || record->err.code != MUCKLE_OK) && compose(record);
    fence->unsaved &= !record->saves;
    record->job = (struct muckle_job){ .work = work, .done = done, .owner = record };
    muckle_job_start(record->disk, &record->job, false);
    return asked;
}

/* Two daemons of one name would each replace the other's tables. Their state folders tell them apart. */
static muckle_result name_tables(struct muckle_fence_record *record, const char *state_dir, muckle_error *err)
{
    char *name = record->fence.node, *tag = name + muckle_min(strlen(name), MUCKLE_NAME_MAX - 1 - 2 * TAG_LEN);
    struct muckle_hash hash;

    if (strcmp(state_dir, MUCKLE_SERVICE_STATE_DIR) == 0)
        return MUCKLE_OK;
    MUCKLE_TRY(muckle_explain(err, muckle_digest(&hash, muckle_text(record->path))));
    *tag = '-';
    muckle_hex(tag + 1, muckle_bytes_at(hash.bytes, TAG_LEN));
    return MUCKLE_OK;
}

muckle_result muckle_fence_record_open(struct muckle_fence_record *record, const char *state_dir, const char *node,
                                       struct muckle_workers *disk, struct muckle_outputs *outputs, muckle_error *err)
{
    *record = (struct muckle_fence_record){ .disk = disk };
    muckle_fence_init(&record->fence, outputs, node);
    MUCKLE_TRY(muckle_ledger_folder_path(record->path, state_dir, MUCKLE_FENCE_FILE, err));
    MUCKLE_TRY(name_tables(record, state_dir, err));
    /* Requests that an interrupted command has left are found and then dropped, or they would release a later peer. */
    for (int turn = 0; turn < 2 && disk != NULL; turn++)
        exchange_releases(record);
    return load(record, err);
}

bool muckle_fence_record_close(struct muckle_fence_record *record)
{
    free(record->text);
    muckle_arena_free(&record->arena);
    return record->fence.outputs == NULL || muckle_fence_clear(&record->fence);
}
