/* Finding records, paths and the places where they were written. */
#include <stdio.h>

#include "util/ini.h"

const struct muckle_ini_file *muckle_ini_file_at(const struct muckle_ini *ini, unsigned line)
{
    size_t i = ini->file_count - 1;

    while (i > 0 && ini->files[i].lines_before >= line)
        i--;
    return &ini->files[i];
}

const char *muckle_ini_path_of(const struct muckle_ini *ini, const struct muckle_ini_head *head)
{
    return head->section != NULL ? muckle_ini_file_at(ini, head->line)->path : ini->path;
}

struct muckle_ini_place muckle_ini_place(const struct muckle_ini *ini, unsigned line, unsigned seen_from)
{
    const struct muckle_ini_file *file = muckle_ini_file_at(ini, line);
    bool here = file == muckle_ini_file_at(ini, seen_from);
    struct muckle_ini_place place;

    snprintf(place.text, sizeof place.text, "line %u%s%s", line - file->lines_before, here ? "" : " of ",
             here ? "" : file->path);
    return place;
}

void muckle_ini_locate_line(const struct muckle_ini *ini, unsigned line, muckle_error *err)
{
    const struct muckle_ini_file *file = muckle_ini_file_at(ini, line);

    muckle_error_prefix(err, "%s:%u", file->path, line - file->lines_before);
}

void muckle_ini_locate(const struct muckle_ini *ini, const struct muckle_ini_head *head, const char *setting,
                       muckle_error *err)
{
    if (head->section == NULL) /* a record made from options has no place in a file */
        return;
    unsigned line = setting != NULL ? muckle_ini_line(head, setting) : 0;
    if (line != 0 && line < head->line)
        muckle_error_prefix(err, "for [%s %s]", head->section->name, head->name);
    muckle_ini_locate_line(ini, line != 0 ? line : head->line, err);
}

const struct muckle_ini_head *muckle_ini_record(const struct muckle_ini *ini, size_t kind, size_t index)
{
    return (const void *)((const char *)ini->records[kind].items + index * ini->sections[kind].record_size);
}

static void visit_paths(const struct muckle_ini_head *head, muckle_ini_path_fn *visit, void *user)
{
    for (size_t i = 0; i < head->section->setting_count; i++) {
        const struct muckle_ini_setting *setting = &head->section->settings[i];
        const void *member = (const char *)head + setting->offset;
        const struct muckle_texts *paths = member;

        if (setting->type == MUCKLE_INI_PATH && *(const char *const *)member != NULL)
            visit(user, head, setting->name, *(const char *const *)member);
        for (size_t k = 0; setting->type == MUCKLE_INI_PATHS && k < paths->count; k++)
            visit(user, head, setting->name, paths->items[k]);
    }
}

void muckle_ini_each_path(const struct muckle_ini *ini, muckle_ini_path_fn *visit, void *user)
{
    for (size_t kind = 0; kind < ini->section_count; kind++)
        for (size_t i = 0; i < ini->records[kind].count; i++)
            visit_paths(muckle_ini_record(ini, kind, i), visit, user);
}
