/* ML-DSA and Ed25519 behind one interface. */
#ifndef MUCKLE_CRYPTO_SIGNATURE_H
#define MUCKLE_CRYPTO_SIGNATURE_H

#include <openssl/types.h>

#include "crypto/buffer.h"

struct muckle_sig {
    const char *name;
    const char *oid;
    bool classical;
    size_t pk_len, sig_len;
};

/* Once made, a key does not change, so threads may share it. */
struct muckle_sig_key {
    const struct muckle_sig *sig;
    EVP_PKEY *pkey;
};

/* Each gives NULL if there is none. Names match in any letter case. */
const struct muckle_sig *muckle_sig_at(size_t index);
const struct muckle_sig *muckle_sig_by_name(struct muckle_bytes name);

/* Appends sig_len bytes. Both schemes are used pure, with an empty context. */
MUCKLE_MUST_USE muckle_result muckle_sign(const struct muckle_sig_key *key, struct muckle_bytes message,
                                          struct muckle_buffer *signature);
/* MUCKLE_ERR_AUTH for a signature that is wrong. */
MUCKLE_MUST_USE muckle_result muckle_verify(const struct muckle_sig_key *key, struct muckle_bytes message,
                                            struct muckle_bytes signature);

#endif
