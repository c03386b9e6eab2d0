#include "io/netlink.h"

#include <errno.h>
#include <linux/genetlink.h>

#include "base/bytes.h"

int muckle_netlink_open(struct muckle_netlink *netlink, int bus, unsigned groups)
{
    int on = 1;

    netlink->socket = mnl_socket_open2(bus, SOCK_NONBLOCK | SOCK_CLOEXEC);
    /* Without this option, an error repeats the whole request, and may not fit. */
    if (netlink->socket == NULL || mnl_socket_setsockopt(netlink->socket, NETLINK_CAP_ACK, &on, sizeof on) != 0 ||
        mnl_socket_bind(netlink->socket, groups, MNL_SOCKET_AUTOPID) != 0)
        return errno;
    return 0;
}

void muckle_netlink_close(struct muckle_netlink *netlink)
{
    if (netlink->socket != NULL)
        mnl_socket_close(netlink->socket);
    muckle_wipe(netlink, sizeof *netlink);
}

void *muckle_netlink_begin(struct muckle_netlink *netlink, uint16_t type, uint16_t flags, size_t header_size)
{
    struct nlmsghdr *message = mnl_nlmsg_put_header(netlink->bytes);

    message->nlmsg_type = type;
    message->nlmsg_flags = NLM_F_REQUEST | NLM_F_ACK | flags;
    return mnl_nlmsg_put_extra_header(message, header_size);
}

void muckle_netlink_begin_generic(struct muckle_netlink *netlink, uint16_t family, uint16_t flags, uint8_t command,
                                  uint8_t version)
{
    struct genlmsghdr *header = muckle_netlink_begin(netlink, family, flags, sizeof *header);

    *header = (struct genlmsghdr){ .cmd = command, .version = version };
}

/* An acknowledgement and the end of a dump both start with an error code. libmnl by itself reads only the first. */
static int hear_end(const struct nlmsghdr *message, void *user)
{
    const int *code = mnl_nlmsg_get_payload(message);

    (void)user;
    errno = mnl_nlmsg_get_payload_len(message) >= sizeof *code ? -*code : EBADMSG;
    return errno == 0 ? MNL_CB_STOP : MNL_CB_ERROR;
}

int muckle_netlink_ask(struct muckle_netlink *netlink, mnl_cb_t hear, void *user)
{
    mnl_cb_t ends[] = { [NLMSG_ERROR] = hear_end, [NLMSG_DONE] = hear_end };
    int status = MNL_CB_OK;

    if (mnl_socket_sendto(netlink->socket, netlink->bytes, netlink->message.nlmsg_len) < 0)
        return errno;
    while (status == MNL_CB_OK) {
        ssize_t len = mnl_socket_recvfrom(netlink->socket, netlink->bytes, sizeof netlink->bytes);
        if (len < 0)
            return errno;
        status = mnl_cb_run2(netlink->bytes, (size_t)len, 0, mnl_socket_get_portid(netlink->socket), hear, user, ends,
                             MUCKLE_COUNT(ends));
    }
    return status == MNL_CB_STOP ? 0 : errno;
}

struct table {
    const struct nlattr **places;
    size_t count;
};

static int place(const struct nlattr *attribute, void *user)
{
    const struct table *table = user;

    if (mnl_attr_get_type(attribute) < table->count)
        table->places[mnl_attr_get_type(attribute)] = attribute;
    return MNL_CB_OK;
}

void muckle_netlink_parse(const struct nlattr **table, size_t count, const struct nlmsghdr *message, size_t header_size)
{
    mnl_attr_parse(message, (unsigned)header_size, place, &(struct table){ table, count });
}

void muckle_netlink_parse_nest(const struct nlattr **table, size_t count, const struct nlattr *nest)
{
    mnl_attr_parse_nested(nest, place, &(struct table){ table, count });
}

bool muckle_netlink_copy(void *value, size_t size, const struct nlattr *attribute)
{
    if (attribute == NULL || mnl_attr_get_payload_len(attribute) != size)
        return false;
    memcpy(value, mnl_attr_get_payload(attribute), size);
    return true;
}

static int hear_family(const struct nlmsghdr *message, void *family)
{
    const struct nlattr *field[CTRL_ATTR_MAX + 1] = { 0 };

    muckle_netlink_parse(field, MUCKLE_COUNT(field), message, sizeof(struct genlmsghdr));
    muckle_netlink_copy(family, sizeof(uint16_t), field[CTRL_ATTR_FAMILY_ID]);
    return MNL_CB_OK;
}

int muckle_netlink_family(struct muckle_netlink *netlink, const char *name, uint16_t *family)
{
    muckle_netlink_begin_generic(netlink, GENL_ID_CTRL, 0, CTRL_CMD_GETFAMILY, 1);
    mnl_attr_put_strz(&netlink->message, CTRL_ATTR_FAMILY_NAME, name);
    return muckle_netlink_ask(netlink, hear_family, family);
}
