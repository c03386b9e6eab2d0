#include "keeper/outputs/wireguard/device.h"

#include <errno.h>
#include <net/if.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/un.h>

#include "util/file.h"

#define DUMP_TRIES 8 /* any change to the interface spoils a running dump */

struct muckle_wg_entry *muckle_wg_last_entry(const struct muckle_wg_device *device)
{
    const struct muckle_buffer *entries = &device->entries;

    return entries->len > 0 ? (struct muckle_wg_entry *)(void *)(entries->data + entries->len) - 1 : NULL;
}

struct muckle_wg_entry *muckle_wg_add_entry(struct muckle_wg_device *device)
{
    struct muckle_wg_entry entry = { .first_prefix = device->prefixes.len / sizeof(struct muckle_prefix) };

    muckle_put(&device->entries, muckle_bytes_at(&entry, sizeof entry));
    return device->entries.failed || device->entries.len > MUCKLE_WG_LIST_MAX ? NULL : muckle_wg_last_entry(device);
}

bool muckle_wg_add_prefix(struct muckle_wg_device *device, const struct muckle_prefix *prefix)
{
    muckle_put(&device->prefixes, muckle_bytes_at(prefix, sizeof *prefix));
    muckle_wg_last_entry(device)->prefix_count++;
    return !device->prefixes.failed && device->prefixes.len <= MUCKLE_WG_LIST_MAX;
}

const struct muckle_prefix *muckle_wg_prefixes(const struct muckle_wg_device *device,
                                               const struct muckle_wg_entry *entry)
{
    const struct muckle_prefix *all = (const void *)device->prefixes.data;

    return entry->prefix_count > 0 ? all + entry->first_prefix : NULL;
}

static int compare_entries(const void *a, const void *b)
{
    const struct muckle_wg_entry *const *first = a, *const *second = b;

    return memcmp((*first)->public_key, (*second)->public_key, MUCKLE_WG_KEY_LEN);
}

/* Only pointers are sorted, since qsort() would leave copies of the keys in memory that nothing wipes. */
muckle_result muckle_wg_sort_entries(struct muckle_wg_device *device, muckle_error *err)
{
    for (size_t at = 0; at < device->entries.len; at += sizeof(struct muckle_wg_entry))
        muckle_put(&device->sorted, muckle_bytes_at(&(const void *){ device->entries.data + at }, sizeof(void *)));
    if (device->sorted.len > 0)
        qsort(device->sorted.data, device->sorted.len / sizeof(void *), sizeof(void *), compare_entries);
    return muckle_explain(err, muckle_buffer_result(&device->sorted));
}

const struct muckle_wg_entry *muckle_wg_find(const struct muckle_wg_device *device, const uint8_t *public_key)
{
    struct muckle_wg_entry wanted, *key = &wanted, **found = NULL;

    memcpy(wanted.public_key, public_key, sizeof wanted.public_key);
    if (device->sorted.len > 0)
        found =
            bsearch(&key, device->sorted.data, device->sorted.len / sizeof(void *), sizeof(void *), compare_entries);
    return found != NULL ? *found : NULL;
}

void muckle_wg_forget_peers(struct muckle_wg_device *device)
{
    muckle_buffer_free(&device->entries);
    muckle_buffer_free(&device->prefixes);
    muckle_buffer_free(&device->sorted);
}

static void ring(void *alarm)
{
    muckle_alarm_ring(alarm);
}

/* Gives 0 or a value of errno. */
static int connect_to(struct muckle_wg_request *request, const struct sockaddr_un *address)
{
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);

    if (fd < 0 || connect(fd, (const struct sockaddr *)address, sizeof *address) != 0) {
        int cause = errno;
        muckle_close(&fd);
        return cause;
    }
    request->socket = muckle_socket_new(request->loop, fd, ring, request->alarm);
    return request->socket != NULL ? 0 : ENOMEM;
}

static int ask_kernel(struct muckle_wg_device *device, const struct muckle_wg_change *changes, size_t count)
{
    int code = EINTR;

    device->in_kernel = true;
    if (count > 0)
        return muckle_wg_kernel_set(device->index, changes, count);
    for (int tries = 0; code == EINTR && tries < DUMP_TRIES; tries++) {
        muckle_wg_forget_peers(device);
        code = muckle_wg_kernel_get(device);
    }
    return code;
}

/* Only an interface that is known to be gone counts as absent, since nothing is withdrawn from that. */
static muckle_result explain(struct muckle_wg_request *request, int kernel, const char *path, int userspace)
{
    muckle_error *err = &request->err;
    const char *name = request->name;
    bool no_socket = userspace == ENOENT || userspace == ECONNREFUSED;
    bool not_in_kernel = kernel == ENODEV || kernel == ENOENT || kernel == EOPNOTSUPP;

    if ((request->absent = kernel == ENODEV && no_socket))
        return muckle_fail(err, MUCKLE_ERR_CONFIG,
                           "there is no interface %s; bring it up, or correct wireguard_interface", name);
    if (not_in_kernel && no_socket)
        return muckle_fail(err, MUCKLE_ERR_CONFIG,
                           "%s is not a WireGuard interface: the kernel does not run it, and nothing listens at %s",
                           name, path);
    if (not_in_kernel || (kernel == EPERM && !no_socket))
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot connect to %s: %s%s", path, strerror(userspace),
                           userspace == EACCES ? "; run wireguard-go as the daemon's user" : "");
    if (kernel == EINTR)
        return muckle_fail(err, MUCKLE_ERR_IO, "another program changes %s too often for it to be read", name);
    return muckle_fail(err, MUCKLE_ERR_IO, "the kernel refuses a request for %s: %s%s", name, strerror(kernel),
                       kernel == EPERM ? "; it needs CAP_NET_ADMIN" : "");
}

void muckle_wg_request_start(struct muckle_wg_request *request, const struct muckle_wg_change *changes, size_t count)
{
    struct sockaddr_un address = { .sun_family = AF_UNIX };

    snprintf(address.sun_path, sizeof address.sun_path, "/run/wireguard/%s.sock", request->name);
    int userspace = connect_to(request, &address);
    int kernel = (request->device.index = if_nametoindex(request->name)) != 0 ? 0 : errno;

    if (userspace == 0)
        muckle_wg_userspace_start(request, changes, count);
    else if (kernel != 0 || (kernel = ask_kernel(&request->device, changes, count)) != 0)
        request->err.code = explain(request, kernel, address.sun_path, userspace);
}

bool muckle_wg_request_poll(struct muckle_wg_request *request)
{
    if (request->socket != NULL && !muckle_wg_userspace_poll(request))
        return false;
    if (request->err.code == MUCKLE_OK)
        request->err.code = muckle_wg_sort_entries(&request->device, &request->err);
    return true;
}

void muckle_wg_request_clear(struct muckle_wg_request *request)
{
    muckle_socket_free(request->socket);
    muckle_buffer_free(&request->in);
    muckle_buffer_free(&request->out);
    muckle_wg_forget_peers(&request->device);
    *request = (struct muckle_wg_request){ 0 };
}
