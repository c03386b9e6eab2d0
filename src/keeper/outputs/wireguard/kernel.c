/* WireGuard's generic netlink, as linux/wireguard.h describes it. */
#include <errno.h>
#include <linux/genetlink.h>
#include <linux/wireguard.h>

#include "io/netlink.h"
#include "keeper/outputs/wireguard/device.h"

#define PEER_ROOM 256 /* enough for all the attributes of a peer but its allowed IPs, or for one of those */

static size_t address_len(const struct muckle_prefix *prefix)
{
    return prefix->family == AF_INET ? 4 : 16;
}

static int refuse(void)
{
    errno = EMSGSIZE;
    return MNL_CB_ERROR;
}

static int hear_prefix(const struct nlattr *nest, void *device)
{
    const struct nlattr *field[WGALLOWEDIP_A_MAX + 1] = { 0 };
    struct muckle_prefix prefix = { 0 };

    muckle_netlink_parse_nest(field, MUCKLE_COUNT(field), nest);
    bool good = muckle_netlink_copy(&prefix.family, sizeof prefix.family, field[WGALLOWEDIP_A_FAMILY]) &&
                muckle_netlink_copy(prefix.address, address_len(&prefix), field[WGALLOWEDIP_A_IPADDR]) &&
                muckle_netlink_copy(&prefix.bits, sizeof prefix.bits, field[WGALLOWEDIP_A_CIDR_MASK]);
    return good && prefix.bits <= 8 * address_len(&prefix) && muckle_wg_add_prefix(device, &prefix) ? MNL_CB_OK
                                                                                                    : refuse();
}

static int hear_peer(const struct nlattr *nest, void *device)
{
    const struct nlattr *field[WGPEER_A_MAX + 1] = { 0 };
    struct muckle_wg_entry *entry = muckle_wg_last_entry(device);
    uint8_t key[WG_KEY_LEN];
    int64_t time[2]; /* seconds and nanoseconds */
    uint64_t bytes;

    muckle_netlink_parse_nest(field, MUCKLE_COUNT(field), nest);
    /* A peer whose allowed IPs did not fit into one message comes again, with its public key and the rest of them. */
    if (!muckle_netlink_copy(key, sizeof key, field[WGPEER_A_PUBLIC_KEY]) ||
        ((entry == NULL || memcmp(entry->public_key, key, sizeof key) != 0) &&
         (entry = muckle_wg_add_entry(device)) == NULL))
        return refuse();
    memcpy(entry->public_key, key, sizeof key);
    muckle_netlink_copy(entry->preshared_key, WG_KEY_LEN, field[WGPEER_A_PRESHARED_KEY]);
    muckle_netlink_copy(&entry->keepalive, sizeof entry->keepalive, field[WGPEER_A_PERSISTENT_KEEPALIVE_INTERVAL]);
    if (muckle_netlink_copy(time, sizeof time, field[WGPEER_A_LAST_HANDSHAKE_TIME]))
        entry->last_handshake = time[0];
    entry->heard |= muckle_netlink_copy(&bytes, sizeof bytes, field[WGPEER_A_RX_BYTES]) && bytes > 0;
    entry->sent_to |= muckle_netlink_copy(&bytes, sizeof bytes, field[WGPEER_A_TX_BYTES]) && bytes > 0;
    const struct nlattr *endpoint = field[WGPEER_A_ENDPOINT], *prefixes = field[WGPEER_A_ALLOWEDIPS];
    if (endpoint != NULL) {
        entry->endpoint_len = (uint8_t)muckle_min(mnl_attr_get_payload_len(endpoint), sizeof entry->endpoint);
        memcpy(entry->endpoint, mnl_attr_get_payload(endpoint), entry->endpoint_len);
    }
    return prefixes != NULL ? mnl_attr_parse_nested(prefixes, hear_prefix, device) : MNL_CB_OK;
}

static int hear_device(const struct nlmsghdr *message, void *user)
{
    const struct nlattr *field[WGDEVICE_A_MAX + 1] = { 0 };
    struct muckle_wg_device *device = user;

    muckle_netlink_parse(field, MUCKLE_COUNT(field), message, sizeof(struct genlmsghdr));
    muckle_netlink_copy(device->public_key, WG_KEY_LEN, field[WGDEVICE_A_PUBLIC_KEY]);
    muckle_netlink_copy(&device->fwmark, sizeof device->fwmark, field[WGDEVICE_A_FWMARK]);
    const struct nlattr *peers = field[WGDEVICE_A_PEERS];
    return peers != NULL ? mnl_attr_parse_nested(peers, hear_peer, device) : MNL_CB_OK;
}

struct session {
    struct muckle_netlink netlink;
    uint16_t family;
    unsigned index;
    struct nlattr *peers; /* NULL while no change waits in the message */
    int error;            /* the first stays, and no more is sent after it */
};

static void open_session(struct session *s, unsigned index)
{
    s->index = index;
    if ((s->error = muckle_netlink_open(&s->netlink, NETLINK_GENERIC, 0)) == 0)
        s->error = muckle_netlink_family(&s->netlink, WG_GENL_NAME, &s->family);
}

static void begin_message(struct session *s, uint8_t command, uint16_t flags)
{
    muckle_netlink_begin_generic(&s->netlink, s->family, flags, command, WG_GENL_VERSION);
    mnl_attr_put_u32(&s->netlink.message, WGDEVICE_A_IFINDEX, s->index);
}

int muckle_wg_kernel_get(struct muckle_wg_device *device)
{
    struct session s = { 0 };

    open_session(&s, device->index);
    begin_message(&s, WG_CMD_GET_DEVICE, NLM_F_DUMP);
    if (s.error == 0)
        s.error = muckle_netlink_ask(&s.netlink, hear_device, device);
    muckle_netlink_close(&s.netlink); /* which wipes the private key */
    return s.error;
}

static bool is_full(const struct session *s)
{
    return s->netlink.message.nlmsg_len + PEER_ROOM > sizeof s->netlink.bytes;
}

static void flush(struct session *s)
{
    if (s->peers != NULL && s->error == 0) {
        mnl_attr_nest_end(&s->netlink.message, s->peers);
        s->error = muckle_netlink_ask(&s->netlink, NULL, NULL);
    }
    s->peers = NULL;
}

static struct nlattr *begin_peer(struct session *s, const struct muckle_wg_change *change, uint32_t flags)
{
    struct nlmsghdr *message = &s->netlink.message;

    if (is_full(s))
        flush(s);
    if (s->peers == NULL) {
        begin_message(s, WG_CMD_SET_DEVICE, 0);
        s->peers = mnl_attr_nest_start(message, WGDEVICE_A_PEERS);
    }
    struct nlattr *peer = mnl_attr_nest_start(message, 0);
    mnl_attr_put(message, WGPEER_A_PUBLIC_KEY, WG_KEY_LEN, change->public_key);
    mnl_attr_put(message, WGPEER_A_PRESHARED_KEY, WG_KEY_LEN, change->preshared_key);
    mnl_attr_put_u32(message, WGPEER_A_FLAGS, flags);
    return peer;
}

static void put_prefixes(struct session *s, const struct muckle_wg_change *change)
{
    struct nlmsghdr *message = &s->netlink.message;

    for (size_t i = 0; i < change->anew->prefix_count;) {
        struct nlattr *peer = begin_peer(s, change, WGPEER_F_UPDATE_ONLY);
        struct nlattr *list = mnl_attr_nest_start(message, WGPEER_A_ALLOWEDIPS);
        for (; i < change->anew->prefix_count && !is_full(s); i++) {
            const struct muckle_prefix *prefix = &change->prefixes[i];
            struct nlattr *item = mnl_attr_nest_start(message, 0);
            mnl_attr_put_u16(message, WGALLOWEDIP_A_FAMILY, prefix->family);
            mnl_attr_put(message, WGALLOWEDIP_A_IPADDR, address_len(prefix), prefix->address);
            mnl_attr_put_u8(message, WGALLOWEDIP_A_CIDR_MASK, prefix->bits);
            mnl_attr_nest_end(message, item);
        }
        mnl_attr_nest_end(message, list);
        mnl_attr_nest_end(message, peer);
    }
}

static void put_keepalive(struct session *s, const struct muckle_wg_change *change, uint16_t seconds)
{
    struct nlattr *peer = begin_peer(s, change, WGPEER_F_UPDATE_ONLY);

    mnl_attr_put_u16(&s->netlink.message, WGPEER_A_PERSISTENT_KEEPALIVE_INTERVAL, seconds);
    mnl_attr_nest_end(&s->netlink.message, peer);
}

/* It starts a message of its own, so that no crash of ours can come between the removal and the addition. */
static void put_anew(struct session *s, const struct muckle_wg_change *change)
{
    struct nlmsghdr *message = &s->netlink.message;

    flush(s);
    mnl_attr_nest_end(message, begin_peer(s, change, WGPEER_F_REMOVE_ME));
    struct nlattr *peer = begin_peer(s, change, 0);
    if (change->anew->endpoint_len > 0)
        mnl_attr_put(message, WGPEER_A_ENDPOINT, change->anew->endpoint_len, change->anew->endpoint);
    mnl_attr_nest_end(message, peer);
    put_prefixes(s, change);
}

int muckle_wg_kernel_set(unsigned index, const struct muckle_wg_change *changes, size_t count)
{
    struct session s = { 0 };

    open_session(&s, index);
    for (size_t i = 0; i < count; i++) {
        if (changes[i].anew != NULL)
            put_anew(&s, &changes[i]);
        else
            mnl_attr_nest_end(&s.netlink.message, begin_peer(&s, &changes[i], WGPEER_F_UPDATE_ONLY));
        if (changes[i].greets)
            put_keepalive(&s, &changes[i], MUCKLE_WG_GREETING_SECONDS);
        if (changes[i].greets || changes[i].anew != NULL)
            put_keepalive(&s, &changes[i], changes[i].keepalive);
    }
    flush(&s);
    muckle_netlink_close(&s.netlink);
    return s.error;
}
