#include "site/host.h"

#include <pwd.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "config/settings.h"
#include "io/child.h"
#include "util/path.h"

bool muckle_is_installed_config(const char *path)
{
    const char *slash = strrchr(path, '/');
    char folder[PATH_MAX], real[PATH_MAX], whole[PATH_MAX];

    return strcmp(path, MUCKLE_INSTALLED_CONFIG) == 0 ||
           (muckle_path_beside(folder, path, ".", NULL) == MUCKLE_OK && realpath(folder, real) != NULL &&
            muckle_path(whole, NULL, "%s/%s", real, slash != NULL ? slash + 1 : path) == MUCKLE_OK &&
            strcmp(whole, MUCKLE_INSTALLED_CONFIG) == 0);
}

static muckle_result run_to_end(struct muckle_buffer *out, uv_loop_t *loop, struct muckle_alarm *alarm,
                                const char *const *argv, muckle_error *err)
{
    const struct muckle_child_call call = { .argv = argv, .capture = 4096, .timeout = 10 * MUCKLE_SECOND };
    struct muckle_child *child;

    MUCKLE_TRY(alarm != NULL ? muckle_child_start(&child, loop, &call, alarm, err)
                             : muckle_explain(err, MUCKLE_ERR_MEMORY));
    while (!muckle_child_poll(child))
        uv_run(loop, UV_RUN_DEFAULT);
    return muckle_child_finish(child, out, err);
}

static void stop(void *loop)
{
    uv_stop(loop);
}

muckle_result muckle_wg_show(struct muckle_buffer *out, const char *interface, const char *field, muckle_error *err)
{
    uv_loop_t loop = { 0 };

    if (uv_loop_init(&loop) != 0)
        return muckle_fail(err, MUCKLE_ERR_INTERNAL, "cannot make an event loop");
    struct muckle_alarm *alarm = muckle_alarm_new(&loop, stop, &loop);
    muckle_result result = run_to_end(out, &loop, alarm, (const char *[]){ "wg", "show", interface, field, NULL }, err);
    muckle_alarm_free(alarm);
    uv_run(&loop, UV_RUN_NOWAIT);
    uv_loop_close(&loop);
    if (result == MUCKLE_OK)
        out->data[out->len = strcspn((const char *)out->data, "\r\n")] = '\0';
    return result;
}

bool muckle_wg_socket_is_foreign(const char *interface)
{
    const struct passwd *user = getpwnam(MUCKLE_SERVICE_USER);
    char path[PATH_MAX];
    struct stat info;

    return muckle_path(path, NULL, "/run/wireguard/%s.sock", interface) == MUCKLE_OK && stat(path, &info) == 0 &&
           (user == NULL || info.st_uid != user->pw_uid);
}

void muckle_put_unit_drop_in(struct muckle_buffer *out, const char *interface)
{
    bool foreign = muckle_wg_socket_is_foreign(interface);
    const char *rights = foreign ? "CAP_NET_ADMIN CAP_DAC_OVERRIDE" : "CAP_NET_ADMIN";
    char text[1024];

    snprintf(text, sizeof text,
             "# Written by 'muckle init': the daemon sets the keys of %s.\n"
             "[Unit]\nAfter=wg-quick@%s.service\n\n"
             "[Service]\n%sCapabilityBoundingSet=%s\nAmbientCapabilities=%s\n",
             interface, interface, foreign ? "# The second is for the socket of wireguard-go, which is root's.\n" : "",
             rights, rights);
    muckle_put(out, muckle_text(text));
}
