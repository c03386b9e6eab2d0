#include "daemon/ledger.h"

#include <errno.h>
#include <fcntl.h>
#include <jansson.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "outputs/output.h"
#include "util/file.h"
#include "util/log.h"
#include "util/path.h"

#define VERSION 1
#define FILE_MAX (64 << 20)
#define BLANK "[node]\nname = a\n[peer b]\nqkd = off\n" /* gives every setting its default */

static const char *const node_settings[] = { "name", "wg_command", "command_timeout", NULL };

/* Paths are made absolute, since whoever reads them may run elsewhere. One that is not UTF-8 gives NULL. */
static json_t *text_of(const char *text, bool is_path)
{
    char folder[PATH_MAX];

    if (is_path && text[0] != '/' && getcwd(folder, sizeof folder) != NULL)
        return json_sprintf("%s/%s", folder, text);
    return json_string(text);
}

static json_t *words_of(const struct muckle_texts *command)
{
    json_t *words = json_array();

    for (size_t i = 0; i < command->count; i++) {
        if (json_array_append_new(words, text_of(command->items[i], i == 0 && strchr(command->items[0], '/'))) != 0) {
            json_decref(words);
            return NULL;
        }
    }
    return words;
}

static json_t *value_of(const struct muckle_ini_setting *setting, const void *member)
{
    const char *const *text = member;

    switch (setting->type) {
    case MUCKLE_INI_TEXT:
    case MUCKLE_INI_PATH:
        return *text != NULL ? text_of(*text, setting->type == MUCKLE_INI_PATH) : json_null();
    case MUCKLE_INI_COMMAND:
        return words_of(member);
    case MUCKLE_INI_BOOL:
        return json_boolean(*(const bool *)member);
    case MUCKLE_INI_DURATION:
        return json_integer((json_int_t) * (const uint64_t *)member);
    default:
        return json_null();
    }
}

static bool note_settings(json_t *object, const struct muckle_ini_head *head, const char *const *names)
{
    bool good = true;

    for (; *names != NULL; names++) {
        const struct muckle_ini_setting *setting = muckle_output_setting(head, *names);
        good &= json_object_set_new(object, *names, value_of(setting, (const char *)head + setting->offset)) == 0;
    }
    return good;
}

/* Leaves `*text` NULL if there are no outputs. */
static bool compose(char **text, const struct muckle_settings *settings)
{
    json_t *ledger = json_pack("{si s{} s{}}", "version", VERSION, "node", "peers");
    json_t *peers = json_object_get(ledger, "peers");
    bool good = note_settings(json_object_get(ledger, "node"), &settings->node->head, node_settings);

    for (size_t i = 0; good && i < settings->peer_count; i++) {
        const struct muckle_peer_settings *peer = &settings->peers[i];
        json_t *entry = json_object();
        for (size_t k = 0; k < muckle_output_kind_count; k++)
            if (muckle_output_place(muckle_output_kinds[k], peer) != NULL)
                good &= note_settings(entry, &peer->head, muckle_output_kinds[k]->settings);
        good &= json_object_size(entry) == 0 || json_object_set(peers, peer->head.name, entry) == 0;
        json_decref(entry);
    }
    if (good && json_object_size(peers) > 0)
        good = (*text = json_dumps(ledger, JSON_INDENT(1))) != NULL;
    json_decref(ledger);
    return good;
}

muckle_result muckle_ledger_remove(const char *state_dir, muckle_error *err)
{
    char path[PATH_MAX];

    MUCKLE_TRY(muckle_path(path, err, "%s/" MUCKLE_LEDGER_NAME, state_dir));
    return muckle_path_exists(path) ? muckle_file_remove(path, err) : MUCKLE_OK;
}

static muckle_result store(const struct muckle_ledger *ledger, muckle_error *err)
{
    char path[PATH_MAX];

    if (ledger->text == NULL)
        return muckle_ledger_remove(ledger->node->folder.path, err);
    MUCKLE_TRY(muckle_path(path, err, "%s/" MUCKLE_LEDGER_NAME, ledger->node->folder.path));
    return muckle_file_write(path, muckle_text(ledger->text), MUCKLE_WRITE_REPLACE, err);
}

static void work(void *owner)
{
    struct muckle_ledger *ledger = owner;

    ledger->err.code = store(ledger, &ledger->err);
}

static void done(void *owner)
{
    struct muckle_ledger *ledger = owner;

    if (ledger->err.code != MUCKLE_OK)
        muckle_log("warning: after a crash, only the configuration will say where keys are left: %s", ledger->err.text);
    free(ledger->text);
    ledger->text = NULL;
    if (ledger->wanted)
        muckle_ledger_update(ledger);
}

void muckle_ledger_update(struct muckle_ledger *ledger)
{
    if ((ledger->wanted = ledger->job.running))
        return;
    if (!ledger->ended && !compose(&ledger->text, ledger->node->setup->settings)) {
        muckle_error_set(&ledger->err, MUCKLE_ERR_CONFIG, "memory ran out, or a path or command is not UTF-8");
        done(ledger);
        return;
    }
    ledger->job = (struct muckle_job){ .work = work, .done = done, .owner = ledger };
    muckle_job_start(ledger->node->disk, &ledger->job, false);
}

void muckle_ledger_end(struct muckle_ledger *ledger)
{
    if (ledger->ended)
        return;
    ledger->ended = true;
    muckle_ledger_update(ledger);
}

static bool take_words(struct muckle_texts *command, const json_t *words, struct muckle_arena *arena)
{
    command->count = json_array_size(words);
    command->items = muckle_arena_alloc(arena, (command->count + 1) * sizeof *command->items);
    for (size_t i = 0; command->items != NULL && i < command->count; i++)
        if ((command->items[i] = json_string_value(json_array_get(words, i))) == NULL)
            return false;
    return command->items != NULL && command->count > 0;
}

/* The record borrows its texts from the object. */
static bool take_settings(struct muckle_ini_head *head, const json_t *object, const char *const *names,
                          struct muckle_arena *arena)
{
    for (; *names != NULL; names++) {
        const struct muckle_ini_setting *setting = muckle_output_setting(head, *names);
        const json_t *value = json_object_get(object, *names);
        void *member = (char *)head + setting->offset;

        if (json_is_string(value) && (setting->type == MUCKLE_INI_TEXT || setting->type == MUCKLE_INI_PATH))
            *(const char **)member = json_string_value(value);
        else if (json_is_boolean(value) && setting->type == MUCKLE_INI_BOOL)
            *(bool *)member = json_is_true(value);
        else if (json_is_integer(value) && setting->type == MUCKLE_INI_DURATION)
            *(uint64_t *)member = (uint64_t)json_integer_value(value);
        else if (!json_is_null(value) && !(setting->type == MUCKLE_INI_COMMAND && take_words(member, value, arena)))
            return false;
    }
    return true;
}

static bool take_all(struct muckle_settings *settings, const json_t *ledger)
{
    struct muckle_arena *arena = &settings->ini.arena;
    const struct muckle_peer_settings blank = settings->peers[0];
    json_t *peers = json_object_get(ledger, "peers"), *entry;
    const char *name;
    bool good = take_settings(&settings->node->head, json_object_get(ledger, "node"), node_settings, arena);

    settings->peer_count = 0;
    if ((settings->peers = muckle_arena_alloc(arena, (json_object_size(peers) + 1) * sizeof blank)) == NULL)
        return false;
    json_object_foreach(peers, name, entry)
    {
        struct muckle_peer_settings *peer = &settings->peers[settings->peer_count++];
        *peer = blank;
        peer->head.name = name;
        for (size_t k = 0; k < muckle_output_kind_count; k++)
            if (json_object_get(entry, muckle_output_kinds[k]->settings[0]) != NULL)
                good = good && take_settings(&peer->head, entry, muckle_output_kinds[k]->settings, arena);
    }
    return good;
}

static void drop_json(json_t **value)
{
    json_decref(*value);
}

/* It names commands to run, so root must not take one from the daemon's user. */
static muckle_result read_own(struct muckle_buffer *text, int fd, const char *path, muckle_error *err)
{
    struct stat info;
    uint8_t *room;

    if (fd < 0 || fstat(fd, &info) != 0)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot read %s: %s", path, strerror(errno));
    if (info.st_uid != geteuid() || (info.st_mode & (S_IWGRP | S_IWOTH)) != 0 || info.st_nlink != 1)
        return muckle_fail(err, MUCKLE_ERR_REFUSED, "%s is not this user's alone; run this as the daemon's user", path);
    if (info.st_size > FILE_MAX || (room = muckle_buffer_grow(text, (size_t)info.st_size + 1)) == NULL ||
        read(fd, room, text->len--) != info.st_size)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot read all of %s", path);
    return MUCKLE_OK;
}

muckle_result muckle_ledger_withdraw(const char *state_dir, const struct muckle_settings *except, muckle_error *err)
{
    MUCKLE_BUFFER text = { 0 };
    MUCKLE_SETTINGS *settings = NULL;
    char path[PATH_MAX];

    MUCKLE_TRY(muckle_path(path, err, "%s/" MUCKLE_LEDGER_NAME, state_dir));
    MUCKLE_DEFER(muckle_close) int fd = open(path, O_RDONLY | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK);
    if (fd < 0 && (errno == ENOENT || errno == ENOTDIR))
        return MUCKLE_OK;
    MUCKLE_TRY(read_own(&text, fd, path, err));
    MUCKLE_DEFER(drop_json) json_t *ledger = json_loadb((const char *)text.data, text.len, 0, NULL);
    if (json_integer_value(json_object_get(ledger, "version")) > VERSION)
        return muckle_fail(err, MUCKLE_ERR_VERSION, "%s is from a newer release; withdraw with that one", path);
    MUCKLE_TRY(muckle_settings_parse(&settings, path, muckle_text(BLANK), err));
    if (!take_all(settings, ledger))
        return muckle_fail(err, MUCKLE_ERR_STATE, "%s is damaged; look for keys by hand, and delete it", path);
    return muckle_outputs_withdraw(settings, except, err);
}
