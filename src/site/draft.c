#include "site/draft.h"

#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "util/path.h"

/* Makes room first, so that nothing is made that could not be noted. */
static muckle_result prepare(struct muckle_draft *draft, const char *path, muckle_error *err)
{
    struct muckle_texts *made = &draft->made;
    const char **items = muckle_arena_extend(&draft->arena, made->items, made->count, sizeof *items);
    sigset_t ending;

    if (items == NULL || (items[made->count] = muckle_arena_text(&draft->arena, muckle_text(path))) == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    if (made->items == NULL) {
        sigemptyset(&ending);
        sigaddset(&ending, SIGINT);
        sigaddset(&ending, SIGTERM);
        sigaddset(&ending, SIGHUP);
        sigaddset(&ending, SIGXFSZ);
        sigprocmask(SIG_BLOCK, &ending, &draft->signals_before);
    }
    made->items = items;
    return MUCKLE_OK;
}

static muckle_result make_folder(struct muckle_draft *draft, const char *path, struct muckle_access access,
                                 muckle_error *err)
{
    struct stat info;

    if (stat(path, &info) == 0 && S_ISDIR(info.st_mode))
        return MUCKLE_OK;
    MUCKLE_TRY(prepare(draft, path, err));
    if (mkdir(path, 0700) == 0) {
        draft->made.count++;
        if (chown(path, access.user, access.group) == 0 && chmod(path, access.mode) == 0)
            return MUCKLE_OK;
    }
    return muckle_fail(err, MUCKLE_ERR_IO, "cannot make the folder %s: %s%s", path,
                       errno == EEXIST ? "a file has that name" : strerror(errno),
                       errno == EACCES ? "; run this as root, or choose another place with -c FILE" : "");
}

muckle_result muckle_draft_folder(struct muckle_draft *draft, const char *path, struct muckle_access access,
                                  muckle_error *err)
{
    char part[PATH_MAX];

    MUCKLE_TRY(muckle_path(part, err, "%s", path[0] != '\0' ? path : "."));
    for (char *slash = strchr(part + 1, '/'); slash != NULL && slash[strspn(slash, "/")] != '\0';
         slash = strchr(slash + 1, '/')) {
        *slash = '\0';
        MUCKLE_TRY(make_folder(draft, part, MUCKLE_OWN_ACCESS(0755), err));
        *slash = '/';
    }
    return make_folder(draft, part, access, err);
}

muckle_result muckle_draft_file(struct muckle_draft *draft, const char *path, const struct muckle_buffer *content,
                                struct muckle_access access, muckle_error *err)
{
    MUCKLE_TRY(muckle_explain(err, muckle_buffer_result(content)));
    MUCKLE_TRY(prepare(draft, path, err));
    MUCKLE_TRY(muckle_file_write_as(path, muckle_buffer_bytes(content), MUCKLE_WRITE_NEW, access, err));
    draft->made.count++;
    return MUCKLE_OK;
}

muckle_result muckle_draft_adopt(struct muckle_draft *draft, const char *path, muckle_error *err)
{
    MUCKLE_TRY(prepare(draft, path, err));
    draft->made.count++;
    return MUCKLE_OK;
}

muckle_result muckle_draft_expect(struct muckle_draft *draft, const char *path, muckle_error *err)
{
    return muckle_path_exists(path) ? MUCKLE_OK : muckle_draft_adopt(draft, path, err);
}

void muckle_draft_end(struct muckle_draft *draft)
{
    for (size_t i = draft->made.count; !draft->kept && i-- > 0;)
        remove(draft->made.items[i]);
    if (draft->made.items != NULL)
        sigprocmask(SIG_SETMASK, &draft->signals_before, NULL);
    muckle_arena_free(&draft->arena);
}

muckle_result muckle_rewrite(const char *path, const struct muckle_buffer *content, muckle_error *err)
{
    char real[PATH_MAX];
    struct stat info;

    MUCKLE_TRY(muckle_explain(err, muckle_buffer_result(content)));
    if (realpath(path, real) == NULL || stat(real, &info) != 0)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot write file %s: %s", path, strerror(errno));
    struct muckle_access access = { info.st_uid, info.st_gid, info.st_mode & 0777 };
    /* Only root may give a file away. */
    if (geteuid() != 0 && (info.st_uid != geteuid() || !group_member(info.st_gid)))
        access = MUCKLE_OWN_ACCESS(access.mode);
    return muckle_file_write_as(real, muckle_buffer_bytes(content), MUCKLE_WRITE_REPLACE, access, err);
}

muckle_result muckle_put_setting(struct muckle_buffer *out, const char *name, const char *value, muckle_error *err)
{
    const char *mark = strchr(value, '"') == NULL ? "\"" : "'", *quote = "";

    for (const char *c = value; *c != '\0'; c++) {
        if (iscntrl((unsigned char)*c) || *c == mark[0])
            return muckle_fail(err, MUCKLE_ERR_CONFIG,
                               "%s: '%.200s' has a control character or both kinds of quote, which no setting can hold",
                               name, value);
        if (!isalnum((unsigned char)*c) && strchr("./:_-[]%+@", *c) == NULL)
            quote = mark;
    }
    const char *const parts[] = { name, " = ", quote, value, quote, "\n" };
    for (size_t i = 0; i < MUCKLE_COUNT(parts); i++)
        muckle_put(out, muckle_text(parts[i]));
    return MUCKLE_OK;
}
