/* Changes one table of nftables, and notices when another program has. Every call but the first may block. */
#ifndef MUCKLE_KEEPER_FENCE_NFTABLES_H
#define MUCKLE_KEEPER_FENCE_NFTABLES_H

#include "io/netlink.h"

/* Starts as { 0 }. */
struct muckle_nftables {
    struct nft_ctx *context;
    struct muckle_netlink questions, notices;
};

/* Gives a descriptor for the caller to close. It is readable after each change to any table. */
MUCKLE_MUST_USE muckle_result muckle_nftables_open(struct muckle_nftables *nft, int *notices, muckle_error *err);
void muckle_nftables_close(struct muckle_nftables *nft);
/* Whether another program may have changed the table since the last call of this or the next. */
bool muckle_nftables_disturbed(struct muckle_nftables *nft, const char *table);
/* One transaction. libnftables has global state, so only one thread of the process may be in this at a time. */
MUCKLE_MUST_USE muckle_result muckle_nftables_run(struct muckle_nftables *nft, const char *table, const char *commands,
                                                  bool *disturbed, muckle_error *err);

#endif
