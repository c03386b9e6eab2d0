#include "keeper/fence/routes.h"

#include <errno.h>
#include <linux/rtnetlink.h>
#include <stdlib.h>
#include <uv.h>

#include "crypto/hash.h"
#include "io/netlink.h"

#define ROUTES_MAX ((size_t)1 << 18)
#define REST_FACTOR 100
#define REST_MAX_MS 10000
#define METRIC_BASE 0xff000000U /* behind every route that people or routing daemons make; the owner adds to it */

static const uint8_t families[] = { AF_INET, AF_INET6 };

struct route {
    struct muckle_prefix prefix;
    bool wants_guard;
};

/* The index of the first item that does not come before the prefix. Each item starts with a prefix. */
static size_t first_from(const struct muckle_buffer *sorted, size_t size, const struct muckle_prefix *prefix)
{
    size_t low = 0;

    for (size_t high = sorted->len / size; low < high;) {
        size_t middle = low + (high - low) / 2;
        if (muckle_prefix_compare(sorted->data + middle * size, prefix) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

/* NULL if no item lies within the prefix. */
static const struct muckle_prefix *first_within(const struct muckle_buffer *sorted, size_t size,
                                                const struct muckle_prefix *prefix)
{
    size_t at = first_from(sorted, size, prefix) * size;
    const struct muckle_prefix *found = at < sorted->len ? (const void *)(sorted->data + at) : NULL;

    return found != NULL && muckle_prefix_contains(prefix, found) ? found : NULL;
}

static bool holds(const struct muckle_buffer *sorted, const struct muckle_prefix *prefix)
{
    const struct muckle_prefix *found = first_within(sorted, sizeof *prefix, prefix);

    return found != NULL && found->bits == prefix->bits;
}

void muckle_prefixes_sort(struct muckle_buffer *prefixes)
{
    struct muckle_prefix *all = (void *)prefixes->data, *kept = all;
    size_t count = prefixes->len / sizeof *all;

    if (count < 2)
        return;
    qsort(all, count, sizeof *all, muckle_prefix_compare);
    for (size_t i = 1; i < count; i++)
        if (muckle_prefix_compare(kept, &all[i]) != 0)
            *++kept = all[i];
    prefixes->len = (size_t)(kept + 1 - all) * sizeof *all;
}

static size_t address_len(unsigned family)
{
    return family == AF_INET ? 4 : 16;
}

/* Starts as { 0 }, but for one of the first two members. */
struct listing {
    uint32_t index;  /* for the routes into this interface */
    uint32_t metric; /* for the guards with this one, as prefixes */
    uint8_t family;
    struct muckle_buffer *found;
};

/* Each link has that prefix, even one whose routes are yet to come. */
static bool is_link_local(const struct muckle_prefix *prefix)
{
    return prefix->family == AF_INET6 && prefix->address[0] == 0xfe && (prefix->address[1] & 0xc0) == 0x80;
}

/* A routing daemon means it when it withdraws a route. */
static bool wants_guard(const struct rtmsg *head, const struct muckle_prefix *prefix)
{
    return head->rtm_table == RT_TABLE_MAIN && head->rtm_protocol <= RTPROT_STATIC && head->rtm_src_len == 0 &&
           head->rtm_tos == 0 && prefix->bits > 0;
}

static int hear_route(const struct nlmsghdr *message, void *user)
{
    const struct listing *listing = user;
    const struct rtmsg *head = mnl_nlmsg_get_payload(message);
    const struct nlattr *field[RTA_PRIORITY + 1] = { 0 };
    struct route route = { .prefix = { .family = head->rtm_family, .bits = head->rtm_dst_len } };
    uint32_t metric = 0;

    if (head->rtm_family != listing->family || head->rtm_dst_len > 8 * address_len(listing->family))
        return MNL_CB_OK;
    muckle_netlink_parse(field, MUCKLE_COUNT(field), message, sizeof *head);
    muckle_netlink_copy(route.prefix.address, address_len(listing->family), field[RTA_DST]);
    muckle_netlink_copy(&metric, sizeof metric, field[RTA_PRIORITY]);
    if (listing->index != 0 && is_link_local(&route.prefix))
        return MNL_CB_OK;
    route.wants_guard = wants_guard(head, &route.prefix);
    if (listing->index != 0)
        muckle_put(listing->found, muckle_bytes_at(&route, sizeof route));
    else if (metric == listing->metric && head->rtm_table == RT_TABLE_MAIN)
        muckle_put(listing->found, muckle_bytes_at(&route.prefix, sizeof route.prefix));
    errno = ENOMEM;
    return listing->found->failed || listing->found->len > ROUTES_MAX * sizeof route ? MNL_CB_ERROR : MNL_CB_OK;
}

/* Under strict checking the kernel filters the list, which counts on a router with a million routes. */
static int list(struct listing *listing)
{
    MUCKLE_NETLINK netlink = { 0 };
    int on = 1, code = muckle_netlink_open(&netlink, NETLINK_ROUTE, 0);

    if (code == 0 && mnl_socket_setsockopt(netlink.socket, NETLINK_GET_STRICT_CHK, &on, sizeof on) != 0)
        code = errno;
    for (size_t i = 0; i < MUCKLE_COUNT(families) && code == 0; i++) {
        struct rtmsg *head = muckle_netlink_begin(&netlink, RTM_GETROUTE, NLM_F_DUMP, sizeof *head);
        head->rtm_family = listing->family = families[i];
        head->rtm_type = listing->index != 0 ? RTN_UNICAST : RTN_UNREACHABLE;
        if (listing->index != 0)
            mnl_attr_put_u32(&netlink.message, RTA_OIF, listing->index);
        code = muckle_netlink_ask(&netlink, hear_route, listing);
    }
    return code;
}

/* Of the routes with one prefix, one that wants a guard comes first. */
static int compare_routes(const void *a, const void *b)
{
    int order = muckle_prefix_compare(a, b);

    return order != 0 ? order : ((const struct route *)b)->wants_guard - ((const struct route *)a)->wants_guard;
}

/*
 * Routes wider than any private network, such as 0.0.0.0/1, lead the Internet into the tunnel. Guards for them would
 * cut off the DNS server that wg-quick needs to bring it up again.
 */
static void note_lengths(struct muckle_tunnel_routes *routes, struct route *all, size_t count)
{
    bool takes_internet[2] = { false, false };

    for (size_t i = 0; i < count; i++) {
        bool six = all[i].prefix.family == AF_INET6;
        routes->has_length[six][all[i].prefix.bits] = true;
        takes_internet[six] |= all[i].wants_guard && all[i].prefix.bits < (six ? 7 : 8);
    }
    for (size_t i = 0; i < count; i++)
        all[i].wants_guard &= !takes_internet[all[i].prefix.family == AF_INET6];
}

void muckle_tunnel_routes_read(struct muckle_tunnel_routes *routes, unsigned index, uint64_t now)
{
    if (now < routes->read_at)
        return;
    uint64_t began = uv_hrtime();
    muckle_tunnel_routes_free(routes);
    if (list(&(struct listing){ .index = index, .found = &routes->sorted }) != 0)
        muckle_tunnel_routes_free(routes);
    size_t count = routes->sorted.len / sizeof(struct route);
    if (count > 0)
        qsort(routes->sorted.data, count, sizeof(struct route), compare_routes);
    note_lengths(routes, (void *)routes->sorted.data, count);
    routes->read_at = now + 1 + muckle_min((uv_hrtime() - began) * REST_FACTOR / 1000000, REST_MAX_MS);
}

void muckle_tunnel_routes_free(struct muckle_tunnel_routes *routes)
{
    muckle_buffer_free(&routes->sorted);
    *routes = (struct muckle_tunnel_routes){ 0 };
}

/* The route for just the first `bits` of the prefix; NULL if there is none. */
static const struct route *route_around(const struct muckle_tunnel_routes *routes, const struct muckle_prefix *prefix,
                                        unsigned bits)
{
    if (!routes->has_length[prefix->family == AF_INET6][bits])
        return NULL;
    struct muckle_prefix cut = muckle_prefix_cut(prefix, bits);
    const struct muckle_prefix *found = first_within(&routes->sorted, sizeof(struct route), &cut);

    return found != NULL && found->bits == bits ? (const struct route *)found : NULL;
}

static void put_guard(struct muckle_buffer *guards, const struct route *route)
{
    if (route != NULL && route->wants_guard)
        muckle_put(guards, muckle_bytes_at(&route->prefix, sizeof route->prefix));
}

void muckle_guards_for(struct muckle_buffer *guards, const struct muckle_tunnel_routes *routes,
                       const struct muckle_prefix *addresses)
{
    const struct route *all = (const void *)routes->sorted.data;
    size_t count = routes->sorted.len / sizeof *all;

    for (unsigned bits = 0; bits < addresses->bits; bits++)
        put_guard(guards, route_around(routes, addresses, bits));
    for (size_t i = first_from(&routes->sorted, sizeof *all, addresses);
         i < count && muckle_prefix_contains(addresses, &all[i].prefix); i++)
        put_guard(guards, &all[i]);
}

/* It must not take packets from the tunnel's other routes. Those of a peer with 0.0.0.0/0 come and go on purpose. */
bool muckle_guard_stays(const struct muckle_prefix *guard, const struct muckle_tunnel_routes *routes,
                        const struct muckle_buffer *addresses)
{
    if (routes->sorted.len == 0)
        return true;
    for (unsigned bits = 0; bits < guard->bits; bits++)
        if (route_around(routes, guard, bits) != NULL)
            return false;
    return first_within(&routes->sorted, sizeof(struct route), guard) == NULL &&
           first_within(addresses, sizeof *guard, guard) != NULL;
}

/* Of all protocols, the kernel's is the one that systemd-networkd leaves in place, and routing daemons do not spread.
 */
static int change(struct muckle_netlink *netlink, uint16_t type, const struct muckle_prefix *prefix, uint32_t metric)
{
    int code = netlink->socket == NULL ? muckle_netlink_open(netlink, NETLINK_ROUTE, 0) : 0;
    struct rtmsg *head = muckle_netlink_begin(netlink, type, type == RTM_NEWROUTE ? NLM_F_CREATE : 0, sizeof *head);

    *head = (struct rtmsg){ .rtm_family = (uint8_t)prefix->family,
                            .rtm_dst_len = prefix->bits,
                            .rtm_table = RT_TABLE_MAIN,
                            .rtm_protocol = RTPROT_KERNEL,
                            .rtm_type = RTN_UNREACHABLE };
    mnl_attr_put(&netlink->message, RTA_DST, address_len(prefix->family), prefix->address);
    mnl_attr_put_u32(&netlink->message, RTA_PRIORITY, metric);
    if (code != 0 || (code = muckle_netlink_ask(netlink, NULL, NULL)) != 0)
        muckle_netlink_close(netlink);
    /* The last two mean that IPv6 is off, so that nothing can leak. */
    return code == EEXIST || code == ESRCH || code == EOPNOTSUPP || code == EACCES ? 0 : code;
}

/* Changes each prefix that `others` lacks. A failure does not keep it from the rest. */
static int change_all(uint16_t type, const struct muckle_buffer *prefixes, const struct muckle_buffer *others,
                      uint32_t metric)
{
    MUCKLE_NETLINK netlink = { 0 };
    const struct muckle_prefix *all = (const void *)prefixes->data;
    int failure = 0;

    for (size_t i = 0; i < prefixes->len / sizeof *all; i++) {
        int code = holds(others, &all[i]) ? 0 : change(&netlink, type, &all[i], metric);
        failure = failure != 0 ? failure : code;
    }
    return failure;
}

/* The metric tells one node's guards from those of another on the same machine. */
int muckle_guards_set(const char *owner, const struct muckle_buffer *wanted)
{
    MUCKLE_BUFFER present = { 0 };
    struct muckle_hash hash;

    if (muckle_digest(&hash, muckle_text(owner)) != MUCKLE_OK)
        return ENOMEM;
    uint32_t metric = METRIC_BASE + ((uint32_t)hash.bytes[0] << 15 | (uint32_t)hash.bytes[1] << 7 | hash.bytes[2] >> 1);
    int listed = list(&(struct listing){ .metric = metric, .found = &present });
    muckle_prefixes_sort(&present);
    int added = change_all(RTM_NEWROUTE, wanted, &present, metric);
    int deleted = change_all(RTM_DELROUTE, &present, wanted, metric);

    return added != 0 ? added : deleted != 0 ? deleted : listed;
}
