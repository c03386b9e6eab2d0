#include "config/settings_files.h"

#include <dirent.h>
#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "util/file.h"
#include "util/path.h"

/* Editors and package managers leave hidden files, and files with other endings. */
muckle_result muckle_folder_names(struct muckle_texts *names, struct muckle_arena *arena, const char *folder,
                                  const char *ending, muckle_error *err)
{
    struct dirent **entries;
    int count = scandir(folder, &entries, NULL, alphasort);

    *names = (struct muckle_texts){ 0 };
    if (count < 0 && (errno == ENOENT || errno == ENAMETOOLONG))
        return MUCKLE_OK;
    if (count < 0)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot read the folder %s: %s", folder, strerror(errno));
    bool whole = (names->items = muckle_arena_alloc(arena, (size_t)count * sizeof *names->items)) != NULL;
    for (int i = 0; i < count; i++) {
        const char *name = entries[i]->d_name, *last = strrchr(name, '.');
        if (whole && name[0] != '.' && last != NULL && strcmp(last, ending) == 0)
            whole = (names->items[names->count++] =
                         muckle_arena_text(arena, muckle_bytes_at(name, (size_t)(last - name)))) != NULL;
        free(entries[i]);
    }
    free(entries);
    return muckle_explain(err, whole ? MUCKLE_OK : MUCKLE_ERR_MEMORY);
}

static muckle_result read_drop_in(struct muckle_ini *ini, const char *folder, const char *name, muckle_error *err)
{
    MUCKLE_BUFFER content = { 0 };
    char path[PATH_MAX];

    MUCKLE_TRY(muckle_path(path, err, "%s/%s" MUCKLE_DROP_IN_ENDING, folder, name));
    MUCKLE_TRY(muckle_file_read(&content, "configuration", path, MUCKLE_INI_FILE_MAX, 0, err));
    return muckle_ini_add(ini, path, muckle_buffer_bytes(&content), err);
}

muckle_result muckle_drop_ins_read(struct muckle_ini *ini, struct muckle_node_settings *node, muckle_error *err)
{
    MUCKLE_DEFER(muckle_arena_free) struct muckle_arena arena = { 0 };
    struct muckle_texts names;
    struct stat info;

    if (!ini->lenient && muckle_ini_line(&node->head, "peer_dir") != 0 && stat(node->peer_dir, &info) != 0)
        return muckle_ini_fail(ini, &node->head, "peer_dir", err, "cannot read the folder %s: %s", node->peer_dir,
                               strerror(errno));
    MUCKLE_TRY(muckle_ini_at(ini, &node->head, "peer_dir",
                             muckle_folder_names(&names, &arena, node->peer_dir, MUCKLE_DROP_IN_ENDING, err), err));
    for (size_t i = 0; i < names.count; i++) {
        muckle_result result = read_drop_in(ini, node->peer_dir, names.items[i], err);
        if (result != MUCKLE_OK && !ini->lenient)
            return result;
    }
    return MUCKLE_OK;
}

static bool is_credential(const char *setting)
{
    static const char *const names[] = {
        "certificate", "key", "signing_certificate", "signing_key",        "key_passphrase_file", "trust",
        "crl",         "ca",  "client_ca",           "known_certificates", "passphrase_file",     "card",
    };

    for (size_t i = 0; i < MUCKLE_COUNT(names); i++)
        if (strcmp(setting, names[i]) == 0)
            return true;
    return false;
}

static void add_facts(uint64_t *stamp, const char *path, mode_t kind)
{
    struct stat info = { 0 };

    if (stat(path, &info) == 0 && (info.st_mode & S_IFMT) != kind)
        return;
    const uint64_t facts[] = { info.st_dev, info.st_ino, (uint64_t)info.st_size, (uint64_t)info.st_ctim.tv_sec,
                               (uint64_t)info.st_ctim.tv_nsec };
    for (size_t i = 0; i < MUCKLE_COUNT(facts); i++)
        *stamp = (*stamp ^ *stamp >> 32 ^ facts[i]) * UINT64_C(0x9e3779b97f4a7c15);
}

static void stamp_file(void *stamp, const struct muckle_ini_head *head, const char *setting, const char *path)
{
    (void)head;
    if (is_credential(setting))
        add_facts(stamp, path, S_IFREG);
}

uint64_t muckle_credentials_stamp(const struct muckle_settings *s)
{
    uint64_t stamp = 0;

    muckle_ini_each_path(&s->ini, stamp_file, &stamp);
    if (s->node->former.key != NULL)
        stamp_file(&stamp, &s->node->head, "key", s->node->former.key);
    return stamp;
}

static void stamp_crl(void *stamp, const struct muckle_ini_head *head, const char *setting, const char *path)
{
    if (strcmp(setting, "crl") == 0)
        stamp_file(stamp, head, setting, path);
}

uint64_t muckle_crls_stamp(const struct muckle_settings *s)
{
    uint64_t stamp = 0;

    muckle_ini_each_path(&s->ini, stamp_crl, &stamp);
    return stamp;
}

uint64_t muckle_settings_stamp(const struct muckle_settings *s)
{
    uint64_t stamp = muckle_credentials_stamp(s);

    for (size_t i = 0; i < s->ini.file_count; i++)
        add_facts(&stamp, s->ini.files[i].path, S_IFREG);
    for (size_t i = 0; i < s->peer_count; i++)
        if (s->peers[i].psk_file != NULL)
            add_facts(&stamp, s->peers[i].psk_file, S_IFREG);
    add_facts(&stamp, s->node->peer_dir, S_IFDIR);
    return stamp;
}
