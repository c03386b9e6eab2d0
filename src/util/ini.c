#include "util/ini.h"

#include <stdio.h>
#include <stdlib.h>
#include <strings.h>

#include "base/text.h"
#include "util/file.h"
#include "util/ini_value.h"
#include "util/nearest.h"
#include "util/unicode.h"

#define FORMAT_VERSION "1"
#define NOT_A_SETTING "this line is not a setting; write: name = value, or start a comment with '#'"

struct parser {
    struct muckle_ini *ini;
    struct muckle_ini_head *record; /* of the last heading */
    muckle_error *err;
};

/* ListenPort, listen-port and listen_port are one name. */
static bool same_setting(const char *typed, const char *name)
{
    for (;; typed++, name++) {
        typed += strspn(typed, "_- ");
        name += strspn(name, "_");
        if (*name == '\0' || strncasecmp(typed, name, 1) != 0)
            return *typed == *name;
    }
}

static const struct muckle_ini_setting *find_setting(const struct muckle_ini_section *section, const char *name)
{
    for (size_t i = 0; i < section->setting_count; i++)
        if (same_setting(name, section->settings[i].name))
            return &section->settings[i];
    return NULL;
}

/* Zeroed, or NULL. The array is not in the arena, which would keep each smaller one that it has outgrown. */
static void *append_record(struct muckle_ini_records *records, size_t size)
{
    size_t count = records->count;

    /* The room doubles, so the array is full when its count is 0 or a power of two. */
    if ((count & (count - 1)) == 0) {
        void *larger = realloc(records->items, (count > 0 ? 2 * count : 1) * size);
        if (larger == NULL)
            return NULL;
        records->items = larger;
    }
    records->count++;
    return memset((char *)records->items + count * size, 0, size);
}

static muckle_result add_record(struct parser *p, const struct muckle_ini_section *section, const char *name)
{
    struct muckle_arena *arena = &p->ini->arena;
    struct muckle_ini_records *records = &p->ini->records[section - p->ini->sections];

    if (section->naming == MUCKLE_INI_NAMED && *name == '\0')
        return muckle_fail(p->err, MUCKLE_ERR_CONFIG, "this section needs a name: [%s NAME]", section->name);
    if (section->naming == MUCKLE_INI_UNNAMED && *name != '\0')
        return muckle_fail(p->err, MUCKLE_ERR_CONFIG, "this section takes no name; write [%s]", section->name);
    bool every = section->shares && strcmp(name, MUCKLE_INI_EVERY) == 0;
    if (every && (records->count > 0 || records->every != NULL))
        return muckle_fail(p->err, MUCKLE_ERR_CONFIG,
                           "[%s *] may appear only once, before every other [%s] section; move it there", section->name,
                           section->name);
    if (records->count >= section->max_count)
        return muckle_fail(p->err, MUCKLE_ERR_CONFIG, "too many [%s] sections; the limit is %zu", section->name,
                           section->max_count);
    struct muckle_ini_head head = {
        .name = muckle_arena_text(arena, muckle_text(name)),
        .line = p->ini->lines,
        .section = section,
        .setting_lines = muckle_arena_alloc(arena, section->setting_count * sizeof *head.setting_lines),
    };
    if (head.name == NULL || head.setting_lines == NULL)
        return muckle_explain(p->err, MUCKLE_ERR_MEMORY);
    p->record = every ? muckle_arena_alloc(arena, section->record_size) : append_record(records, section->record_size);
    if (p->record == NULL)
        return muckle_explain(p->err, MUCKLE_ERR_MEMORY);
    if (records->every != NULL) {
        memcpy(p->record, records->every, section->record_size);
        head.says_none = records->every->says_none;
        memcpy(head.setting_lines, records->every->setting_lines, section->setting_count * sizeof *head.setting_lines);
    } else if (section->defaults != NULL) {
        memcpy(p->record, section->defaults, section->record_size);
    }
    *p->record = head;
    if (every)
        records->every = p->record;
    return MUCKLE_OK;
}

static muckle_result take_heading(struct parser *p, char *line)
{
    char *close = strchr(line, ']');

    p->record = NULL;
    if (close == NULL || *muckle_ini_drop_comment(close + 1) != '\0')
        return muckle_fail(p->err, MUCKLE_ERR_CONFIG, "a heading must be alone on its line, and end with ']'");
    *close = '\0';
    char *kind = muckle_ini_trim(line + 1), *name = kind + strcspn(kind, " \t");
    if (*name != '\0')
        *name++ = '\0';
    struct muckle_nearest nearest = { .typed = kind };
    for (size_t i = 0; i < p->ini->section_count; i++) {
        if (strcasecmp(kind, p->ini->sections[i].name) == 0)
            return add_record(p, &p->ini->sections[i], muckle_ini_unquote(muckle_ini_trim(name)));
        muckle_nearest_offer(&nearest, p->ini->sections[i].name);
    }
    return muckle_fail(p->err, MUCKLE_ERR_CONFIG, "unknown section [%.40s]; did you mean [%s]?", kind, nearest.best);
}

static muckle_result refuse_setting(const struct parser *p, const char *name)
{
    struct muckle_nearest nearest = { .typed = name };
    char homes[200] = "";

    for (size_t i = 0; i < p->ini->section_count; i++) {
        char heading[64];
        snprintf(heading, sizeof heading, "[%s]", p->ini->sections[i].name);
        if (find_setting(&p->ini->sections[i], name) != NULL)
            muckle_list_add(homes, sizeof homes, heading);
    }
    if (homes[0] != '\0')
        return muckle_fail(p->err, MUCKLE_ERR_CONFIG, "unknown setting '%s' in this place; it belongs under %s", name,
                           homes);
    /* What precedes the '=' of a key in base64 is the key. */
    if (strlen(name) > 32)
        return muckle_fail(p->err, MUCKLE_ERR_CONFIG, NOT_A_SETTING);
    if (p->record == NULL)
        return muckle_fail(p->err, MUCKLE_ERR_CONFIG, "unknown setting '%s' before any heading, such as [%s]", name,
                           p->ini->sections[0].name);
    for (size_t i = 0; i < p->record->section->setting_count; i++)
        muckle_nearest_offer(&nearest, p->record->section->settings[i].name);
    return muckle_fail(p->err, MUCKLE_ERR_CONFIG, "unknown setting '%s'; did you mean '%s'?", name,
                       nearest.best != NULL ? nearest.best : "");
}

static muckle_result take_setting(struct parser *p, const char *name, char *value)
{
    if (p->record == NULL && same_setting(name, "version")) {
        value = muckle_ini_unquote(value);
        if (strcmp(value, FORMAT_VERSION) == 0)
            return MUCKLE_OK;
        if (value[0] < '1' || value[strspn(value, "0123456789")] != '\0')
            return muckle_fail(p->err, MUCKLE_ERR_CONFIG,
                               "a version is a whole number; write: version = " FORMAT_VERSION);
        return muckle_fail(
            p->err, MUCKLE_ERR_VERSION,
            "this file has version '%.20s', and this release reads version " FORMAT_VERSION "; upgrade muckle", value);
    }
    const struct muckle_ini_setting *setting = p->record != NULL ? find_setting(p->record->section, name) : NULL;
    if (setting == NULL)
        return refuse_setting(p, name);
    unsigned *line = &p->record->setting_lines[setting - p->record->section->settings];
    if (setting->own && p->record == p->ini->records[p->record->section - p->ini->sections].every)
        return muckle_fail(p->err, MUCKLE_ERR_CONFIG, "'%s' differs for each %s; set it in that one's section",
                           setting->name, p->record->section->name);
    if (*line != 0 && *line < p->record->line) {
        muckle_ini_unset(setting, p->record);
        *line = 0;
        if (*value == '\0')
            return MUCKLE_OK;
    }
    if (*line != 0 && setting->type < MUCKLE_INI_TEXTS)
        return muckle_fail(p->err, MUCKLE_ERR_CONFIG, "'%s' is already set on %s; keep one of the two", setting->name,
                           muckle_ini_place(p->ini, *line, *line).text);
    if (*line == 0)
        *line = p->ini->lines;
    muckle_result result = muckle_ini_store(p->ini, setting, p->record, value, p->err);
    return result == MUCKLE_OK ? MUCKLE_OK : muckle_fail_in(p->err, result, "%s", setting->name);
}

static muckle_result take_line(struct parser *p, char *line)
{
    if (strlen(line) > MUCKLE_INI_LINE_MAX)
        return muckle_fail(p->err, MUCKLE_ERR_LIMIT, "the line is longer than %zu bytes", MUCKLE_INI_LINE_MAX);
    /* Files that were joined keep their byte-order marks. */
    while (strncmp(line = muckle_ini_trim(line), "\xef\xbb\xbf", 3) == 0)
        line += 3;
    if (*line == '\0' || *line == ';' || *line == '#')
        return MUCKLE_OK;
    if (*line == '[')
        return take_heading(p, line);
    char *separator = strpbrk(line, "=:");
    if (separator == NULL)
        return muckle_fail(p->err, MUCKLE_ERR_CONFIG, NOT_A_SETTING);
    *separator = '\0';
    return take_setting(p, muckle_ini_trim(line), muckle_ini_drop_comment(muckle_ini_trim(separator + 1)));
}

/* Cuts the first line off `*rest`, whichever of LF, CRLF and CR ends it. */
static char *next_line(char **rest)
{
    char *line = *rest, *end = line + strcspn(line, "\r\n");

    *rest = end + (strncmp(end, "\r\n", 2) == 0 ? 2 : *end != '\0');
    *end = '\0';
    return line;
}

static int compare_names(const void *a, const void *b)
{
    return strcasecmp((*(struct muckle_ini_head *const *)a)->name, (*(struct muckle_ini_head *const *)b)->name);
}

static muckle_result check_required(const struct muckle_ini *ini, const struct muckle_ini_head *head, muckle_error *err)
{
    const struct muckle_ini_section *section = head->section;

    for (size_t i = 0; i < section->setting_count; i++)
        if (section->settings[i].required && head->setting_lines[i] == 0)
            return muckle_ini_fail(ini, head, NULL, err, "[%s%s%.80s] needs the setting '%s'", section->name,
                                   *head->name != '\0' ? " " : "", head->name, section->settings[i].name);
    return MUCKLE_OK;
}

static muckle_result index_records(struct muckle_ini *ini, struct muckle_ini_records *records,
                                   const struct muckle_ini_section *section, muckle_error *err)
{
    if (records->count < section->min_count)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "%s: there is no [%s%s] section; is it the right file?", ini->path,
                           section->name, section->naming == MUCKLE_INI_NAMED ? " NAME" : "");
    records->by_name = muckle_arena_alloc(&ini->arena, records->count * sizeof(void *));
    if (records->by_name == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    for (size_t i = 0; i < records->count; i++)
        records->by_name[i] = (void *)((char *)records->items + i * section->record_size);
    qsort(records->by_name, records->count, sizeof(void *), compare_names);
    for (size_t i = 1; i < records->count; i++) {
        const struct muckle_ini_head *a = records->by_name[i - 1], *b = records->by_name[i];
        const struct muckle_ini_head *later = a->line > b->line ? a : b, *earlier = later == a ? b : a;
        if (strcasecmp(a->name, b->name) == 0)
            return muckle_ini_fail(ini, later, NULL, err,
                                   "this heading is also on %s; join the two sections, or rename one",
                                   muckle_ini_place(ini, earlier->line, later->line).text);
    }
    for (size_t i = 0; i < records->count; i++)
        MUCKLE_TRY(check_required(ini, records->by_name[i], err));
    return MUCKLE_OK;
}

static muckle_result add_file(struct muckle_ini *ini, const char *path, struct muckle_bytes content, muckle_error *err)
{
    if (content.len > MUCKLE_INI_FILE_MAX - ini->size)
        return muckle_fail(err, MUCKLE_ERR_LIMIT, "%s: with this file, the configuration is larger than %zu bytes",
                           path, MUCKLE_INI_FILE_MAX);
    struct muckle_ini_file *files = muckle_arena_extend(&ini->arena, ini->files, ini->file_count, sizeof *files);
    struct muckle_ini_file file = {
        .path = muckle_arena_text(&ini->arena, muckle_text(path)),
        .content = muckle_bytes_at(muckle_arena_text(&ini->arena, content), content.len),
        .lines_before = ini->lines,
    };
    if (files == NULL || file.path == NULL || file.content.data == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    files[ini->file_count++] = file;
    ini->files = files;
    ini->path = files[0].path;
    ini->size += content.len;
    return MUCKLE_OK;
}

muckle_result muckle_ini_add(struct muckle_ini *ini, const char *path, struct muckle_bytes content, muckle_error *err)
{
    struct parser p = { .ini = ini, .err = err };
    MUCKLE_BUFFER text = { 0 };
    muckle_result result;

    MUCKLE_TRY(add_file(ini, path, content, err));
    muckle_put(&text, content);
    if (!text.failed && (result = muckle_to_utf8(&text, err)) != MUCKLE_OK)
        return muckle_fail_in(err, result, "%s", path);
    MUCKLE_TRY(muckle_end_with_nul(&text, err));
    for (char *rest = (char *)text.data; *rest != '\0';) {
        ini->lines++;
        if ((result = take_line(&p, next_line(&rest))) != MUCKLE_OK && !ini->lenient) {
            muckle_ini_locate_line(ini, ini->lines, err);
            return result;
        }
    }
    return MUCKLE_OK;
}

muckle_result muckle_ini_finish(struct muckle_ini *ini, muckle_error *err)
{
    for (size_t i = 0; i < ini->section_count; i++)
        MUCKLE_TRY(index_records(ini, &ini->records[i], &ini->sections[i], err));
    return MUCKLE_OK;
}

muckle_result muckle_ini_parse(struct muckle_ini *ini, const char *path, struct muckle_bytes content,
                               const struct muckle_ini_section *sections, size_t count, muckle_error *err)
{
    ini->sections = sections;
    ini->section_count = count;
    MUCKLE_TRY(muckle_ini_add(ini, path, content, err));
    return muckle_ini_finish(ini, err);
}

muckle_result muckle_ini_read(struct muckle_ini *ini, const char *path, const struct muckle_ini_section *sections,
                              size_t count, muckle_error *err)
{
    MUCKLE_BUFFER content = { 0 };

    MUCKLE_TRY(muckle_file_read(&content, "configuration", path, MUCKLE_INI_FILE_MAX, 0, err));
    return muckle_ini_parse(ini, path, muckle_buffer_bytes(&content), sections, count, err);
}

void muckle_ini_free(struct muckle_ini *ini)
{
    for (size_t i = 0; i < MUCKLE_COUNT(ini->records); i++)
        free(ini->records[i].items);
    muckle_arena_free(&ini->arena);
    *ini = (struct muckle_ini){ 0 };
}

void *muckle_ini_find(const struct muckle_ini *ini, size_t kind, const char *name)
{
    const struct muckle_ini_records *records = &ini->records[kind];
    const struct muckle_ini_head wanted = { .name = name }, *key = &wanted;
    struct muckle_ini_head **found = bsearch(&key, records->by_name, records->count, sizeof(void *), compare_names);

    return found != NULL ? *found : NULL;
}

unsigned muckle_ini_line(const struct muckle_ini_head *head, const char *setting)
{
    const struct muckle_ini_setting *found = find_setting(head->section, setting);

    return found != NULL ? head->setting_lines[found - head->section->settings] : 0;
}

bool muckle_ini_inherits(const struct muckle_ini_head *head, const char *setting)
{
    unsigned line = muckle_ini_line(head, setting);

    return line != 0 && line < head->line;
}
