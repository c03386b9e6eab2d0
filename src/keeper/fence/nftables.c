#include "keeper/fence/nftables.h"

#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/netfilter/nf_tables.h>
#include <linux/netfilter/nfnetlink.h>
#include <nftables/libnftables.h>

#include "base/bytes.h"

/* What the kernel has told of one table. */
struct news {
    const char *table;
    bool written, by_two, lost;
    uint32_t writer;
};

static int hear_generation(const struct nlmsghdr *message, void *user)
{
    const struct nlattr *field[NFTA_GEN_ID + 1] = { 0 };
    uint32_t *generation = user;

    muckle_netlink_parse(field, MUCKLE_COUNT(field), message, sizeof(struct nfgenmsg));
    if (muckle_netlink_copy(generation, sizeof *generation, field[NFTA_GEN_ID]))
        *generation = ntohl(*generation);
    return MNL_CB_OK;
}

/* It counts the transactions of all programs. */
static int ask_generation(struct muckle_nftables *nft, uint32_t *generation)
{
    muckle_netlink_begin(&nft->questions, NFNL_SUBSYS_NFTABLES << 8 | NFT_MSG_GETGEN, 0, sizeof(struct nfgenmsg));
    return muckle_netlink_ask(&nft->questions, hear_generation, generation);
}

static muckle_result explain(int code, muckle_error *err)
{
    if (code == 0)
        return MUCKLE_OK;
    if (code == EPERM)
        return muckle_fail(err, MUCKLE_ERR_REFUSED, "nftables needs the capability CAP_NET_ADMIN");
    if (code == EPROTONOSUPPORT || code == EAFNOSUPPORT || code == EINVAL || code == EOPNOTSUPP)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "this kernel has no nftables (%s)", strerror(code));
    return muckle_fail(err, MUCKLE_ERR_IO, "cannot reach nftables: %s", strerror(code));
}

muckle_result muckle_nftables_open(struct muckle_nftables *nft, int *notices, muckle_error *err)
{
    uint32_t generation;

    /* These come first, since libnftables ends the process if it gets no socket. */
    MUCKLE_TRY(explain(muckle_netlink_open(&nft->questions, NETLINK_NETFILTER, 0), err));
    MUCKLE_TRY(explain(ask_generation(nft, &generation), err));
    MUCKLE_TRY(explain(muckle_netlink_open(&nft->notices, NETLINK_NETFILTER, 1U << (NFNLGRP_NFTABLES - 1)), err));
    *notices = fcntl(mnl_socket_get_fd(nft->notices.socket), F_DUPFD_CLOEXEC, 0);
    return explain(*notices < 0 ? errno : 0, err);
}

void muckle_nftables_close(struct muckle_nftables *nft)
{
    if (nft->context != NULL)
        nft_ctx_free(nft->context);
    nft->context = NULL;
    muckle_netlink_close(&nft->questions);
    muckle_netlink_close(&nft->notices);
}

/* Every notice but that of a new generation names its table in the same attribute. */
static int hear_notice(const struct nlmsghdr *message, void *user)
{
    const struct nlattr *field[NFTA_TABLE_NAME + 1] = { 0 };
    struct news *news = user;

    muckle_netlink_parse(field, MUCKLE_COUNT(field), message, sizeof(struct nfgenmsg));
    const struct nlattr *name = field[NFTA_TABLE_NAME];
    if (NFNL_MSG_TYPE(message->nlmsg_type) == NFT_MSG_NEWGEN || name == NULL ||
        mnl_attr_validate(name, MNL_TYPE_NUL_STRING) != 0 || strcmp(mnl_attr_get_str(name), news->table) != 0)
        return MNL_CB_OK;
    news->by_two |= news->written && news->writer != message->nlmsg_pid;
    news->written = true;
    news->writer = message->nlmsg_pid;
    return MNL_CB_OK;
}

static struct news hear(struct muckle_nftables *nft, const char *table)
{
    struct muckle_netlink *in = &nft->notices;
    struct news news = { .table = table };
    ssize_t len;

    while ((len = mnl_socket_recvfrom(in->socket, in->bytes, sizeof in->bytes)) >= 0 || errno == ENOBUFS)
        news.lost |= len < 0 || mnl_cb_run(in->bytes, (size_t)len, 0, 0, hear_notice, &news) != MNL_CB_OK;
    news.lost |= errno != EAGAIN;
    return news;
}

bool muckle_nftables_disturbed(struct muckle_nftables *nft, const char *table)
{
    struct news news = hear(nft, table);

    return news.written || news.lost;
}

static muckle_result run(struct muckle_nftables *nft, const char *commands, muckle_error *err)
{
    if (nft->context == NULL &&
        ((nft->context = nft_ctx_new(NFT_CTX_DEFAULT)) == NULL || nft_ctx_buffer_error(nft->context) != 0))
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    if (nft_run_cmd_from_buffer(nft->context, commands) == 0)
        return MUCKLE_OK;
    const char *said = nft_ctx_get_error_buffer(nft->context);
    return muckle_fail(err, MUCKLE_ERR_IO, "nftables says: %.*s", (int)muckle_min(strcspn(said, "\n"), 160), said);
}

/* Our own transaction is told of too, and a large one overflows the socket. */
muckle_result muckle_nftables_run(struct muckle_nftables *nft, const char *table, const char *commands, bool *disturbed,
                                  muckle_error *err)
{
    uint32_t before = 0, after = 0;

    MUCKLE_TRY(explain(ask_generation(nft, &before), err));
    *disturbed = muckle_nftables_disturbed(nft, table);
    MUCKLE_TRY(run(nft, commands, err));
    struct news news = hear(nft, table);
    MUCKLE_TRY(explain(ask_generation(nft, &after), err));
    *disturbed |= news.by_two || (news.lost && after != before + 1);
    return MUCKLE_OK;
}
