/* Our use of libcrypto as a whole: start-up, algorithms fetched once, randomness and locks. */
#ifndef MUCKLE_CRYPTO_LIBRARY_H
#define MUCKLE_CRYPTO_LIBRARY_H

#include <openssl/crypto.h>
#include <openssl/types.h>

#include "base/bytes.h"
#include "base/error.h"

/* A fetch costs more than a short hash, so these are fetched once and kept. */
struct muckle_algorithms {
    EVP_MD *sha384;
    uint8_t empty_hash[48];
    EVP_MAC_CTX *hmac; /* set to SHA-384, to be copied */
    EVP_CIPHER *aes_gcm, *chacha_poly;
};

/* Refuses by name an OpenSSL that is too old: the loader takes any with the symbols that we call. */
MUCKLE_MUST_USE muckle_result muckle_openssl_check(muckle_error *err);

/* Starts libcrypto on first use; call it before any other OpenSSL function. NULL if an algorithm is missing. */
const struct muckle_algorithms *muckle_algorithms(void);

/*
 * Call before starting a thread. OpenSSL enters each kind of algorithm in a table of names at first use, and guards the
 * table with atomics that ThreadSanitizer cannot see. After this, threads only read it.
 */
void muckle_openssl_preload(void);

/* Turns an OpenSSL status into ours, and leaves nothing in the thread's error queue. */
MUCKLE_MUST_USE muckle_result muckle_openssl(int status);
/* The same for a call that judges the peer's bytes: its failure is `refusal`, unless memory ran out. */
MUCKLE_MUST_USE muckle_result muckle_openssl_verdict(int status, muckle_result refusal);

/*
 * OpenSSL 3.5's ML-DSA carries on when one of its allocations fails, and hashes stale memory in place of w1: it can
 * then make a wrong signature, or accept one. Its ML-KEM then decapsulates to the rejection secret. The only trace is
 * in the error queue. So every call that may sign, verify or decapsulate goes through this, which gives
 * MUCKLE_ERR_MEMORY for such a trace, and else `otherwise` unless `worked`.
 */
#define MUCKLE_WATCHED(worked, otherwise) (muckle_watch() ? muckle_watch_end((worked), (otherwise)) : MUCKLE_ERR_MEMORY)
bool muckle_watch(void);
MUCKLE_MUST_USE muckle_result muckle_watch_end(bool worked, muckle_result otherwise);

MUCKLE_MUST_USE muckle_result muckle_random(uint8_t *out, size_t len);
/* In constant time for equal lengths. */
bool muckle_equal(struct muckle_bytes a, struct muckle_bytes b);
/* In constant time. To HMAC, a key of zeros is the empty key. */
bool muckle_all_zero(struct muckle_bytes secret);

/* OpenSSL leaves pieces of keys on the stack. This zeroes the 32 KiB below the caller's frame, where its own were. */
void muckle_wipe_openssl_stack(void);
/* The same for 8 KiB, which is enough after hashes and AEADs alone. */
void muckle_wipe_symmetric_stack(void);

/* Holds the lock until the scope ends. */
#define MUCKLE_LOCKED(lock) MUCKLE_DEFER(muckle_unlock) __attribute__((unused)) CRYPTO_RWLOCK *held = muckle_lock(lock)
CRYPTO_RWLOCK *muckle_lock(CRYPTO_RWLOCK *lock);
void muckle_unlock(CRYPTO_RWLOCK **lock);

#endif
