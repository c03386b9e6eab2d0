#include "io/route.h"

#include <errno.h>
#include <linux/rtnetlink.h>
#include <netinet/in.h>

#include "util/file.h"

struct message {
    struct nlmsghdr head;
    union {
        struct rtmsg route;
        int error;
    };
    uint8_t attributes[1024];
};

static void add(struct message *message, unsigned short type, const void *value, size_t len)
{
    const struct rtattr attribute = { .rta_len = (unsigned short)RTA_LENGTH(len), .rta_type = type };
    uint8_t *end = message->attributes + (message->head.nlmsg_len - offsetof(struct message, attributes));

    memcpy(end, &attribute, sizeof attribute);
    memcpy(end + sizeof attribute, value, len);
    message->head.nlmsg_len += (uint32_t)RTA_SPACE(len);
}

static void add_destination(struct message *message, const struct sockaddr *to)
{
    const struct sockaddr_in *four = (const void *)to;
    const struct sockaddr_in6 *six = (const void *)to;

    add(message, RTA_DPORT, &four->sin_port, sizeof four->sin_port);
    message->route.rtm_family = AF_INET;
    message->route.rtm_dst_len = 32;
    if (to->sa_family == AF_INET) {
        add(message, RTA_DST, &four->sin_addr, 4);
    } else if (IN6_IS_ADDR_V4MAPPED(&six->sin6_addr)) {
        add(message, RTA_DST, six->sin6_addr.s6_addr + 12, 4);
    } else {
        message->route.rtm_family = AF_INET6;
        message->route.rtm_dst_len = 128;
        add(message, RTA_DST, &six->sin6_addr, 16);
        add(message, RTA_OIF, &six->sin6_scope_id, 4);
    }
}

/* 0 if the answer names none. */
static unsigned interface_in(const struct message *answer, size_t len)
{
    struct rtattr attribute;
    unsigned index = 0;

    for (size_t at = 0; at + RTA_LENGTH(sizeof index) <= len; at += RTA_ALIGN(attribute.rta_len)) {
        memcpy(&attribute, answer->attributes + at, sizeof attribute);
        if (attribute.rta_len < sizeof attribute)
            break;
        if (attribute.rta_type == RTA_OIF)
            memcpy(&index, answer->attributes + at + sizeof attribute, sizeof index);
    }
    return index;
}

bool muckle_route_interface(char name[IF_NAMESIZE], const struct sockaddr *to, uint32_t mark)
{
    const size_t head_len = offsetof(struct message, attributes);
    MUCKLE_DEFER(muckle_close) int fd = socket(AF_NETLINK, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, NETLINK_ROUTE);
    struct message message = {
        .head = { .nlmsg_len = (uint32_t)head_len, .nlmsg_type = RTM_GETROUTE, .nlmsg_flags = NLM_F_REQUEST },
    };

    add_destination(&message, to);
    add(&message, RTA_MARK, &mark, sizeof mark);
    add(&message, RTA_IP_PROTO, &(uint8_t){ IPPROTO_TCP }, 1);
    if (fd < 0 || send(fd, &message, message.head.nlmsg_len, 0) < 0)
        return false;
    /* The kernel has answered by the time that send() returns. */
    ssize_t len = recv(fd, &message, sizeof message, 0);
    if (len < (ssize_t)head_len)
        return false;
    if (message.head.nlmsg_type == NLMSG_ERROR) {
        errno = -message.error;
        return false;
    }
    return if_indextoname(interface_in(&message, (size_t)len - head_len), name) != NULL;
}
