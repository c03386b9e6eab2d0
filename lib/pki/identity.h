/* A chain with the long-term keys of its leaf: a node's own, or a peer's once verified. */
#ifndef MUCKLE_PKI_IDENTITY_H
#define MUCKLE_PKI_IDENTITY_H

#include "pki/chain.h"
#include "pki/keys.h"

/* Once made, an identity does not change, so threads may share it. */
struct muckle_identity {
    atomic_uint holders;
    struct muckle_chain chain;
    struct muckle_keys keys; /* with their secrets, for a node's own */
    int64_t not_after;       /* the earliest expiry in the chain */
};

/*
 * A node's own identity, from the contents of its files. Puts the chain in order, leaves out a root, and checks that
 * the leaf carries `name` and that the keys are the leaf's.
 */
MUCKLE_MUST_USE muckle_result muckle_identity_load(struct muckle_identity **identity, const char *name,
                                                   struct muckle_bytes chain, struct muckle_bytes keys,
                                                   muckle_error *err);
/* An identity with a share of `chain` and no keys yet; NULL without memory. */
struct muckle_identity *muckle_identity_new(const struct muckle_chain *chain);
/* Takes one more share. */
struct muckle_identity *muckle_identity_hold(struct muckle_identity *identity);
/* Gives up one share, and sets the pointer to NULL. */
void muckle_identity_free(struct muckle_identity **identity);
#define MUCKLE_IDENTITY MUCKLE_DEFER(muckle_identity_free) struct muckle_identity

/* Reads a file of certificates into `chain`, in order and without a root. It need not hold a leaf. */
MUCKLE_MUST_USE muckle_result muckle_chain_load(struct muckle_chain *chain, struct muckle_bytes file,
                                                muckle_error *err);

#endif
