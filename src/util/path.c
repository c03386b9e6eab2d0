#include "util/path.h"

#include <errno.h>
#include <ftw.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

muckle_result muckle_path(char out[PATH_MAX], muckle_error *err, const char *format, ...)
{
    va_list args;

    va_start(args, format);
    int len = vsnprintf(out, PATH_MAX, format, args);
    va_end(args);
    if (len < 0 || len >= PATH_MAX)
        return muckle_fail(err, MUCKLE_ERR_LIMIT, "the path %.60s... is longer than %d bytes", out, PATH_MAX - 1);
    return MUCKLE_OK;
}

muckle_result muckle_path_beside(char out[PATH_MAX], const char *file, const char *path, muckle_error *err)
{
    const char *slash = strrchr(file, '/');
    int folder_len = slash == NULL || path[0] == '/' ? 0 : (int)(slash - file) + 1;

    return muckle_path(out, err, "%.*s%s", folder_len, file, path);
}

static muckle_result make_one(const char *path, mode_t mode, muckle_error *err)
{
    struct stat info;

    if (mkdir(path, mode) == 0)
        return MUCKLE_OK;
    int cause = errno;
    if (stat(path, &info) == 0 && S_ISDIR(info.st_mode))
        return MUCKLE_OK;
    return muckle_fail(err, MUCKLE_ERR_IO, "cannot make the folder %s: %s", path,
                       cause == EEXIST ? "a file has that name" : strerror(cause));
}

muckle_result muckle_make_folder(const char *path, muckle_error *err)
{
    char part[PATH_MAX];

    MUCKLE_TRY(muckle_path(part, err, "%s", path));
    for (char *slash = strchr(part + strspn(part, "/"), '/'); slash != NULL; slash = strchr(slash + 1, '/')) {
        if (slash[strspn(slash, "/")] == '\0')
            break;
        *slash = '\0';
        MUCKLE_TRY(make_one(part, 0755, err));
        *slash = '/';
    }
    return make_one(part, 0700, err);
}

muckle_result muckle_make_folder_for(const char *file, muckle_error *err)
{
    char folder[PATH_MAX];

    MUCKLE_TRY(muckle_path_beside(folder, file, "", err));
    return folder[0] == '\0' ? MUCKLE_OK : muckle_make_folder(folder, err);
}

static int remove_entry(const char *path, const struct stat *info, int kind, struct FTW *walk)
{
    (void)info, (void)kind, (void)walk;
    remove(path);
    return 0;
}

void muckle_remove_tree(const char *path)
{
    nftw(path, remove_entry, 8, FTW_DEPTH | FTW_PHYS);
}

bool muckle_path_exists(const char *path)
{
    struct stat info;

    return lstat(path, &info) == 0;
}

struct muckle_shell_word muckle_shell_word(const char *text)
{
    static const char plain[] = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789/._-+:@,";
    const char *quote = text[0] == '\0' || text[strspn(text, plain)] != '\0' ? "'" : "";
    struct muckle_shell_word word;
    char *end = stpcpy(word.text, quote);

    for (; *text != '\0' && end + sizeof "'\\'''" < word.text + sizeof word.text; text++) {
        if (*text == '\'')
            end = stpcpy(end, "'\\'");
        *end++ = *text;
    }
    stpcpy(end, quote);
    return word;
}
