#include "site/saes.h"

#include <ctype.h>
#include <errno.h>
#include <fcntl.h>
#include <grp.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "site/host.h"
#include "util/path.h"

static bool has_ca_key(const char *folder)
{
    char path[PATH_MAX];

    return muckle_path(path, NULL, "%s/" MUCKLE_SAE_CA_KEY, folder) == MUCKLE_OK && muckle_path_exists(path);
}

/* A folder of `muckle sae` beside one of these files. Another CA's key may have the same name, but no such neighbours.
 */
static bool find_beside(char folder[PATH_MAX], struct muckle_texts paths, const char *name)
{
    char path[PATH_MAX], real[PATH_MAX];

    for (size_t i = 0; i < paths.count; i++)
        if (strcmp(basename(paths.items[i]), name) == 0 &&
            muckle_path_beside(path, paths.items[i], ".", NULL) == MUCKLE_OK && realpath(path, real) != NULL &&
            has_ca_key(real) && muckle_path(path, NULL, "%s/" MUCKLE_SAE_CRL, real) == MUCKLE_OK &&
            muckle_path_exists(path))
            return muckle_path(folder, NULL, "%s", real) == MUCKLE_OK;
    return false;
}

/* As in a URL, so that no ID leads out of the folder and no two share one. A dot could make it one of the CA's files.
 */
static void name_folder(char *name, const char *id)
{
    for (const char *c = id; *c != '\0'; c++) {
        bool plain = isalnum((unsigned char)*c) || (c > id && strchr("-_.", *c) != NULL);
        bool taken = (c == id && strcmp(id, "issued") == 0) || strcmp(c, ".pem") == 0 || strcmp(c, ".key") == 0;
        name += snprintf(name, sizeof "%00", plain && !taken ? "%c" : "%%%02X", *c);
    }
}

muckle_result muckle_sae_files_find(struct muckle_sae_files *files, const struct muckle_settings *s, const char *id,
                                    muckle_error *err)
{
    const struct muckle_key_service_settings *service = s->key_service;
    char usual[PATH_MAX], real[PATH_MAX];

    MUCKLE_TRY(muckle_check_served_id(id, err));
    MUCKLE_TRY(muckle_path_beside(usual, s->ini.path, "sae", err));
    files->has_ca_key = service != NULL && (find_beside(files->folder, service->client_ca, MUCKLE_SAE_CA) ||
                                            find_beside(files->folder, service->crl, MUCKLE_SAE_CRL));
    files->is_usual = !files->has_ca_key || (realpath(usual, real) != NULL && strcmp(real, files->folder) == 0);
    if (files->is_usual)
        memcpy(files->folder, usual, sizeof usual);
    name_folder(files->name, id);
    MUCKLE_TRY(muckle_path(files->own, err, "%s/%s", files->folder, files->name));
    MUCKLE_TRY(muckle_path(files->cert, err, "%s/" MUCKLE_SAE_CERT, files->own));
    MUCKLE_TRY(muckle_path(files->key, err, "%s/" MUCKLE_SAE_KEY, files->own));
    return muckle_path(files->psk, err, "%s/" MUCKLE_SAE_PSK, files->own);
}

/* That of the service, as `init` gives it; or else that of a secret which the daemon reads already. */
static struct muckle_access secret_access(const struct muckle_settings *s)
{
    const char *models[] = { s->node->key, s->node->signing_key, s->peer_count > 0 ? s->peers[0].psk_file : NULL };
    const struct group *group = muckle_is_installed_config(s->ini.path) ? getgrnam(MUCKLE_SERVICE_USER) : NULL;
    struct stat info;

    if (geteuid() == 0 && group != NULL)
        return (struct muckle_access){ 0, group->gr_gid, 0640 };
    for (size_t i = 0; geteuid() == 0 && i < MUCKLE_COUNT(models); i++)
        if (models[i] != NULL && stat(models[i], &info) == 0)
            return (struct muckle_access){ info.st_uid, info.st_gid, 0600 | (info.st_mode & S_IRGRP) };
    return MUCKLE_OWN_ACCESS(0600);
}

/* It follows no link, since the folder may belong to the daemon's user while we are root. */
muckle_result muckle_open_to_daemon(const struct muckle_settings *s, const char *path, muckle_error *err)
{
    MUCKLE_DEFER(muckle_close) int fd = open(path, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC);
    struct stat info;

    if (fd < 0 && errno == ELOOP)
        return MUCKLE_OK;
    if (fd >= 0 && fstat(fd, &info) == 0) {
        struct muckle_access access = S_ISDIR(info.st_mode) ? MUCKLE_OWN_ACCESS(0755) : secret_access(s);
        if (fchown(fd, access.user, access.group) == 0 && fchmod(fd, access.mode) == 0)
            return MUCKLE_OK;
    }
    return muckle_fail(err, MUCKLE_ERR_IO, "cannot let the daemon read %s: %s", path, strerror(errno));
}
