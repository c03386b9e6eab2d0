#include "keeper/outputs/ipsec/conf.h"

#include <glob.h>
#include <stdio.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/text.h"
#include "util/file.h"
#include "util/path.h"

#define FILE_MAX ((size_t)1 << 20)
#define FILES_MAX 1000
#define INCLUDE_DEPTH_MAX 10
#define BLANKS " \t\r"

enum scope {
    ELSEWHERE,
    COMMON, /* charon { }, on which charon-systemd falls back */
    OWN,
    SCOPES
};

struct search {
    const char *daemon;
    char root[32]; /* charon's own view of the files */
    unsigned files, sections;
    enum scope scope; /* of the outermost open section */
    bool found[SCOPES], values[SCOPES];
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

static void set(struct search *s, struct muckle_bytes name, struct muckle_bytes value)
{
    static const char *const truths[] = { "yes", "true", "enabled", "1" };

    if (s->sections != 1 || !muckle_same_name(name, "make_before_break"))
        return;
    s->found[s->scope] = value.len > 0;
    s->values[s->scope] = false;
    for (size_t i = 0; i < MUCKLE_COUNT(truths); i++)
        s->values[s->scope] |= muckle_same_name(value, truths[i]);
}

/* NOLINTNEXTLINE(misc-no-recursion): to INCLUDE_DEPTH_MAX */
static muckle_result read_conf(struct search *s, const char *path, unsigned depth, muckle_error *err)
{
    MUCKLE_BUFFER content = { 0 };
    struct muckle_bytes name = MUCKLE_NO_BYTES;
    char pattern[PATH_MAX];

    if (depth > INCLUDE_DEPTH_MAX || ++s->files > FILES_MAX)
        return muckle_fail(err, MUCKLE_ERR_LIMIT, "%s: too many files are included", path);
    MUCKLE_TRY(muckle_file_read(&content, "strongSwan's configuration", path, FILE_MAX, 0, err));
    for (const char *text = (const char *)content.data; *(text += strspn(text, BLANKS "\n")) != '\0';) {
        char sign = *text;
        text += strchr("#{}=:", sign) != NULL;
        if (sign == '#' || sign == ':') {
            text += strcspn(text, sign == '#' ? "\n" : "{");
        } else if (sign == '{' && s->sections++ == 0) {
            s->scope = muckle_same_name(name, s->daemon) ? OWN : muckle_same_name(name, "charon") ? COMMON : ELSEWHERE;
        } else if (sign == '}') {
            s->sections -= s->sections > 0;
        } else if (sign == '=') {
            set(s, name, take(&text, "#}\n"));
        } else if (sign != '{' && muckle_same_name(name = take(&text, "#{}=:\n" BLANKS), "include")) {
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

static muckle_result find_conf(struct search *s, int fd, char path[PATH_MAX], muckle_error *err)
{
    static const char variable[] = "STRONGSWAN_CONF=";
    static const char *const usual[] = { "/etc", "/etc/strongswan", "/usr/local/etc" };
    MUCKLE_BUFFER environment = { 0 };
    struct ucred charon = { 0 };

    getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &charon, &(socklen_t){ sizeof charon });
    MUCKLE_TRY(muckle_path(path, err, "/proc/%d/environ", (int)charon.pid));
    if (muckle_file_read(&environment, "charon's environment", path, FILE_MAX, 0, NULL) == MUCKLE_OK)
        snprintf(s->root, sizeof s->root, "/proc/%d/root", (int)charon.pid);
    for (size_t at = 0; *s->root != '\0' && at < environment.len;) {
        const char *entry = (const char *)environment.data + at, *value = entry + strcspn(entry, "=") + 1;
        if (strncmp(entry, variable, sizeof variable - 1) == 0)
            return muckle_path(path, err, "/proc/%d/%s%s", (int)charon.pid, *value == '/' ? "root" : "cwd/", value);
        at += strlen(entry) + 1;
    }
    for (size_t i = 0; i < MUCKLE_COUNT(usual); i++) {
        MUCKLE_TRY(muckle_path(path, err, "%s%s/strongswan.conf", s->root, usual[i]));
        if (muckle_path_exists(path))
            return MUCKLE_OK;
    }
    return muckle_fail(err, MUCKLE_ERR_IO, "there is no /etc/strongswan.conf");
}

muckle_result muckle_ipsec_makes_before_break(bool *value, int fd, const char *daemon, muckle_error *err)
{
    struct search s = { .daemon = daemon };
    char path[PATH_MAX];

    MUCKLE_TRY(find_conf(&s, fd, path, err));
    MUCKLE_TRY(read_conf(&s, path, 0, err));
    for (enum scope scope = COMMON; scope < SCOPES; scope++)
        if (s.found[scope])
            *value = s.values[scope];
    return MUCKLE_OK;
}
