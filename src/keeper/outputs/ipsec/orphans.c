#include "keeper/outputs/ipsec/orphans.h"

#include <errno.h>
#include <netinet/in.h>

#include <linux/xfrm.h>

#include "io/netlink.h"

#define DUMP_TRIES 3

/* What a policy asks of an SA. */
struct demand {
    struct xfrm_user_tmpl template;
    uint32_t if_id;
    bool is_open;
};

struct orphan {
    struct xfrm_usersa_id id;
    struct xfrm_mark mark;
};

struct search {
    const struct muckle_buffer *flows;
    const struct muckle_selector *gateway;
    struct muckle_bytes known;
    struct muckle_buffer demands, *found;
};

static bool is_known(struct muckle_bytes known, uint32_t spi)
{
    for (size_t at = 0; at + sizeof spi <= known.len; at += sizeof spi)
        if (memcmp(known.data + at, &spi, sizeof spi) == 0)
            return true;
    return false;
}

/* False if the message is too short for its header. */
static bool parse(void *header, size_t size, const struct nlattr *table[XFRMA_MAX + 1], const struct nlmsghdr *message)
{
    if (mnl_nlmsg_get_payload_len(message) < size)
        return false;
    memcpy(header, mnl_nlmsg_get_payload(message), size);
    muckle_netlink_parse(table, XFRMA_MAX + 1, message, size);
    return true;
}

static void put_demands(struct search *s, const struct nlattr *const *table, bool is_open)
{
    struct demand demand = { .is_open = is_open };
    const uint8_t *templates = mnl_attr_get_payload(table[XFRMA_TMPL]);

    muckle_netlink_copy(&demand.if_id, sizeof demand.if_id, table[XFRMA_IF_ID]);
    for (size_t i = 0; i < mnl_attr_get_payload_len(table[XFRMA_TMPL]) / sizeof demand.template; i++) {
        memcpy(&demand.template, templates + i * sizeof demand.template, sizeof demand.template);
        muckle_put(&s->demands, muckle_bytes_at(&demand, sizeof demand));
    }
}

static int hear_policy(const struct nlmsghdr *message, void *user)
{
    const struct nlattr *table[XFRMA_MAX + 1] = { 0 };
    struct xfrm_userpolicy_info policy;
    const struct muckle_flow *flow;
    struct search *s = user;

    if (!parse(&policy, sizeof policy, table, message) || table[XFRMA_TMPL] == NULL)
        return MNL_CB_OK;
    const struct xfrm_selector *sel = &policy.sel;
    struct muckle_selector from = muckle_selector_of_prefix(sel->family, &sel->saddr, sel->prefixlen_s);
    struct muckle_selector to = muckle_selector_of_prefix(sel->family, &sel->daddr, sel->prefixlen_d);
    bool out = policy.dir == XFRM_POLICY_OUT;
    MUCKLE_EACH_FLOW (flow, s->flows)
        if (muckle_selector_covers(&flow->local, out ? &from : &to) &&
            muckle_selector_covers(&flow->remote, out ? &to : &from))
            put_demands(s, table, muckle_selector_is_open(&flow->remote));
    return MNL_CB_OK;
}

static bool is_at(const struct xfrm_usersa_info *sa, int family, const void *address)
{
    size_t len = family == AF_INET ? 4 : 16;

    return sa->family == family && (memcmp(&sa->saddr, address, len) == 0 || memcmp(&sa->id.daddr, address, len) == 0);
}

/* Either direction will do, since a trap policy may be all that is left, and it is outbound only. */
static bool meets(const struct search *s, const struct xfrm_usersa_info *sa, uint32_t if_id, const struct demand *d)
{
    const struct xfrm_user_tmpl *t = &d->template;

    return sa->reqid == t->reqid && sa->id.proto == t->id.proto && sa->mode == t->mode && if_id == d->if_id &&
           (t->mode != XFRM_MODE_TUNNEL || (is_at(sa, t->family, &t->saddr) && is_at(sa, t->family, &t->id.daddr))) &&
           (!d->is_open || is_at(sa, s->gateway->family, s->gateway->first));
}

static int hear_sa(const struct nlmsghdr *message, void *user)
{
    const struct nlattr *table[XFRMA_MAX + 1] = { 0 };
    struct xfrm_usersa_info sa;
    struct search *s = user;
    struct demand demand;
    uint32_t if_id = 0;

    /* One without a key only reserves an SPI. */
    if (!parse(&sa, sizeof sa, table, message) || is_known(s->known, sa.id.spi) ||
        (table[XFRMA_ALG_AEAD] == NULL && table[XFRMA_ALG_CRYPT] == NULL && table[XFRMA_ALG_AUTH] == NULL))
        return MNL_CB_OK;
    struct orphan orphan = { .id = { sa.id.daddr, sa.id.spi, sa.family, sa.id.proto } };
    muckle_netlink_copy(&orphan.mark, sizeof orphan.mark, table[XFRMA_MARK]);
    muckle_netlink_copy(&if_id, sizeof if_id, table[XFRMA_IF_ID]);
    for (size_t at = 0; at + sizeof demand <= s->demands.len; at += sizeof demand) {
        memcpy(&demand, s->demands.data + at, sizeof demand);
        if (meets(s, &sa, if_id, &demand)) {
            muckle_put(s->found, muckle_bytes_at(&orphan, sizeof orphan));
            break;
        }
    }
    return MNL_CB_OK;
}

static int dump(struct search *s, uint16_t type, mnl_cb_t hear)
{
    int cause = EINTR;

    for (unsigned tries = 0; cause == EINTR && tries < DUMP_TRIES; tries++) {
        MUCKLE_NETLINK netlink = { 0 };
        if ((cause = muckle_netlink_open(&netlink, NETLINK_XFRM, 0)) != 0)
            break;
        muckle_netlink_begin(&netlink, type, NLM_F_DUMP, 0);
        cause = muckle_netlink_ask(&netlink, hear, s);
    }
    return cause == 0 && (s->demands.failed || s->found->failed) ? ENOMEM : cause;
}

int muckle_orphans_find(struct muckle_buffer *found, const struct muckle_buffer *flows,
                        const struct muckle_selector *gateway, struct muckle_bytes known)
{
    struct search s = { .flows = flows, .gateway = gateway, .known = known, .found = found };
    int cause = flows->len > 0 ? dump(&s, XFRM_MSG_GETPOLICY, hear_policy) : 0;

    if (cause == 0 && s.demands.len > 0)
        cause = dump(&s, XFRM_MSG_GETSA, hear_sa);
    muckle_buffer_free(&s.demands);
    return cause == EPROTONOSUPPORT ? 0 : cause; /* a kernel without XFRM has no SAs */
}

static int delete_one(const struct orphan *orphan)
{
    MUCKLE_NETLINK netlink = { 0 };
    int cause = muckle_netlink_open(&netlink, NETLINK_XFRM, 0);

    if (cause != 0)
        return cause;
    memcpy(muckle_netlink_begin(&netlink, XFRM_MSG_DELSA, 0, sizeof orphan->id), &orphan->id, sizeof orphan->id);
    if (orphan->mark.m != 0)
        mnl_attr_put(&netlink.message, XFRMA_MARK, sizeof orphan->mark, &orphan->mark);
    return muckle_netlink_ask(&netlink, NULL, NULL);
}

int muckle_orphans_delete(size_t *count, const struct muckle_buffer *found, struct muckle_bytes known)
{
    struct orphan orphan;

    for (size_t at = 0; at + sizeof orphan <= found->len; at += sizeof orphan) {
        memcpy(&orphan, found->data + at, sizeof orphan);
        int cause = is_known(known, orphan.id.spi) ? ESRCH : delete_one(&orphan);
        if (cause != 0 && cause != ESRCH)
            return cause;
        *count += cause == 0;
    }
    return 0;
}
