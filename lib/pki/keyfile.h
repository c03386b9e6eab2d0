/* Key files (PKCS#8) and public files (SubjectPublicKeyInfo). Every function appends PEM to `out`. */
#ifndef MUCKLE_PKI_KEYFILE_H
#define MUCKLE_PKI_KEYFILE_H

#include "pki/keys.h"
#include "pki/pem.h"

#define MUCKLE_KEYS_MAX 16 /* private keys in one file */

/*
 * `algorithm` names a post-quantum KEM or ML-DSA. Hybrid adds X25519 to the first and Ed25519 to the second, unless
 * another partner is named, as in "ML-KEM-1024+P-384".
 */
MUCKLE_MUST_USE muckle_result muckle_key_file_make(struct muckle_buffer *out, const char *algorithm, bool hybrid,
                                                   muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_public_file_make(struct muckle_buffer *out, struct muckle_bytes key_file,
                                                      muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_key_file_encrypt(struct muckle_buffer *out, struct muckle_bytes key_file,
                                                      struct muckle_bytes passphrase, muckle_error *err);

/* The rest runs inside MUCKLE_WITH_OPENSSL. `keys` starts as { 0 }, and is the caller's to free in any case. */

/* Reads one PKCS#8 key into its half. A key of an unknown algorithm leaves `keys` empty; `type` has its ID. */
MUCKLE_MUST_USE muckle_result muckle_private_read(struct muckle_keys *keys, struct muckle_key_type *type,
                                                  struct muckle_bytes der, muckle_error *err);
/*
 * Picks a certificate's keys from the file. With `wanted` NULL, the file must hold just one set of keys, and X25519 or
 * Ed25519 wins over other classical keys.
 */
MUCKLE_MUST_USE muckle_result muckle_key_file_read(struct muckle_keys *keys, struct muckle_bytes file,
                                                   const struct muckle_public *wanted, muckle_error *err);
/* Takes public keys or requests, or else a chain, of which it gives the leaf's keys. */
MUCKLE_MUST_USE muckle_result muckle_public_file_read(struct muckle_keys *keys, struct muckle_bytes file,
                                                      muckle_error *err);

/* Moves the key in `one` over, unless it is there already, or `wanted` is given and lacks it. */
MUCKLE_MUST_USE muckle_result muckle_keys_gather(struct muckle_keys *keys, struct muckle_keys *one,
                                                 const struct muckle_public *wanted, muckle_error *err);
/* Checks that what was gathered is one node's set, and gives a P-384 key the sort of its partner. */
MUCKLE_MUST_USE muckle_result muckle_keys_settle(struct muckle_keys *keys, muckle_error *err);

#endif
