/* The signed part of a certificate or CRL, and the alternative key and signature in it (ITU-T X.509 (2019), 9.8). */
#ifndef MUCKLE_PKI_TBS_H
#define MUCKLE_PKI_TBS_H

#include "pki/keys.h"

/* Borrowed from the DER. A field that is absent has no data pointer. */
struct muckle_tbs {
    struct muckle_bytes whole, outer_algorithm, signature; /* the three parts of what holds it */
    struct muckle_bytes head;                              /* the fields before `signature` */
    struct muckle_bytes algorithm;                         /* that field: the usual signature's AlgorithmIdentifier */
    struct muckle_bytes body;                              /* those after it, up to the extensions */
    struct muckle_bytes spki;                              /* a certificate's */
    uint8_t extensions_tag;                                /* 0 without extensions */
    struct muckle_bytes extensions;                        /* the content of their SEQUENCE */
    struct muckle_bytes alt_key, alt_algorithm, alt_signature; /* the values of 2.5.29.72, .73 and .74 */
    struct muckle_bytes alt_signature_extension;               /* all of .74 */
};

/* False for what is not DER, or has one of the three extensions twice. */
MUCKLE_MUST_USE bool muckle_tbs_read(struct muckle_tbs *tbs, struct muckle_bytes der);
/* What the alternative signature covers: the TBS without its `signature` field and without extension .74. */
MUCKLE_MUST_USE muckle_result muckle_tbs_alt_message(struct muckle_buffer *message, const struct muckle_tbs *tbs);
/* The usual signature, if `issuer` is a key of a pure scheme. MUCKLE_ERR_UNTRUSTED if it is wrong. */
MUCKLE_MUST_USE muckle_result muckle_tbs_verify(const struct muckle_tbs *tbs, const struct muckle_public *issuer);
/* MUCKLE_ERR_UNTRUSTED comes with a phrase in `fault`, to follow the name of what was signed. */
MUCKLE_MUST_USE muckle_result muckle_tbs_alt_verify(const struct muckle_tbs *tbs, const struct muckle_public *issuer,
                                                    struct muckle_label *fault);

#endif
