#include "site/host.h"

#include <inttypes.h>
#include <pwd.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "crypto/library.h"
#include "keeper/outputs/wireguard/quick.h"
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

static void stop(void *loop)
{
    uv_stop(loop);
}

static void describe(struct muckle_wg_identity *identity, const struct muckle_wg_device *device)
{
    if (!muckle_all_zero(MUCKLE_ARRAY(device->public_key)))
        muckle_base64_encode(identity->public_key, MUCKLE_ARRAY(device->public_key));
    if (device->fwmark != 0)
        snprintf(identity->fwmark, sizeof identity->fwmark, "0x%" PRIx32, device->fwmark);
}

muckle_result muckle_wg_identify(struct muckle_wg_identity *identity, const char *interface, muckle_error *err)
{
    uv_loop_t loop = { 0 };
    struct muckle_wg_request request = { .name = interface, .loop = &loop, .timeout = 10 * MUCKLE_SECOND };

    if (uv_loop_init(&loop) != 0)
        return muckle_fail(err, MUCKLE_ERR_INTERNAL, "cannot make an event loop");
    if ((request.alarm = muckle_alarm_new(&loop, stop, &loop)) != NULL)
        muckle_wg_request_start(&request, NULL, 0);
    else
        muckle_explain(&request.err, MUCKLE_ERR_MEMORY);
    while (!muckle_wg_request_poll(&request))
        uv_run(&loop, UV_RUN_DEFAULT);
    *err = request.err;
    if (request.absent)
        muckle_error_set(err, MUCKLE_ERR_CONFIG, "there is no such interface");
    if (err->code == MUCKLE_OK)
        describe(identity, &request.device);
    muckle_alarm_free(request.alarm);
    muckle_wg_request_clear(&request);
    uv_run(&loop, UV_RUN_NOWAIT);
    uv_loop_close(&loop);
    return err->code;
}

muckle_result muckle_wg_refuse_saving(const struct muckle_settings *settings, muckle_error *err)
{
    for (size_t i = 0; i < settings->wireguard_interfaces.count; i++)
        MUCKLE_TRY(muckle_wg_quick_check(settings->wireguard_interfaces.items[i], err));
    return MUCKLE_OK;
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
