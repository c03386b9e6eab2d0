#include "keeper/outputs/ipsec/conf.h"

#include <glob.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/text.h"
#include "util/file.h"
#include "util/path.h"

#define FILE_MAX ((size_t)1 << 20)
#define FILES_MAX 1000
#define INCLUDE_DEPTH_MAX 10
#define REFERENCES_MAX 100 /* that one look-up follows */
#define NAME_LEN_MAX 1024
#define BLANKS " \t\r"

struct search {
    struct muckle_swan_conf *conf;
    char root[32]; /* charon's own view of the files */
    unsigned files;
    char section[NAME_LEN_MAX]; /* the names of those that are open, each with a dot behind it */
};

static muckle_result include(struct search *s, const char *pattern, unsigned depth, muckle_error *err);

static struct muckle_bytes take(const char **text, const char *until)
{
    *text += strspn(*text, BLANKS);
    bool quoted = **text == '"';
    struct muckle_bytes word = muckle_bytes_at(*text + quoted, strcspn(*text + quoted, quoted ? "\"" : until));

    *text += quoted + word.len;
    *text += quoted && **text == '"';
    while (word.len > 0 && strchr(BLANKS, word.data[word.len - 1]) != NULL)
        word.len--;
    return word;
}

static muckle_result add(struct search *s, struct muckle_bytes name, struct muckle_bytes value, bool refers,
                         muckle_error *err)
{
    struct muckle_swan_conf *conf = s->conf;
    struct muckle_swan_line *lines = muckle_arena_extend(&conf->arena, conf->lines, conf->count, sizeof *lines);
    char whole[NAME_LEN_MAX + 256];

    snprintf(whole, sizeof whole, "%s%.*s", s->section, (int)name.len, (const char *)name.data);
    struct muckle_swan_line line = { muckle_arena_text(&conf->arena, muckle_text(whole)),
                                     muckle_arena_text(&conf->arena, value), refers };
    if (lines == NULL || line.name == NULL || line.value == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    lines[conf->count++] = line;
    conf->lines = lines;
    return MUCKLE_OK;
}

static muckle_result open_section(struct search *s, struct muckle_bytes name, const char *path, muckle_error *err)
{
    size_t len = strlen(s->section);

    if (len + name.len + 1 >= sizeof s->section)
        return muckle_fail(err, MUCKLE_ERR_LIMIT, "%s: the sections are nested too deeply", path);
    snprintf(s->section + len, sizeof s->section - len, "%.*s.", (int)name.len, (const char *)name.data);
    return MUCKLE_OK;
}

static void close_section(struct search *s)
{
    size_t len = strlen(s->section);

    for (len -= len > 0; len > 0 && s->section[len - 1] != '.';)
        len--;
    s->section[len] = '\0';
}

/* NOLINTNEXTLINE(misc-no-recursion): to INCLUDE_DEPTH_MAX */
static muckle_result read_conf(struct search *s, const char *path, unsigned depth, muckle_error *err)
{
    MUCKLE_BUFFER content = { 0 };
    struct muckle_bytes name = muckle_text("");
    char pattern[PATH_MAX];

    if (depth > INCLUDE_DEPTH_MAX || ++s->files > FILES_MAX)
        return muckle_fail(err, MUCKLE_ERR_LIMIT, "%s: too many files are included", path);
    MUCKLE_TRY(muckle_file_read(&content, "strongSwan's configuration", path, FILE_MAX, 0, err));
    for (const char *text = (const char *)content.data; *(text += strspn(text, BLANKS "\n")) != '\0';) {
        char sign = *text;
        text += strchr("#{}=:,", sign) != NULL;
        if (sign == '#') {
            text += strcspn(text, "\n");
        } else if (sign == ':' || sign == ',') {
            MUCKLE_TRY(add(s, name, take(&text, "#{},\n"), true, err));
        } else if (sign == '{') {
            MUCKLE_TRY(open_section(s, name, path, err));
        } else if (sign == '}') {
            close_section(s);
        } else if (sign == '=') {
            MUCKLE_TRY(add(s, name, take(&text, "#}\n"), false, err));
        } else if (muckle_same_name(name = take(&text, "#{}=:,\n" BLANKS), "include")) {
            struct muckle_bytes files = take(&text, "#}\n" BLANKS);
            bool absolute = files.len > 0 && files.data[0] == '/';
            MUCKLE_TRY(muckle_path(pattern, err, "%.*s%.*s",
                                   (int)(absolute ? strlen(s->root) : (size_t)(strrchr(path, '/') + 1 - path)),
                                   absolute ? s->root : path, (int)files.len, (const char *)files.data));
            MUCKLE_TRY(files.len > 0 ? include(s, pattern, depth + 1, err) : MUCKLE_OK);
        }
    }
    return MUCKLE_OK;
}

/* NOLINTNEXTLINE(misc-no-recursion) */
static muckle_result include(struct search *s, const char *pattern, unsigned depth, muckle_error *err)
{
    MUCKLE_DEFER(globfree) glob_t found = { 0 };
    int outcome = glob(pattern, 0, NULL, &found);

    if (outcome != 0 && outcome != GLOB_NOMATCH)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot list %s", pattern);
    for (size_t i = 0; i < found.gl_pathc; i++)
        MUCKLE_TRY(read_conf(s, found.gl_pathv[i], depth, err));
    return MUCKLE_OK;
}

/* In an environment as /proc gives it. */
static const char *variable(const struct muckle_buffer *environment, const char *name)
{
    for (size_t at = 0; at < environment->len;) {
        const char *entry = (const char *)environment->data + at;
        if (strncmp(entry, name, strlen(name)) == 0 && entry[strlen(name)] == '=')
            return entry + strlen(name) + 1;
        at += strlen(entry) + 1;
    }
    return NULL;
}

static muckle_result find_strongswan_conf(struct search *s, int fd, char path[PATH_MAX], muckle_error *err)
{
    static const char *const usual[] = { "/etc", "/etc/strongswan", "/usr/local/etc" };
    MUCKLE_BUFFER environment = { 0 };
    struct ucred charon = { 0 };

    getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &charon, &(socklen_t){ sizeof charon });
    MUCKLE_TRY(muckle_path(path, err, "/proc/%d/environ", (int)charon.pid));
    if (muckle_file_read(&environment, "charon's environment", path, FILE_MAX, 0, NULL) == MUCKLE_OK)
        snprintf(s->root, sizeof s->root, "/proc/%d/root", (int)charon.pid);
    const char *value = *s->root != '\0' ? variable(&environment, "STRONGSWAN_CONF") : NULL;
    if (value != NULL)
        return muckle_path(path, err, "/proc/%d/%s%s", (int)charon.pid, *value == '/' ? "root" : "cwd/", value);
    for (size_t i = 0; i < MUCKLE_COUNT(usual); i++) {
        MUCKLE_TRY(muckle_path(path, err, "%s%s/strongswan.conf", s->root, usual[i]));
        if (muckle_path_exists(path))
            return MUCKLE_OK;
    }
    return muckle_fail(err, MUCKLE_ERR_IO, "there is no /etc/strongswan.conf");
}

/* swanctl reads this file, and charon never does. So it is where swanctl would look, or beside charon's own. */
static muckle_result find_swanctl_conf(const struct search *s, char path[PATH_MAX], muckle_error *err)
{
    static const char *const beside[] = { "swanctl/swanctl.conf", "swanctl.conf" };
    char near[PATH_MAX];

    for (size_t i = 0; i < MUCKLE_COUNT(beside); i++) {
        MUCKLE_TRY(muckle_path_beside(near, path, beside[i], err));
        if (muckle_path_exists(near))
            return muckle_path(path, err, "%s", near);
    }
    return muckle_path(path, err, "%s/etc/swanctl/swanctl.conf", s->root);
}

muckle_result muckle_swan_conf_read(struct muckle_swan_conf *conf, enum muckle_swan_file file, int fd,
                                    muckle_error *err)
{
    const char *folder = getenv("SWANCTL_DIR");
    struct search s = { .conf = conf };
    char path[PATH_MAX];

    if (file == MUCKLE_SWANCTL_CONF && folder != NULL) {
        MUCKLE_TRY(muckle_path(path, err, "%s/swanctl.conf", folder));
        return read_conf(&s, path, 0, err);
    }
    MUCKLE_TRY(find_strongswan_conf(&s, fd, path, err));
    if (file == MUCKLE_SWANCTL_CONF)
        MUCKLE_TRY(find_swanctl_conf(&s, path, err));
    return read_conf(&s, path, 0, err);
}

/* NOLINTNEXTLINE(misc-no-recursion): to REFERENCES_MAX */
static const char *get(const struct muckle_swan_conf *conf, const char *name, unsigned *followed)
{
    const char *value = NULL;
    char other[NAME_LEN_MAX];

    for (size_t i = conf->count; i-- > 0;)
        if (!conf->lines[i].refers && strcmp(conf->lines[i].name, name) == 0)
            return conf->lines[i].value;
    for (size_t i = 0; i < conf->count && value == NULL; i++) {
        const struct muckle_swan_line *line = &conf->lines[i];
        size_t len = strlen(line->name);
        if (!line->refers || strncmp(name, line->name, len) != 0 || name[len] != '.' || ++*followed > REFERENCES_MAX)
            continue;
        snprintf(other, sizeof other, "%s%s", line->value, name + len);
        value = get(conf, other, followed);
    }
    return value;
}

const char *muckle_swan_conf_get(const struct muckle_swan_conf *conf, const char *name)
{
    const char *value = get(conf, name, &(unsigned){ 0 });

    return value != NULL && *value != '\0' ? value : NULL;
}

void muckle_swan_conf_free(struct muckle_swan_conf *conf)
{
    muckle_arena_free(&conf->arena);
}
