/* The one file that sees AWS-LC's headers: every <openssl/...> here is theirs. */
#include "aws_lc/sealed.h"

#include <stdalign.h>

#include <openssl/curve25519.h>
#include <openssl/err.h>
#include <openssl/evp.h>
#include <openssl/experimental/kem_deterministic_api.h>
#include <openssl/is_awslc.h>

#include "crypto/buffer.h"

/* AWS-LC allocates through these three where they exist, so its memory is ours, and is wiped as ours is. */
void *OPENSSL_memory_alloc(size_t size);
size_t OPENSSL_memory_get_size(void *memory);
void OPENSSL_memory_free(void *memory);

struct block {
    size_t size;
    alignas(max_align_t) uint8_t bytes[];
};

static struct block *block_of(void *memory)
{
    return (void *)((char *)memory - offsetof(struct block, bytes));
}

void *OPENSSL_memory_alloc(size_t size)
{
    struct block *block = size > SIZE_MAX - sizeof *block ? NULL : muckle_alloc(sizeof *block + size);

    if (block == NULL)
        return NULL;
    block->size = size;
    return block->bytes;
}

size_t OPENSSL_memory_get_size(void *memory)
{
    return block_of(memory)->size;
}

void OPENSSL_memory_free(void *memory)
{
    muckle_release(block_of(memory), sizeof(struct block) + block_of(memory)->size);
}

static void context_free(EVP_PKEY_CTX **context)
{
    EVP_PKEY_CTX_free(*context);
}
#define CONTEXT MUCKLE_DEFER(context_free) EVP_PKEY_CTX

static void pkey_free(EVP_PKEY **pkey)
{
    EVP_PKEY_free(*pkey);
}
#define PKEY MUCKLE_DEFER(pkey_free) EVP_PKEY

static muckle_result verdict(bool worked, muckle_result otherwise)
{
    if (worked)
        return MUCKLE_OK;
    for (uint32_t code; (code = ERR_get_error()) != 0;)
        if (ERR_GET_REASON(code) == ERR_R_MALLOC_FAILURE)
            otherwise = MUCKLE_ERR_MEMORY;
    return otherwise;
}

static int nid_for(size_t pk_len)
{
    static const struct {
        size_t pk_len;
        int nid;
    } sets[] = { { 800, NID_MLKEM512 }, { 1184, NID_MLKEM768 }, { 1568, NID_MLKEM1024 },
                 { 1312, NID_MLDSA44 }, { 1952, NID_MLDSA65 },  { 2592, NID_MLDSA87 } };

    for (size_t i = 0; i < MUCKLE_COUNT(sets); i++)
        if (sets[i].pk_len == pk_len)
            return sets[i].nid;
    return NID_undef;
}

const char *muckle_aws_lc_version(void)
{
    return "AWS-LC " AWSLC_VERSION_NUMBER_STRING;
}

void muckle_aws_lc_x25519_public(uint8_t *pk, const uint8_t *sk)
{
    X25519_public_from_private(pk, sk);
}

muckle_result muckle_aws_lc_x25519(uint8_t *ss, const uint8_t *sk, const uint8_t *pk)
{
    return verdict(X25519(ss, sk, pk), MUCKLE_ERR_MALFORMED);
}

muckle_result muckle_aws_lc_ml_kem_keygen(struct muckle_ml_kem_lengths len, uint8_t *ek, uint8_t *dk,
                                          const uint8_t *seed)
{
    CONTEXT *context = EVP_PKEY_CTX_new_id(EVP_PKEY_KEM, NULL);
    PKEY *pkey = NULL;

    return verdict(
        context != NULL && EVP_PKEY_CTX_kem_set_params(context, nid_for(len.ek)) && EVP_PKEY_keygen_init(context) &&
            EVP_PKEY_keygen_deterministic(context, &pkey, seed, &(size_t){ MUCKLE_ML_KEM_SEED_LEN }) &&
            EVP_PKEY_get_raw_public_key(pkey, ek, &len.ek) && EVP_PKEY_get_raw_private_key(pkey, dk, &len.dk),
        MUCKLE_ERR_INTERNAL);
}

muckle_result muckle_aws_lc_ml_kem_encaps(struct muckle_ml_kem_lengths len, uint8_t *ct, uint8_t *ss, const uint8_t *ek,
                                          const uint8_t *m)
{
    PKEY *pkey = EVP_PKEY_kem_new_raw_public_key(nid_for(len.ek), ek, len.ek);
    CONTEXT *context = pkey == NULL ? NULL : EVP_PKEY_CTX_new(pkey, NULL);
    size_t ss_len = MUCKLE_ML_KEM_SECRET_LEN, m_len = MUCKLE_ML_KEM_SECRET_LEN;

    return verdict(context != NULL && EVP_PKEY_encapsulate_deterministic(context, ct, &len.ct, ss, &ss_len, m, &m_len),
                   MUCKLE_ERR_INTERNAL);
}

muckle_result muckle_aws_lc_ml_kem_decaps(struct muckle_ml_kem_lengths len, uint8_t *ss, const uint8_t *dk,
                                          const uint8_t *ct)
{
    PKEY *pkey = EVP_PKEY_kem_new_raw_secret_key(nid_for(len.ek), dk, len.dk);
    CONTEXT *context = pkey == NULL ? NULL : EVP_PKEY_CTX_new(pkey, NULL);
    size_t ss_len = MUCKLE_ML_KEM_SECRET_LEN;

    return verdict(context != NULL && EVP_PKEY_decapsulate(context, ss, &ss_len, ct, len.ct), MUCKLE_ERR_INTERNAL);
}

static void digest_free(EVP_MD_CTX **context)
{
    EVP_MD_CTX_free(*context);
}

muckle_result muckle_aws_lc_verify(struct muckle_bytes pk, struct muckle_bytes message, struct muckle_bytes signature)
{
    /* AWS-LC reads a null message as a fault of the caller's, even an empty one. */
    const uint8_t *data = message.len > 0 ? message.data : pk.data;

    if (pk.len == ED25519_PUBLIC_KEY_LEN)
        return verdict(signature.len == ED25519_SIGNATURE_LEN &&
                           ED25519_verify(data, message.len, signature.data, pk.data) == 1,
                       MUCKLE_ERR_AUTH);
    PKEY *pkey = EVP_PKEY_pqdsa_new_raw_public_key(nid_for(pk.len), pk.data, pk.len);
    MUCKLE_DEFER(digest_free) EVP_MD_CTX *context = EVP_MD_CTX_new();

    MUCKLE_TRY(verdict(pkey != NULL && context != NULL && EVP_DigestVerifyInit(context, NULL, NULL, NULL, pkey),
                       MUCKLE_ERR_INTERNAL));
    return verdict(EVP_DigestVerify(context, signature.data, signature.len, data, message.len) == 1, MUCKLE_ERR_AUTH);
}
