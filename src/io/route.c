#include "io/route.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/rtnetlink.h>
#include <netinet/in.h>

#include "io/netlink.h"

static void put_destination(struct nlmsghdr *message, struct rtmsg *route, const struct sockaddr *to)
{
    const struct sockaddr_in *four = (const void *)to;
    const struct sockaddr_in6 *six = (const void *)to;

    mnl_attr_put_u16(message, RTA_DPORT, four->sin_port);
    *route = (struct rtmsg){ .rtm_family = AF_INET, .rtm_dst_len = 32 };
    if (to->sa_family == AF_INET) {
        mnl_attr_put(message, RTA_DST, 4, &four->sin_addr);
    } else if (IN6_IS_ADDR_V4MAPPED(&six->sin6_addr)) {
        mnl_attr_put(message, RTA_DST, 4, six->sin6_addr.s6_addr + 12);
    } else {
        *route = (struct rtmsg){ .rtm_family = AF_INET6, .rtm_dst_len = 128 };
        mnl_attr_put(message, RTA_DST, 16, &six->sin6_addr);
        mnl_attr_put_u32(message, RTA_OIF, six->sin6_scope_id);
    }
}

static int hear_route(const struct nlmsghdr *message, void *index)
{
    const struct nlattr *field[RTA_MAX + 1] = { 0 };

    muckle_netlink_parse(field, MUCKLE_COUNT(field), message, sizeof(struct rtmsg));
    muckle_netlink_copy(index, sizeof(uint32_t), field[RTA_OIF]);
    return MNL_CB_OK;
}

bool muckle_route_interface(char name[IF_NAMESIZE], const struct sockaddr *to, uint32_t mark)
{
    MUCKLE_NETLINK netlink = { 0 };
    uint32_t index = 0;

    if (muckle_netlink_open(&netlink, NETLINK_ROUTE, 0) != 0)
        return false;
    put_destination(&netlink.message, muckle_netlink_begin(&netlink, RTM_GETROUTE, 0, sizeof(struct rtmsg)), to);
    mnl_attr_put_u32(&netlink.message, RTA_MARK, mark);
    mnl_attr_put_u8(&netlink.message, RTA_IP_PROTO, IPPROTO_TCP);
    return muckle_netlink_ask(&netlink, hear_route, &index) == 0 && if_indextoname(index, name) != NULL;
}

struct match {
    bool local, on_link;
    uint32_t index;
};

static int hear_match(const struct nlmsghdr *message, void *user)
{
    const struct rtmsg *route = mnl_nlmsg_get_payload(message);
    const struct nlattr *field[RTA_MAX + 1] = { 0 };
    struct match *match = user;

    muckle_netlink_parse(field, MUCKLE_COUNT(field), message, sizeof *route);
    match->local = route->rtm_type == RTN_LOCAL;
    match->on_link = route->rtm_type == RTN_UNICAST && route->rtm_dst_len > 0 && field[RTA_GATEWAY] == NULL &&
                     field[RTA_VIA] == NULL && field[RTA_ENCAP] == NULL &&
                     muckle_netlink_copy(&match->index, sizeof match->index, field[RTA_OIF]);
    return MNL_CB_OK;
}

static int hear_flags(const struct nlmsghdr *message, void *flags)
{
    *(unsigned *)flags = ((const struct ifinfomsg *)mnl_nlmsg_get_payload(message))->ifi_flags;
    return MNL_CB_OK;
}

bool muckle_route_is_direct(const struct sockaddr *to)
{
    MUCKLE_NETLINK netlink = { 0 };
    struct match match = { 0 };
    unsigned flags = 0;

    if (muckle_netlink_open(&netlink, NETLINK_ROUTE, 0) != 0)
        return false;
    struct rtmsg *route = muckle_netlink_begin(&netlink, RTM_GETROUTE, 0, sizeof *route);
    put_destination(&netlink.message, route, to);
    route->rtm_flags = RTM_F_FIB_MATCH; /* the table's own entry, with its prefix */
    if (muckle_netlink_ask(&netlink, hear_match, &match) != 0 || !match.on_link)
        return match.local;
    struct ifinfomsg *link = muckle_netlink_begin(&netlink, RTM_GETLINK, 0, sizeof *link);
    link->ifi_index = (int)match.index;
    /* Routes into WireGuard, IPsec, GRE or PPP name no gateway either, but those interfaces have no broadcast. */
    return muckle_netlink_ask(&netlink, hear_flags, &flags) == 0 && (flags & IFF_BROADCAST) != 0;
}

struct muckle_socket *muckle_interface_notices_new(uv_loop_t *loop, muckle_run_fn *run, void *owner)
{
    MUCKLE_NETLINK netlink = { 0 };

    if (muckle_netlink_open(&netlink, NETLINK_ROUTE, RTMGRP_LINK) != 0)
        return NULL;
    int fd = fcntl(mnl_socket_get_fd(netlink.socket), F_DUPFD_CLOEXEC, 0);
    return fd >= 0 ? muckle_socket_new(loop, fd, run, owner) : NULL;
}

void muckle_interface_notices_read(struct muckle_socket *notices, void (*changed)(void *owner, const char *name))
{
    struct muckle_netlink in; /* each notice comes by itself */
    const struct nlattr *field[IFLA_IFNAME + 1] = { 0 };
    ssize_t len = recv(notices->fd, in.bytes, sizeof in.bytes, 0);

    if (len < 0 && errno == ENOBUFS)
        changed(notices->owner, NULL);
    muckle_socket_await_readable(notices);
    if (len < 0 || !mnl_nlmsg_ok(&in.message, (int)len))
        return;
    const struct ifinfomsg *link = mnl_nlmsg_get_payload(&in.message);
    muckle_netlink_parse(field, MUCKLE_COUNT(field), &in.message, sizeof *link);
    const struct nlattr *name = field[IFLA_IFNAME];
    if (name != NULL && mnl_attr_validate(name, MNL_TYPE_NUL_STRING) == 0 &&
        (in.message.nlmsg_type == RTM_DELLINK || (link->ifi_flags & IFF_UP)))
        changed(notices->owner, mnl_attr_get_str(name));
}
