#include "util/path.h"

#include <errno.h>
#include <ftw.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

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

/* The daemon makes missing folders, so the nearest that exists must take new entries. */
muckle_result muckle_check_folder(const char *path, muckle_error *err)
{
    char folder[PATH_MAX];
    struct stat info;

    MUCKLE_TRY(muckle_path(folder, err, "%s%s", path[0] == '/' ? "" : "./", path));
    for (char *slash; !muckle_path_exists(folder) && (slash = strrchr(folder, '/')) != NULL && folder[1] != '\0';)
        slash[slash == folder] = '\0';
    if (stat(folder, &info) != 0 || !S_ISDIR(info.st_mode))
        return muckle_fail(err, MUCKLE_ERR_IO, "%s is not a folder", folder);
    if (access(folder, W_OK | X_OK) == 0)
        return MUCKLE_OK;
    const char *cause = strerror(errno);
    if (!muckle_path_exists(path) && path[0] != '\0')
        return muckle_fail(err, MUCKLE_ERR_IO,
                           "%s is missing, and this user cannot write to %s: %s; make it for the user who runs the "
                           "node, and check as that user",
                           path, folder, cause);
    return muckle_fail(
        err, MUCKLE_ERR_IO,
        "this user cannot write to %s: %s; choose a folder of the user who runs the node, and check as that user",
        folder, cause);
}

muckle_result muckle_check_output_file(const char *path, muckle_error *err)
{
    char folder[PATH_MAX];
    struct stat info;

    if (stat(path, &info) == 0 && S_ISDIR(info.st_mode))
        return muckle_fail(err, MUCKLE_ERR_IO, "%s is a folder; name a file in it", path);
    MUCKLE_TRY(muckle_path_beside(folder, path, "", err));
    return muckle_check_folder(folder, err);
}

static bool can_run(const char *path)
{
    struct stat info;

    return stat(path, &info) == 0 && S_ISREG(info.st_mode) && access(path, X_OK) == 0;
}

muckle_result muckle_check_program(const char *program, muckle_error *err)
{
    const char *folders = getenv("PATH");
    char path[PATH_MAX];

    if (strchr(program, '/') != NULL)
        return can_run(program) ? MUCKLE_OK
                                : muckle_fail(err, MUCKLE_ERR_IO, "%s is missing, or is not executable", program);
    for (const char *next = folders != NULL ? folders : "/usr/bin:/bin"; *next != '\0';) {
        int len = (int)strcspn(next, ":");
        if (muckle_path(path, NULL, "%.*s/%s", len, next, program) == MUCKLE_OK && can_run(path))
            return MUCKLE_OK;
        next += len + (next[len] == ':');
    }
    return muckle_fail(err, MUCKLE_ERR_IO, "there is no program '%s' on PATH; install it, or give its path", program);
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
