/* A certificate, as a peer sends it and as a file holds it. */
#include <stdlib.h>

#include <openssl/err.h>

#include "pki/der.h"
#include "pki/names.h"
#include "pki/trust.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static muckle_result check_own_signatures(const struct muckle_x509 *ca, muckle_error *err)
{
    struct muckle_label fault = { "" };

    if (ca->tbs.alt_key.data != NULL &&
        muckle_tbs_alt_verify(&ca->tbs, &ca->keys[MUCKLE_POST_QUANTUM], &fault) == MUCKLE_ERR_UNTRUSTED &&
        fault.text[0] == '\0')
        abort();
    return muckle_x509_check_signatures(ca, ca, err);
}

/* A changed certificate fails at its first signature, so what lies behind that check is called directly. */
static muckle_result check_parts(struct muckle_bytes der, muckle_error *err)
{
    MUCKLE_X509 cert = { 0 };
    MUCKLE_BUFFER names = { 0 }, message = { 0 };
    MUCKLE_KEYS keys = { 0 };

    MUCKLE_TRY(muckle_x509_read(&cert, der, err));
    MUCKLE_TRY(muckle_tbs_alt_message(&message, &cert.tbs));
    struct muckle_reader r = muckle_reader_of(muckle_buffer_bytes(&message));
    muckle_der_enter(&r);
    if (!muckle_read_all(&r) || message.len + cert.tbs.alt_signature_extension.len >= der.len)
        abort();
    if (muckle_x509_check_ca(&cert, err) == MUCKLE_OK)
        return check_own_signatures(&cert, err);
    MUCKLE_TRY(muckle_x509_check_leaf(&cert, err));
    MUCKLE_TRY(muckle_keys_import(&keys, &cert.keys[MUCKLE_POST_QUANTUM]));
    MUCKLE_TRY(muckle_keys_import(&keys, &cert.keys[MUCKLE_CLASSICAL]));
    MUCKLE_TRY(muckle_names_read(&names, NULL, &cert, err));
    MUCKLE_TRY(muckle_names_check(&names, "alice", err));
    return muckle_x509_check_dates(&cert, 0, err);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct muckle_bytes input = muckle_bytes_at(data, size);
    MUCKLE_TRUST *trust = NULL;
    MUCKLE_CHAIN chain = { 0 };
    MUCKLE_IDENTITY *peer = NULL;
    muckle_error err = { 0 };

    if (muckle_trust_new(&trust) != MUCKLE_OK)
        abort();
    if (MUCKLE_WITH_OPENSSL(&err, check_parts(input, &err)) != MUCKLE_OK && err.text[0] == '\0')
        abort();
    if (muckle_trust_add_roots(trust, input, &err) != MUCKLE_OK && muckle_trust_has_roots(trust))
        abort();
    /* Nothing was valid in 1970. */
    if ((muckle_chain_load(&chain, input, &err) == MUCKLE_OK || muckle_chain_add_der(&chain, input) == MUCKLE_OK) &&
        muckle_trust_verify(trust, &chain, NULL, 0, &peer, &err) == MUCKLE_OK)
        abort();
    if (ERR_peek_error() != 0)
        abort();
    return 0;
}
