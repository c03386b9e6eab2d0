#include "config/changes.h"

#include <stdarg.h>
#include <stdio.h>

#include "base/text.h"
#include "crypto/library.h"

#define VALUE_SIZE 400
#define LINE_SIZE 1200

/* One setting of one section. */
struct value {
    const struct muckle_ini_setting *setting;
    const struct muckle_ini_head *head;
};

struct text {
    char text[VALUE_SIZE];
};

static const void *member_of(struct value value)
{
    return (const char *)value.head + value.setting->offset;
}

static bool is_quantity(enum muckle_ini_type type)
{
    return type < MUCKLE_INI_BOOL;
}

static bool says_none(struct value value)
{
    return value.setting->takes_none && value.head->says_none;
}

/* Every value counts as a list. */
static size_t count_of(struct value value)
{
    switch (value.setting->type) {
    case MUCKLE_INI_TEXT:
    case MUCKLE_INI_NAMES:
    case MUCKLE_INI_PATH:
        return *(const char *const *)member_of(value) != NULL;
    case MUCKLE_INI_ADDRESS:
        return ((const struct muckle_address *)member_of(value))->port != 0;
    case MUCKLE_INI_COMMAND:
    case MUCKLE_INI_TEXTS:
    case MUCKLE_INI_PATHS:
        return ((const struct muckle_texts *)member_of(value))->count + says_none(value);
    case MUCKLE_INI_ADDRESSES:
        return ((const struct muckle_addresses *)member_of(value))->count;
    default:
        return !is_quantity(value.setting->type) || *(const uint64_t *)member_of(value) >= value.setting->min;
    }
}

/* It may use `room`. */
static const char *item_of(struct value value, size_t index, struct text *room)
{
    const struct muckle_ini_setting *setting = value.setting;
    const void *member = member_of(value);
    const struct muckle_texts *texts = member;

    switch (setting->type) {
    case MUCKLE_INI_BOOL:
        return *(const bool *)member ? "yes" : "no";
    case MUCKLE_INI_CHOICE:
        return setting->choices[*(const int *)member];
    case MUCKLE_INI_TEXT:
    case MUCKLE_INI_NAMES:
    case MUCKLE_INI_PATH:
        return *(const char *const *)member;
    case MUCKLE_INI_COMMAND:
    case MUCKLE_INI_TEXTS:
    case MUCKLE_INI_PATHS:
        return index < texts->count ? texts->items[index] : "none";
    case MUCKLE_INI_ADDRESSES:
        member = &((const struct muckle_addresses *)member)->items[index];
        /* fall through */
    case MUCKLE_INI_ADDRESS:
        snprintf(room->text, sizeof room->text, "%s", muckle_address_text(member).text);
        return room->text;
    default:
        if (setting->takes_unlimited && *(const uint64_t *)member == MUCKLE_INI_UNLIMITED)
            return "unlimited";
        snprintf(room->text, sizeof room->text, "%s",
                 muckle_quantity_text((enum muckle_quantity)setting->type, *(const uint64_t *)member).text);
        return room->text;
    }
}

static bool same_item(struct value a, struct value b, size_t index)
{
    struct text first, second;

    if (is_quantity(a.setting->type))
        return *(const uint64_t *)member_of(a) == *(const uint64_t *)member_of(b);
    return strcmp(item_of(a, index, &first), item_of(b, index, &second)) == 0;
}

/* SIZE_MAX if they are the same. */
static size_t first_difference(struct value a, struct value b)
{
    size_t first = count_of(a), second = count_of(b), at = 0;

    while (at < first && at < second && same_item(a, b, at))
        at++;
    return at == first && at == second ? SIZE_MAX : at;
}

/* A command's arguments may hold a password. A public key is written like a private one, which could be put by mistake.
 */
static bool is_withheld(const struct muckle_ini_setting *setting, size_t index)
{
    const char *last = strrchr(setting->name, '_');

    return setting->type == MUCKLE_INI_COMMAND ? index > 0
                                               : setting->type == MUCKLE_INI_TEXT && muckle_same_text(last, "_key");
}

/* A long list is shown from its item `from`. */
static struct text text_of(struct value value, size_t from)
{
    size_t count = count_of(value),
           at = count > MUCKLE_CHANGES_LISTED && value.setting->type != MUCKLE_INI_COMMAND ? from : 0;
    struct text out = { "" }, room;

    if (count == 0)
        return (struct text){ "(not set)" };
    if (at > 0)
        muckle_list_add(out.text, sizeof out.text, "...");
    for (size_t end = at + MUCKLE_CHANGES_LISTED; at < count; at++) {
        bool withheld = is_withheld(value.setting, at);
        muckle_list_add(out.text, sizeof out.text,
                        withheld    ? "(not shown)"
                        : at == end ? "..."
                                    : item_of(value, at, &room));
        if (withheld || at == end)
            break;
    }
    return out;
}

MUCKLE_PRINTF(2) static void put_line(struct muckle_buffer *lines, const char *format, ...)
{
    char line[LINE_SIZE];
    va_list args;

    va_start(args, format);
    vsnprintf(line, sizeof line, format, args);
    va_end(args);
    muckle_put(lines, muckle_bytes_at(line, strlen(line) + 1));
}

static struct text heading_of(const struct muckle_ini_head *head)
{
    struct text out;

    snprintf(out.text, sizeof out.text, "[%s%s%s]", head->section->name, head->name[0] != '\0' ? " " : "", head->name);
    return out;
}

/* The changes of one setting. */
struct changes {
    struct change {
        const struct muckle_ini_head *first;
        struct text before, after;
        size_t others;
    } listed[MUCKLE_CHANGES_LISTED];
    size_t count, unlisted;
};

static void note(struct changes *changes, const struct change *change)
{
    for (struct change *like = changes->listed; like < changes->listed + changes->count; like++) {
        if (strcmp(like->before.text, change->before.text) == 0 && strcmp(like->after.text, change->after.text) == 0) {
            like->others++;
            return;
        }
    }
    if (changes->count < MUCKLE_CHANGES_LISTED)
        changes->listed[changes->count++] = *change;
    else
        changes->unlisted++;
}

/* `olds` has, for each section of this kind, the one that it was before, or NULL. A new one shows what it sets itself.
 */
static void list_setting(struct muckle_buffer *lines, const struct muckle_ini *after, size_t kind,
                         const struct muckle_ini_head *const *olds, size_t index)
{
    const struct muckle_ini_setting *setting = &after->sections[kind].settings[index];
    struct changes changes = { 0 };

    for (size_t i = 0; i < after->records[kind].count; i++) {
        struct value was = { setting, olds[i] }, is = { setting, muckle_ini_record(after, kind, i) };
        size_t at = was.head != NULL ? first_difference(was, is) : 0;
        if (was.head != NULL && at != SIZE_MAX)
            note(&changes, &(struct change){ is.head, text_of(was, at), text_of(is, at), 0 });
        else if (was.head == NULL && is.head->setting_lines[index] > is.head->line)
            note(&changes, &(struct change){ is.head, { "(new section)" }, text_of(is, at), 0 });
    }
    for (const struct change *change = changes.listed; change < changes.listed + changes.count; change++) {
        char others[40] = "";
        if (change->others > 0)
            snprintf(others, sizeof others, " and %zu more", change->others);
        put_line(lines, "%s%s: %s: %s -> %s", heading_of(change->first).text, others, setting->name,
                 change->before.text, change->after.text);
    }
    if (changes.unlisted > 0)
        put_line(lines, "%zu more [%s] sections: %s", changes.unlisted, after->sections[kind].name, setting->name);
}

/* An SAE whose ID differs in letter case alone is another. */
static const struct muckle_ini_head *namesake(const struct muckle_ini *ini, size_t kind,
                                              const struct muckle_ini_head *head)
{
    const struct muckle_ini_head *found = ini->records[kind].count > 0 ? muckle_ini_find(ini, kind, head->name) : NULL;

    return found != NULL && strcmp(found->name, head->name) == 0 ? found : NULL;
}

/* Those of `ini` that `other` lacks. */
static void list_sections(struct muckle_buffer *lines, const struct muckle_ini *ini, const struct muckle_ini *other,
                          size_t kind, const char *verb)
{
    size_t count = 0;

    for (size_t i = 0; i < ini->records[kind].count; i++) {
        const struct muckle_ini_head *head = muckle_ini_record(ini, kind, i);
        if (namesake(other, kind, head) == NULL && count++ < MUCKLE_CHANGES_LISTED)
            put_line(lines, "%s: %s", heading_of(head).text, verb);
    }
    if (count > MUCKLE_CHANGES_LISTED)
        put_line(lines, "%zu more [%s] sections: %s", count - MUCKLE_CHANGES_LISTED, ini->sections[kind].name, verb);
}

void muckle_list_changes(struct muckle_buffer *lines, const struct muckle_ini *before, const struct muckle_ini *after)
{
    MUCKLE_DEFER(muckle_arena_free) struct muckle_arena arena = { 0 };

    for (size_t kind = 0; kind < after->section_count; kind++) {
        size_t count = after->records[kind].count;
        const struct muckle_ini_head **olds = muckle_arena_alloc(&arena, (count + 1) * sizeof(void *));
        if (olds == NULL) {
            lines->failed = true;
            return;
        }
        for (size_t i = 0; i < count; i++)
            olds[i] = namesake(before, kind, muckle_ini_record(after, kind, i));
        list_sections(lines, before, after, kind, "removed");
        list_sections(lines, after, before, kind, "added");
        for (size_t i = 0; i < after->sections[kind].setting_count; i++)
            list_setting(lines, after, kind, olds, i);
    }
}

static bool same_file(const struct muckle_file_copies *before, const struct muckle_file_copies *after, const char *path)
{
    const struct muckle_buffer *was = muckle_file_copy_of(before, path), *is = muckle_file_copy_of(after, path);

    return was == NULL || is == NULL ? was == is : muckle_equal(muckle_buffer_bytes(was), muckle_buffer_bytes(is));
}

bool muckle_section_is_unchanged(struct muckle_reading before, struct muckle_reading after)
{
    const struct muckle_ini_section *section = after.section->section;
    struct text room;

    for (const struct muckle_ini_setting *setting = section->settings;
         setting < section->settings + section->setting_count; setting++) {
        struct value was = { setting, before.section }, is = { setting, after.section };
        bool names_files = setting->type == MUCKLE_INI_PATH || setting->type == MUCKLE_INI_PATHS;

        if (first_difference(was, is) != SIZE_MAX)
            return false;
        for (size_t i = 0; names_files && i < count_of(is); i++)
            if (!same_file(before.files, after.files, item_of(is, i, &room)))
                return false;
    }
    return true;
}
