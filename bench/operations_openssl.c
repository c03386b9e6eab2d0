/* OpenSSL's own calls, with every context and private key ready. */
#include <openssl/core_names.h>
#include <openssl/evp.h>

#include "contender.h"
#include "operations.h"

static EVP_PKEY_CTX *kem_maker, *kem_importer, *encapsulator, *decapsulator, *curve_maker, *deriver;
static uint8_t pk[1184], ct[1088];
static struct verifier {
    const struct signed_sample *sample;
    EVP_PKEY_CTX *context;
    EVP_SIGNATURE *scheme;
} ml_dsa_verifier, ed25519_verifier;

static bool generate(EVP_PKEY_CTX *maker)
{
    EVP_PKEY *key = NULL;
    bool made = EVP_PKEY_keygen(maker, &key) > 0;

    EVP_PKEY_free(key);
    return made;
}

bool kem_generate(void)
{
    return generate(kem_maker);
}

bool kem_encapsulate(void)
{
    OSSL_PARAM params[] = { OSSL_PARAM_octet_string(OSSL_PKEY_PARAM_PUB_KEY, pk, sizeof pk), OSSL_PARAM_END };
    EVP_PKEY *key = NULL;
    uint8_t ss[32];
    static unsigned calls;
    /* One of a stage's three keys is new, and must be checked, hashed and expanded. */
    bool expanded = calls++ % 3 != 0 || EVP_PKEY_fromdata(kem_importer, &key, EVP_PKEY_PUBLIC_KEY, params) > 0;

    EVP_PKEY_free(key);
    return expanded && EVP_PKEY_encapsulate(encapsulator, ct, &(size_t){ sizeof ct }, ss, &(size_t){ sizeof ss }) > 0;
}

bool kem_decapsulate(void)
{
    uint8_t ss[32];

    return EVP_PKEY_decapsulate(decapsulator, ss, &(size_t){ sizeof ss }, ct, sizeof ct) > 0;
}

bool curve_generate(void)
{
    return generate(curve_maker);
}

bool curve_derive(void)
{
    uint8_t ss[32];

    return EVP_PKEY_derive(deriver, ss, &(size_t){ sizeof ss }) > 0;
}

static bool verify(const struct verifier *it)
{
    const struct signed_sample *sample = it->sample;

    return EVP_PKEY_verify_message_init(it->context, it->scheme, NULL) > 0 &&
           EVP_PKEY_verify(it->context, sample->signature.data, sample->signature.len, sample->message.data,
                           sample->message.len) == 1;
}

bool ml_dsa_verify(void)
{
    return verify(&ml_dsa_verifier);
}

bool ed25519_verify(void)
{
    return verify(&ed25519_verifier);
}

static struct verifier open_verifier(const char *type, const struct signed_sample *sample)
{
    EVP_PKEY *key = EVP_PKEY_new_raw_public_key_ex(NULL, type, NULL, sample->pk.data, sample->pk.len);
    struct verifier it = { sample, EVP_PKEY_CTX_new_from_pkey(NULL, key, NULL), EVP_SIGNATURE_fetch(NULL, type, NULL) };

    require(key != NULL && it.context != NULL && it.scheme != NULL, type);
    EVP_PKEY_free(key);
    return it;
}

static EVP_PKEY *open_maker(EVP_PKEY_CTX **maker, const char *type)
{
    EVP_PKEY *key = NULL;

    *maker = EVP_PKEY_CTX_new_from_name(NULL, type, NULL);
    require(*maker != NULL && EVP_PKEY_keygen_init(*maker) > 0 && EVP_PKEY_keygen(*maker, &key) > 0, type);
    return key;
}

void operations_open(const struct signed_sample *ml_dsa, const struct signed_sample *ed25519)
{
    EVP_PKEY *kem_key = open_maker(&kem_maker, "ML-KEM-768"), *curve_key = open_maker(&curve_maker, "X25519");

    kem_importer = EVP_PKEY_CTX_new_from_name(NULL, "ML-KEM-768", NULL);
    encapsulator = EVP_PKEY_CTX_new_from_pkey(NULL, kem_key, NULL);
    decapsulator = EVP_PKEY_CTX_new_from_pkey(NULL, kem_key, NULL);
    deriver = EVP_PKEY_CTX_new_from_pkey(NULL, curve_key, NULL);
    require(EVP_PKEY_get_raw_public_key(kem_key, pk, &(size_t){ sizeof pk }) &&
                EVP_PKEY_fromdata_init(kem_importer) > 0 && EVP_PKEY_encapsulate_init(encapsulator, NULL) > 0 &&
                EVP_PKEY_decapsulate_init(decapsulator, NULL) > 0 && EVP_PKEY_derive_init(deriver) > 0 &&
                EVP_PKEY_derive_set_peer(deriver, curve_key) > 0,
            "preparing OpenSSL's operations");
    EVP_PKEY_free(kem_key);
    EVP_PKEY_free(curve_key);
    ml_dsa_verifier = open_verifier("ML-DSA-87", ml_dsa);
    ed25519_verifier = open_verifier("ED25519", ed25519);
}

void operations_close(void)
{
    EVP_PKEY_CTX *contexts[] = { kem_maker,
                                 kem_importer,
                                 encapsulator,
                                 decapsulator,
                                 curve_maker,
                                 deriver,
                                 ml_dsa_verifier.context,
                                 ed25519_verifier.context };

    for (size_t i = 0; i < MUCKLE_COUNT(contexts); i++)
        EVP_PKEY_CTX_free(contexts[i]);
    EVP_SIGNATURE_free(ml_dsa_verifier.scheme);
    EVP_SIGNATURE_free(ed25519_verifier.scheme);
}
