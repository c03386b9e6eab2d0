/* MACsec's generic netlink, as linux/if_macsec.h describes it, and the two settings that go over rtnetlink. */
#include <arpa/inet.h>
#include <errno.h>
#include <linux/genetlink.h>
#include <linux/rtnetlink.h>

#include "io/netlink.h"
#include "keeper/outputs/macsec/device.h"

#define DUMP_TRIES 4 /* a dump is void if any MACsec interface comes or goes meanwhile */
#define SSCI 1       /* tells apart the senders under one XPN key, and each of our keys has one sender */

static const struct {
    uint8_t add, update, remove;
} commands[] = {
    [MUCKLE_MACSEC_OUT] = { MACSEC_CMD_ADD_TXSA, MACSEC_CMD_UPD_TXSA, MACSEC_CMD_DEL_TXSA },
    [MUCKLE_MACSEC_IN] = { MACSEC_CMD_ADD_RXSA, MACSEC_CMD_UPD_RXSA, MACSEC_CMD_DEL_RXSA },
};

static uint8_t byte_of(const struct nlattr *attribute)
{
    uint8_t value = 0;

    muckle_netlink_copy(&value, sizeof value, attribute);
    return value;
}

static int hear_association(const struct nlattr *nest, void *associations)
{
    const struct nlattr *field[MACSEC_SA_ATTR_MAX + 1] = { 0 };
    uint32_t short_number = 0;

    muckle_netlink_parse_nest(field, MUCKLE_COUNT(field), nest);
    struct muckle_macsec_association *found =
        (struct muckle_macsec_association *)associations + byte_of(field[MACSEC_SA_ATTR_AN]) % MUCKLE_MACSEC_NUMBERS;
    found->present = true;
    found->active = byte_of(field[MACSEC_SA_ATTR_ACTIVE]);
    muckle_netlink_copy(found->key_id, sizeof found->key_id, field[MACSEC_SA_ATTR_KEYID]);
    muckle_netlink_copy(&short_number, sizeof short_number, field[MACSEC_SA_ATTR_PN]);
    found->next_packet = short_number;
    muckle_netlink_copy(&found->next_packet, sizeof found->next_packet, field[MACSEC_SA_ATTR_PN]);
    return MNL_CB_OK;
}

static void hear_list(const struct nlattr *list, mnl_attr_cb_t hear, void *user)
{
    if (list != NULL)
        mnl_attr_parse_nested(list, hear, user);
}

static int hear_channel(const struct nlattr *nest, void *user)
{
    const struct nlattr *field[MACSEC_RXSC_ATTR_MAX + 1] = { 0 };
    struct muckle_macsec_device *device = user;

    if (device->channel_count++ > 0)
        return MNL_CB_OK;
    muckle_netlink_parse_nest(field, MUCKLE_COUNT(field), nest);
    muckle_netlink_copy(device->peer_sci, sizeof device->peer_sci, field[MACSEC_RXSC_ATTR_SCI]);
    device->channel_active = byte_of(field[MACSEC_RXSC_ATTR_ACTIVE]);
    hear_list(field[MACSEC_RXSC_ATTR_SA_LIST], hear_association, device->associations[MUCKLE_MACSEC_IN]);
    return MNL_CB_OK;
}

struct search {
    struct muckle_macsec_device *device;
    unsigned index;
};

static int hear_device(const struct nlmsghdr *message, void *user)
{
    const struct nlattr *field[MACSEC_ATTR_MAX + 1] = { 0 }, *setting[MACSEC_SECY_ATTR_MAX + 1] = { 0 };
    const struct search *search = user;
    struct muckle_macsec_device *device = search->device;
    uint32_t index = 0;

    muckle_netlink_parse(field, MUCKLE_COUNT(field), message, sizeof(struct genlmsghdr));
    muckle_netlink_copy(&index, sizeof index, field[MACSEC_ATTR_IFINDEX]);
    if (index != search->index || field[MACSEC_ATTR_SECY] == NULL)
        return MNL_CB_OK;
    muckle_netlink_parse_nest(setting, MUCKLE_COUNT(setting), field[MACSEC_ATTR_SECY]);
    *device = (struct muckle_macsec_device){
        .index = index,
        .icv_len = byte_of(setting[MACSEC_SECY_ATTR_ICV_LEN]),
        .validation = byte_of(setting[MACSEC_SECY_ATTR_VALIDATE]),
        .protects = byte_of(setting[MACSEC_SECY_ATTR_PROTECT]),
        .encrypts = byte_of(setting[MACSEC_SECY_ATTR_ENCRYPT]),
        .sends_sci = byte_of(setting[MACSEC_SECY_ATTR_INC_SCI]),
        .checks_replay = byte_of(setting[MACSEC_SECY_ATTR_REPLAY]),
        .sending = byte_of(setting[MACSEC_SECY_ATTR_ENCODING_SA]) % MUCKLE_MACSEC_NUMBERS,
    };
    muckle_netlink_copy(device->sci, sizeof device->sci, setting[MACSEC_SECY_ATTR_SCI]);
    muckle_netlink_copy(&device->suite, sizeof device->suite, setting[MACSEC_SECY_ATTR_CIPHER_SUITE]);
    hear_list(field[MACSEC_ATTR_TXSA_LIST], hear_association, device->associations[MUCKLE_MACSEC_OUT]);
    hear_list(field[MACSEC_ATTR_RXSC_LIST], hear_channel, device);
    return MNL_CB_OK;
}

static int begin(struct muckle_netlink *netlink, uint8_t command, uint16_t flags)
{
    uint16_t family = 0;
    int error = muckle_netlink_open(netlink, NETLINK_GENERIC, 0);

    if (error == 0)
        error = muckle_netlink_family(netlink, MACSEC_GENL_NAME, &family);
    muckle_netlink_begin_generic(netlink, family, flags, command, MACSEC_GENL_VERSION);
    return error == ENOENT ? ENODEV : error;
}

int muckle_macsec_get(struct muckle_macsec_device *device, unsigned index)
{
    int error = EINTR;

    for (unsigned tries = 0; error == EINTR && tries < DUMP_TRIES; tries++) {
        MUCKLE_NETLINK netlink = { 0 };
        *device = (struct muckle_macsec_device){ 0 };
        if ((error = begin(&netlink, MACSEC_CMD_GET_TXSC, NLM_F_DUMP)) == 0)
            error = muckle_netlink_ask(&netlink, hear_device, &(struct search){ device, index });
    }
    return error == 0 && device->index == 0 ? ENODEV : error;
}

static void put_place(struct nlmsghdr *message, const struct muckle_macsec_device *device, enum muckle_macsec_way way)
{
    mnl_attr_put_u32(message, MACSEC_ATTR_IFINDEX, device->index);
    if (way == MUCKLE_MACSEC_OUT)
        return;
    struct nlattr *channel = mnl_attr_nest_start(message, MACSEC_ATTR_RXSC_CONFIG);
    mnl_attr_put(message, MACSEC_RXSC_ATTR_SCI, sizeof device->peer_sci, device->peer_sci);
    mnl_attr_nest_end(message, channel);
}

static int change_channel(const struct muckle_macsec_device *device, uint8_t command)
{
    MUCKLE_NETLINK netlink = { 0 };
    int error = begin(&netlink, command, 0);

    put_place(&netlink.message, device, MUCKLE_MACSEC_IN);
    return error != 0 ? error : muckle_netlink_ask(&netlink, NULL, NULL);
}

int muckle_macsec_add_channel(const struct muckle_macsec_device *device)
{
    return change_channel(device, MACSEC_CMD_ADD_RXSC);
}

int muckle_macsec_remove_channel(const struct muckle_macsec_device *device)
{
    return change_channel(device, MACSEC_CMD_DEL_RXSC);
}

static void put_key(struct nlmsghdr *message, uint64_t suite, const struct muckle_macsec_key *key)
{
    mnl_attr_put(message, MACSEC_SA_ATTR_KEY, sizeof key->bytes, key->bytes);
    mnl_attr_put(message, MACSEC_SA_ATTR_KEYID, sizeof key->id, key->id);
    if (suite != MACSEC_CIPHER_ID_GCM_AES_XPN_256) {
        mnl_attr_put_u32(message, MACSEC_SA_ATTR_PN, 1);
        return;
    }
    mnl_attr_put_u64(message, MACSEC_SA_ATTR_PN, 1);
    mnl_attr_put_u32(message, MACSEC_SA_ATTR_SSCI, htonl(SSCI));
    mnl_attr_put(message, MACSEC_SA_ATTR_SALT, sizeof key->salt, key->salt);
}

/* An association is active if it comes with a key. */
static int change(const struct muckle_macsec_device *device, enum muckle_macsec_way way, uint8_t command,
                  uint8_t number, const struct muckle_macsec_key *key)
{
    MUCKLE_NETLINK netlink = { 0 };
    struct nlmsghdr *message = &netlink.message;
    int error = begin(&netlink, command, 0);

    put_place(message, device, way);
    struct nlattr *association = mnl_attr_nest_start(message, MACSEC_ATTR_SA_CONFIG);
    mnl_attr_put_u8(message, MACSEC_SA_ATTR_AN, number);
    mnl_attr_put_u8(message, MACSEC_SA_ATTR_ACTIVE, key != NULL);
    if (key != NULL)
        put_key(message, device->suite, key);
    mnl_attr_nest_end(message, association);
    return error != 0 ? error : muckle_netlink_ask(&netlink, NULL, NULL);
}

int muckle_macsec_add(const struct muckle_macsec_device *device, enum muckle_macsec_way way,
                      const struct muckle_macsec_key *key)
{
    return change(device, way, commands[way].add, key->number, key);
}

int muckle_macsec_remove(const struct muckle_macsec_device *device, enum muckle_macsec_way way, uint8_t number)
{
    /* The kernel removes no association that is active. */
    int error = change(device, way, commands[way].update, number, NULL);

    return error != 0 ? error : change(device, way, commands[way].remove, number, NULL);
}

/* `window` may be NULL. */
static int set_link(unsigned index, uint16_t setting, uint8_t value, const uint32_t *window)
{
    MUCKLE_NETLINK netlink = { 0 };
    struct nlmsghdr *message = &netlink.message;
    int error = muckle_netlink_open(&netlink, NETLINK_ROUTE, 0);
    struct ifinfomsg *link = muckle_netlink_begin(&netlink, RTM_NEWLINK, 0, sizeof *link);

    link->ifi_index = (int)index;
    struct nlattr *info = mnl_attr_nest_start(message, IFLA_LINKINFO);
    mnl_attr_put_strz(message, IFLA_INFO_KIND, "macsec");
    struct nlattr *data = mnl_attr_nest_start(message, IFLA_INFO_DATA);
    mnl_attr_put_u8(message, setting, value);
    if (window != NULL)
        mnl_attr_put_u32(message, IFLA_MACSEC_WINDOW, *window);
    mnl_attr_nest_end(message, data);
    mnl_attr_nest_end(message, info);
    return error != 0 ? error : muckle_netlink_ask(&netlink, NULL, NULL);
}

int muckle_macsec_send_under(const struct muckle_macsec_device *device, uint8_t number)
{
    return set_link(device->index, IFLA_MACSEC_ENCODING_SA, number, NULL);
}

int muckle_macsec_check_replay(const struct muckle_macsec_device *device, uint32_t window)
{
    return set_link(device->index, IFLA_MACSEC_REPLAY_PROTECT, true, &window);
}
