#include "site/ipsec.h"

#include <ctype.h>
#include <grp.h>
#include <spawn.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/text.h"
#include "config/peer_cards.h"
#include "site/host.h"
#include "util/log.h"
#include "util/path.h"
#include "util/unicode.h"

#define GROUP "vici"
#define UNIT_DROP_IN MUCKLE_UNIT_DROP_IN_DIR "/ipsec.conf"
#define WRITTEN_BY "# Written by 'muckle peer add --ipsec'.\n"

/* Where the line after the one with this number begins. `*ending` is how that one ends. */
static size_t behind_line(struct muckle_bytes *ending, const char *text, unsigned number)
{
    size_t at = 0;

    for (; number > 0; number--) {
        at += strcspn(text + at, "\r\n");
        *ending = muckle_bytes_at(text + at, strncmp(text + at, "\r\n", 2) == 0 ? 2 : text[at] != '\0');
        at += ending->len;
    }
    return at;
}

static muckle_result put_named(struct muckle_buffer *out, const struct muckle_ini_file *file, unsigned heading,
                               const char *connection, muckle_error *err)
{
    MUCKLE_BUFFER text = { 0 }, line = { 0 };
    struct muckle_bytes ending = MUCKLE_NO_BYTES;

    muckle_put(&text, file->content);
    MUCKLE_TRY(muckle_to_utf8(&text, err));
    MUCKLE_TRY(muckle_end_with_nul(&text, err));
    MUCKLE_TRY(muckle_put_setting(&line, "ipsec_connection", connection, err));
    MUCKLE_TRY(muckle_explain(err, muckle_buffer_result(&line)));
    size_t at = behind_line(&ending, (const char *)text.data, heading - file->lines_before);
    muckle_put(out, muckle_bytes_at(text.data, at));
    if (ending.len == 0)
        muckle_put(out, ending = muckle_text("\n"));
    muckle_put(out, muckle_bytes_at(line.data, line.len - 1));
    muckle_put(out, ending);
    muckle_put(out, muckle_bytes_at(text.data + at, text.len - at));
    return muckle_explain(err, muckle_buffer_result(out));
}

muckle_result muckle_ipsec_edit_plan(struct muckle_ipsec_edit *edit, struct muckle_settings *s,
                                     const struct muckle_peer_settings *peer, const char *connection, muckle_error *err)
{
    const struct muckle_ini_file *file = muckle_ini_file_at(&s->ini, peer->head.line);
    struct muckle_card_source cards = { .known = s, .view = MUCKLE_CARDS_KNOWN };
    struct muckle_ini_file *files = muckle_arena_alloc(&s->ini.arena, s->ini.file_count * sizeof *files);
    MUCKLE_SETTINGS *after = NULL;

    edit->socket = peer->ipsec_socket;
    if (muckle_same_text(peer->ipsec_connection, connection))
        return MUCKLE_OK;
    if (muckle_ini_line(&peer->head, "ipsec_connection") != 0)
        return muckle_ini_fail(&s->ini, &peer->head, "ipsec_connection", err,
                               "'%s' has this setting already; change it here", peer->head.name);
    if (files == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    MUCKLE_TRY(put_named(&edit->text, file, peer->head.line, connection, err));
    memcpy(files, s->ini.files, s->ini.file_count * sizeof *files);
    files[file - s->ini.files].content = muckle_buffer_bytes(&edit->text);
    edit->path = file->path;
    MUCKLE_TRY(muckle_settings_assemble(&after, files, s->ini.file_count, &cards, err));
    MUCKLE_TRY(muckle_settings_need_peer(after, peer->head.name, &peer, err));
    edit->socket = muckle_arena_text(&s->ini.arena, muckle_text(peer->ipsec_socket));
    return muckle_explain(err, edit->socket != NULL ? MUCKLE_OK : MUCKLE_ERR_MEMORY);
}

static bool run(char *const *words)
{
    pid_t child;
    int status;

    fflush(stdout);
    return posix_spawn(&child, words[0], NULL, NULL, words, environ) == 0 && waitpid(child, &status, 0) == child &&
           status == 0;
}

/* A charon that has a group of its own keeps it. */
static const char *own_group(const char *socket)
{
    struct stat info;
    const struct group *group = stat(socket, &info) == 0 && info.st_gid != 0 ? getgrgid(info.st_gid) : NULL;

    return group != NULL && muckle_is_name(muckle_text(group->gr_name), 32) ? group->gr_name : NULL;
}

/* The first group that the service's file names. False if it names none. */
static bool group_of_unit(char group[33])
{
    FILE *file = fopen(UNIT_DROP_IN, "re");
    char line[256];
    bool found = false;

    if (file == NULL)
        return false;
    while (!found && fgets(line, sizeof line, file) != NULL)
        found = sscanf(line, " SupplementaryGroups = %32s", group) == 1;
    fclose(file);
    return found && isalpha((unsigned char)group[0]) && muckle_is_name(muckle_text(group), 32);
}

/* `added` stays as it is if the group exists. */
static muckle_result need_group(bool *added, char *group, muckle_error *err)
{
    if (getgrnam(group) != NULL)
        return MUCKLE_OK;
    if (!run((char *[]){ (char[]){ "/usr/sbin/groupadd" }, (char[]){ "--system" }, group, NULL }))
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot add the group %s; as root, run: groupadd --system %s", group,
                           group);
    printf("added the group %s\n", group);
    *added = true;
    return MUCKLE_OK;
}

static muckle_result write_new(struct muckle_draft *draft, const char *path, const char *text, muckle_error *err)
{
    MUCKLE_BUFFER content = { 0 };

    muckle_put(&content, muckle_text(text));
    return muckle_draft_file(draft, path, &content, MUCKLE_OWN_ACCESS(0644), err);
}

muckle_result muckle_ipsec_open_charon(bool *restart, const struct muckle_settings *s, const char *socket,
                                       muckle_error *err)
{
    const char *folder =
        muckle_path_exists("/etc/strongswan/strongswan.d") ? "/etc/strongswan/strongswan.d" : "/etc/strongswan.d";
    MUCKLE_DRAFT draft = { 0 };
    char for_charon[PATH_MAX], group[33], text[400];

    *restart = false;
    if (!muckle_is_installed_config(s->ini.path))
        return MUCKLE_OK;
    if (!muckle_path_exists(folder))
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "there is no %s; install strongSwan first", folder);
    MUCKLE_TRY(muckle_path(for_charon, err, "%s/muckle.conf", folder));
    bool writes_charons = !muckle_path_exists(for_charon), writes_unit = !muckle_path_exists(UNIT_DROP_IN);
    /* A restored backup has both files, but not the group. */
    if (!writes_charons && !writes_unit)
        return group_of_unit(group) ? need_group(restart, group, err) : MUCKLE_OK;

    const char *own = own_group(socket);
    snprintf(group, sizeof group, "%s", own != NULL ? own : GROUP);
    MUCKLE_TRY(need_group(restart, group, err));
    snprintf(text, sizeof text, WRITTEN_BY "charon {\n    make_before_break = yes\n    group = %s\n}\n", group);
    if (writes_charons)
        MUCKLE_TRY(write_new(&draft, for_charon, text, err));
    snprintf(text, sizeof text,
             WRITTEN_BY
             "[Unit]\nAfter=strongswan.service strongswan-starter.service\n\n[Service]\nSupplementaryGroups=%s\n",
             group);
    MUCKLE_TRY(muckle_draft_folder(&draft, MUCKLE_UNIT_DROP_IN_DIR, MUCKLE_OWN_ACCESS(0755), err));
    if (writes_unit)
        MUCKLE_TRY(write_new(&draft, UNIT_DROP_IN, text, err));
    *restart = draft.kept = true;

    if (writes_charons)
        printf("wrote %s: it sets make_before_break, and gives charon's socket to the group %s\n", for_charon, group);
    if (writes_unit)
        printf("wrote " UNIT_DROP_IN ": the daemon is in that group, which gives it full control of charon\n");
    if (muckle_path_exists("/run/systemd/system") &&
        !run((char *[]){ (char[]){ "/bin/systemctl" }, (char[]){ "daemon-reload" }, NULL }))
        muckle_log("warning: systemd has not read the new file; run: systemctl daemon-reload");
    return MUCKLE_OK;
}
