#include "keeper/outputs/entry.h"

#include <limits.h>
#include <unistd.h>

#include "base/text.h"

#define BLANK "[node]\nname = a\n[peer b]\nqkd = off\n"

static const char *const always[] = { "name", "command_timeout", NULL }; /* of the [node] */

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

    for (; names != NULL && *names != NULL; names++) {
        const struct muckle_ini_setting *setting = muckle_output_setting(head, *names);
        good &= json_object_set_new(object, *names, value_of(setting, (const char *)head + setting->offset)) == 0;
    }
    return good;
}

json_t *muckle_entry_new(const struct muckle_output_kind *kind, const struct muckle_node_settings *node,
                         const struct muckle_peer_settings *peer)
{
    json_t *entry = json_pack("{ss ss}", "kind", kind->name, "peer", peer->head.name);

    if (note_settings(entry, &node->head, always) && note_settings(entry, &node->head, kind->node_settings) &&
        note_settings(entry, &peer->head, kind->settings))
        return entry;
    json_decref(entry);
    return NULL;
}

/* Switches and durations do not say where a key goes. */
char *muckle_entry_identity(const json_t *entry)
{
    json_t *rest = json_deep_copy(entry), *value;
    const char *name;
    void *next;

    json_object_foreach_safe (rest, next, name, value)
        if (json_is_boolean(value) || json_is_integer(value))
            json_object_del(rest, name);
    char *identity = json_dumps(rest, JSON_COMPACT | JSON_SORT_KEYS);
    json_decref(rest);
    return identity;
}

static const struct muckle_output_kind *kind_of(const json_t *entry)
{
    for (size_t k = 0; k < muckle_output_kind_count; k++)
        if (muckle_same_text(muckle_output_kinds[k]->name, json_string_value(json_object_get(entry, "kind"))))
            return muckle_output_kinds[k];
    return NULL;
}

char *muckle_entry_tunnel(const json_t *entry)
{
    const struct muckle_output_kind *kind = kind_of(entry);

    if (kind == NULL)
        return NULL;
    json_t *parts = json_pack("[s O O?]", kind->name, json_object_get(entry, kind->settings[0]),
                              kind->settings[1] != NULL ? json_object_get(entry, kind->settings[1]) : NULL);
    char *tunnel = json_dumps(parts, JSON_COMPACT);
    json_decref(parts);
    return tunnel;
}

muckle_result muckle_entry_blank(struct muckle_settings **blank, muckle_error *err)
{
    return muckle_settings_parse(blank, "/nonexistent/muckle.conf", muckle_text(BLANK), err);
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
    for (; names != NULL && *names != NULL; names++) {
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

bool muckle_entry_read(struct muckle_output *model, const json_t *entry, struct muckle_settings *blank)
{
    struct muckle_arena *arena = &blank->ini.arena;
    struct muckle_node_settings *node = muckle_arena_alloc(arena, sizeof *node);
    struct muckle_peer_settings *peer = muckle_arena_alloc(arena, sizeof *peer);
    const struct muckle_output_kind *kind = kind_of(entry);

    if (kind == NULL || node == NULL || peer == NULL)
        return false;
    *node = *blank->node;
    *peer = blank->peers[0];
    if ((peer->head.name = json_string_value(json_object_get(entry, "peer"))) == NULL ||
        !take_settings(&node->head, entry, always, arena) ||
        !take_settings(&node->head, entry, kind->node_settings, arena) ||
        !take_settings(&peer->head, entry, kind->settings, arena) || muckle_output_place(kind, peer) == NULL)
        return false;
    *model = (struct muckle_output){ .kind = kind, .node = node, .peer = peer };
    return true;
}
