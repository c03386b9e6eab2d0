#include "keeper/outputs/wireguard/interface.h"

#include <time.h>

#include "io/route.h"
#include "keeper/outputs/wireguard/area.h"
#include "keeper/outputs/wireguard/quick.h"

/* A round costs WireGuard and us as much as there are peers, so the rest between two grows with their number. */
#define PEERS_A_REST_MS 10
#define REST_MAX_MS 1000
#define URGENT_REST_MAX_MS 200
#define SETTLE_MS 20       /* after a notice, since those come in bursts */
#define EXIT_MS 500        /* for a wireguard-go to end after its interface */
#define KERNEL_ENDS_MAX 16 /* sessions in a round: the kernel holds us for some milliseconds to remove a peer */

struct interface {
    struct muckle_group group;
    struct muckle_member listener;
    enum {
        RESTING,
        READING,
        WRITING
    } state;
    struct muckle_wg_request request;
    struct muckle_wg_look look;
    struct muckle_tunnel_routes routes;
    struct muckle_list changing;
    uint64_t began, ended, next, rest;
    time_t began_time;
    bool urgent, late, noticed; /* the last: the kernel has told of a change since the round began */
    bool was_here;              /* the last round found the interface in our network namespace */

    struct muckle_wg_device quick;        /* from wg-quick's file */
    struct muckle_wg_ranges quick_ranges; /* with no device until that was read */
    bool has_quick;
};

/* All the interfaces share one socket for the kernel's notices. */
struct notices {
    struct muckle_group group;
    struct muckle_socket *socket;
};

static struct muckle_wg_peer *peer_at(struct muckle_list *item)
{
    return MUCKLE_OWNER(item, struct muckle_wg_peer, member.link);
}

static struct interface *interface_of(const struct muckle_wg_peer *peer)
{
    return MUCKLE_OWNER(peer->member.group, struct interface, group);
}

/* The newest member has the newest settings. */
static const struct muckle_output *newest(const struct interface *interface)
{
    return &peer_at(interface->group.members.previous)->output;
}

static void start(struct interface *interface, const struct muckle_wg_change *changes, size_t count)
{
    struct muckle_group *group = &interface->group;

    interface->state = count > 0 ? WRITING : READING;
    interface->request = (struct muckle_wg_request){ .name = group->name,
                                                     .loop = group->outputs->loop,
                                                     .alarm = group->alarm,
                                                     .timeout = newest(interface)->node->command_timeout };
    muckle_wg_request_start(&interface->request, changes, count);
}

static void rest(struct interface *interface)
{
    interface->state = RESTING;
    interface->ended = muckle_output_now(newest(interface));
}

static void end_writing(struct interface *interface)
{
    for (struct muckle_list *item; (item = muckle_list_take(&interface->changing)) != NULL;) {
        struct muckle_wg_peer *peer = MUCKLE_OWNER(item, struct muckle_wg_peer, changing);
        peer->changed(peer, &interface->request.err);
    }
    muckle_wg_request_clear(&interface->request);
    rest(interface);
}

static void gather(struct interface *interface, const struct muckle_wg_device *device, struct muckle_buffer *changes)
{
    MUCKLE_DEFER(muckle_wg_ranges_free) struct muckle_wg_ranges ranges = { .device = device };
    size_t ends = 0;

    MUCKLE_EACH (item, &interface->group.members) {
        struct muckle_wg_peer *peer = peer_at(item);
        const struct muckle_wg_entry *entry = muckle_wg_find(device, peer->public_key);
        struct muckle_wg_change change = { .public_key = peer->public_key, .preshared_key = peer->output.key };

        if (peer->watched && interface->next == MUCKLE_NEVER)
            interface->next = interface->began + MUCKLE_READ_EVERY_MS;
        if (peer->output.post != NULL && device->index != 0)
            muckle_tunnel_routes_read(&interface->routes, device->index, interface->look.at);
        if (peer->watched && interface->look.absent)
            muckle_wg_area_unseen(&peer->output);
        else if (peer->watched && interface->look.err.code == MUCKLE_OK)
            muckle_wg_area_seen(&peer->output, &ranges, entry, &interface->routes);
        if (!peer->looked(peer, entry, &change))
            continue;
        if (change.anew != NULL && device->in_kernel && ++ends > KERNEL_ENDS_MAX) {
            muckle_wg_ask(peer, true);
            continue;
        }
        change.prefixes = change.anew != NULL ? muckle_wg_prefixes(device, change.anew) : NULL;
        change.keepalive = entry != NULL ? entry->keepalive : 0;
        muckle_put(changes, muckle_bytes_at(&change, sizeof change));
        if (!change.greets)
            muckle_list_append(&interface->changing, &peer->changing);
    }
}

static void end_reading(struct interface *interface)
{
    MUCKLE_DEFER(muckle_wg_request_clear) struct muckle_wg_request read = interface->request;
    MUCKLE_BUFFER changes = { 0 };
    struct muckle_wg_look *look = &interface->look;

    interface->request = (struct muckle_wg_request){ 0 };
    bool has_left = interface->was_here && read.device.index == 0 && read.err.code == MUCKLE_OK;
    interface->was_here = read.device.index != 0;
    /* wireguard-go answers for a moment after its interface is deleted. To take that for a move would cost the key. */
    if (has_left) {
        interface->noticed = true;
        interface->next = 0;
        interface->rest = EXIT_MS;
        rest(interface);
        return;
    }
    *look = (struct muckle_wg_look){ muckle_output_now(newest(interface)), interface->began_time, read.err,
                                     .absent = read.absent };
    memcpy(look->public_key, read.device.public_key, sizeof look->public_key);
    interface->rest =
        muckle_min(read.device.entries.len / sizeof(struct muckle_wg_entry) / PEERS_A_REST_MS, REST_MAX_MS);
    /* The peers that have asked meanwhile are served by this round. A notice may be newer than the list. */
    interface->next = interface->noticed ? 0 : MUCKLE_NEVER;
    interface->urgent = false;
    gather(interface, &read.device, &changes);
    if (changes.len > 0 && !changes.failed) {
        start(interface, (const void *)changes.data, changes.len / sizeof(struct muckle_wg_change));
    } else {
        muckle_explain(&interface->request.err, muckle_buffer_result(&changes));
        end_writing(interface);
    }
}

/* Says in time that WireGuard is late. True if a withdrawal cannot wait any longer for the list. */
static bool loses_patience(struct interface *interface)
{
    if (!muckle_alarm_due(interface->group.alarm, interface->request.heard_at + MUCKLE_READ_PATIENCE_MS))
        return false;
    muckle_error late = { 0 };
    muckle_error_set(&late, MUCKLE_ERR_TIMEOUT, "the wireguard-go of %s does not answer", interface->group.name);
    if (!interface->late)
        MUCKLE_EACH (item, &interface->group.members)
            if (peer_at(item)->watched)
                muckle_output_saw(&peer_at(item)->output, MUCKLE_UNREADABLE, "%s", late.text);
    interface->late = true;
    if (interface->state != READING || !interface->urgent)
        return false;
    interface->request.err = late;
    return true;
}

static void run(void *owner)
{
    struct interface *interface = owner;
    struct muckle_alarm *alarm = interface->group.alarm;
    uint64_t rested =
        interface->ended + (interface->urgent ? muckle_min(interface->rest, URGENT_REST_MAX_MS) : interface->rest);

    if (interface->state == RESTING) {
        if (!muckle_alarm_due(alarm, interface->next > rested ? interface->next : rested))
            return;
        interface->began = muckle_output_now(newest(interface));
        interface->began_time = time(NULL);
        interface->late = interface->noticed = false;
        start(interface, NULL, 0);
    }
    while (interface->state != RESTING) {
        if (!muckle_wg_request_poll(&interface->request) && !loses_patience(interface))
            return;
        (interface->state == READING ? end_reading : end_writing)(interface);
    }
    muckle_alarm_ring(alarm);
}

static void ask_by(struct interface *interface, uint64_t time)
{
    if (time < interface->next)
        interface->next = time;
    muckle_alarm_ring(interface->group.alarm);
}

static void hear_notice(void *owner, const char *name)
{
    struct notices *notices = owner;

    MUCKLE_EACH (item, &notices->group.members) {
        struct interface *interface = MUCKLE_OWNER(item, struct interface, listener.link);
        if (interface->next != MUCKLE_NEVER && (name == NULL || strcmp(name, interface->group.name) == 0)) {
            interface->noticed = true;
            ask_by(interface, muckle_output_now(newest(interface)) + SETTLE_MS);
        }
    }
}

static void read_notices(void *owner)
{
    muckle_interface_notices_read(((struct notices *)owner)->socket, hear_notice);
}

/* Without the socket, the periodic rounds still find each change. */
static bool open_notices(struct muckle_group *group)
{
    MUCKLE_OWNER(group, struct notices, group)->socket =
        muckle_interface_notices_new(group->outputs->loop, read_notices, group);
    return true;
}

static void close_notices(struct muckle_group *group)
{
    muckle_socket_free(MUCKLE_OWNER(group, struct notices, group)->socket);
}

static bool open_interface(struct muckle_group *group)
{
    static const struct muckle_group_kind kind = { sizeof(struct notices), .open = open_notices,
                                                   .close = close_notices };
    struct interface *interface = MUCKLE_OWNER(group, struct interface, group);

    muckle_list_init(&interface->changing);
    interface->next = MUCKLE_NEVER;
    return muckle_group_join(&interface->listener, group->outputs, &kind, MUCKLE_NO_BYTES);
}

static void close_interface(struct muckle_group *group)
{
    struct interface *interface = MUCKLE_OWNER(group, struct interface, group);

    muckle_wg_request_clear(&interface->request);
    muckle_tunnel_routes_free(&interface->routes);
    muckle_wg_forget_peers(&interface->quick);
    muckle_wg_ranges_free(&interface->quick_ranges);
    muckle_group_leave(&interface->listener);
}

bool muckle_wg_join(struct muckle_wg_peer *peer)
{
    static const struct muckle_group_kind kind = { sizeof(struct interface), MUCKLE_WG_COMMANDS_MAX, open_interface,
                                                   close_interface, run };

    return muckle_group_join(&peer->member, peer->output.outputs, &kind,
                             muckle_text(peer->output.peer->wireguard_interface));
}

void muckle_wg_ask(struct muckle_wg_peer *peer, bool urgent)
{
    interface_of(peer)->urgent |= urgent;
    ask_by(interface_of(peer), 0);
}

void muckle_wg_foresee(struct muckle_wg_peer *peer)
{
    struct interface *interface = interface_of(peer);

    if (interface->quick_ranges.device == NULL)
        interface->has_quick = muckle_wg_quick_read(&interface->quick, interface->group.name);
    interface->quick_ranges.device = &interface->quick;
    if (interface->has_quick)
        muckle_wg_area_foreseen(&peer->output, &interface->quick_ranges,
                                muckle_wg_find(&interface->quick, peer->public_key));
    else
        muckle_wg_area_unseen(&peer->output);
}

const struct muckle_wg_look *muckle_wg_look(const struct muckle_wg_peer *peer)
{
    return &interface_of(peer)->look;
}

bool muckle_wg_is_fresh(const struct muckle_wg_peer *peer)
{
    const struct interface *interface = interface_of(peer);

    return !interface->noticed && muckle_output_now(&peer->output) < interface->look.at + 2 * interface->rest;
}
