/* A file of CRLs. */
#include <stdlib.h>

#include <openssl/err.h>

#include "pki/crl.h"
#include "pki/trust.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* No input is signed by this key. */
static const struct muckle_sig_key *stranger(void)
{
    static const uint8_t seed[MUCKLE_SIG_SEED_LEN];
    static struct muckle_sig_key *key;

    if (key == NULL && muckle_sig_from_seed(&key, &muckle_ml_dsa_44, MUCKLE_ARRAY(seed)) != MUCKLE_OK)
        abort();
    return key;
}

static muckle_result check_parts(struct muckle_bytes der, muckle_error *err)
{
    MUCKLE_CRL crl = { 0 };
    struct muckle_label fault;
    struct muckle_public key = { .type = muckle_key_type_of(NULL, stranger()->sig),
                                 .pk = muckle_sig_public(stranger()) };

    MUCKLE_TRY(muckle_crl_read(&crl, der, err));
    if (muckle_tbs_alt_verify(&crl.tbs, &key, &fault) != MUCKLE_ERR_UNTRUSTED)
        abort();
    const STACK_OF(X509_REVOKED) *entries = X509_CRL_get_REVOKED(crl.x509);
    for (int i = 0; i < sk_X509_REVOKED_num(entries); i++)
        if (strchr(muckle_revocation_label(sk_X509_REVOKED_value(entries, i)).text, '\n') != NULL)
            abort();
    return muckle_crl_check_form(&crl, err);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct muckle_bytes input = muckle_bytes_at(data, size);
    MUCKLE_TRUST *trust = NULL;
    muckle_error parts = { 0 }, whole = { 0 };

    if (muckle_trust_new(&trust) != MUCKLE_OK ||
        (MUCKLE_WITH_OPENSSL(&parts, check_parts(input, &parts)) != MUCKLE_OK && parts.text[0] == '\0') ||
        (muckle_trust_add_crls(trust, input, &whole) != MUCKLE_OK && whole.text[0] == '\0') || ERR_peek_error() != 0)
        abort();
    return 0;
}
