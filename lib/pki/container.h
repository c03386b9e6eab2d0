/* What holds other objects: PKCS#7, PKCS#12, encrypted PKCS#8, and EC keys in the form of SEC 1. */
#ifndef MUCKLE_PKI_CONTAINER_H
#define MUCKLE_PKI_CONTAINER_H

#include "pki/pem.h"

#define MUCKLE_KDF_ROUNDS_MAX 10000000 /* to open all of one file */

struct muckle_opener {
    struct muckle_objects *objects; /* what is found goes here */
    struct muckle_bytes passphrase; /* if empty, what needs one is added as it is */
    uint64_t rounds;                /* spent so far */
    muckle_result code;             /* for damage */
    muckle_error *err;
};

/* Adds what the object holds, or the object itself if it is no container. */
MUCKLE_MUST_USE muckle_result muckle_container_open(struct muckle_opener *opener, enum muckle_kind kind,
                                                    struct muckle_bytes der);

#endif
