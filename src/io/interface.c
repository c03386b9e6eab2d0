#include "io/interface.h"

#include <linux/rtnetlink.h>

#include "io/netlink.h"

static int hear_link(const struct nlmsghdr *message, void *below)
{
    const struct nlattr *field[IFLA_MAX + 1] = { 0 };

    muckle_netlink_parse(field, MUCKLE_COUNT(field), message, sizeof(struct ifinfomsg));
    /* An index of another namespace would name the wrong interface here. */
    if (field[IFLA_LINK_NETNSID] == NULL)
        muckle_netlink_copy(below, sizeof(uint32_t), field[IFLA_LINK]);
    return MNL_CB_OK;
}

bool muckle_interface_below(char name[IF_NAMESIZE])
{
    MUCKLE_NETLINK netlink = { 0 };
    uint32_t below = 0;

    if (muckle_netlink_open(&netlink, NETLINK_ROUTE, 0) != 0)
        return false;
    muckle_netlink_begin(&netlink, RTM_GETLINK, 0, sizeof(struct ifinfomsg));
    mnl_attr_put_strz(&netlink.message, IFLA_IFNAME, name);
    return muckle_netlink_ask(&netlink, hear_link, &below) == 0 && if_indextoname(below, name) != NULL;
}
