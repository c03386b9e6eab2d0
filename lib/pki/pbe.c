#include "pki/pbe.h"

#include "pki/algorithm.h"

MUCKLE_DEFINE_OWNED(EVP_CIPHER)
MUCKLE_DEFINE_OWNED(EVP_MD)
MUCKLE_DEFINE_OWNED(PBE2PARAM)
MUCKLE_DEFINE_OWNED(PBEPARAM)
MUCKLE_DEFINE_OWNED(PBKDF2PARAM)
MUCKLE_DEFINE_OWNED(SCRYPT_PARAMS)

#define PARAMETERS(type, scheme) ASN1_TYPE_unpack_sequence(ASN1_ITEM_rptr(type), (scheme)->parameter)
#define SCRYPT_BLOCKS_MAX (1 << 18) /* of 128 bytes: OpenSSL keeps to less than 32 MiB */

static struct muckle_pbe unsupported(const X509_ALGOR *scheme)
{
    return (struct muckle_pbe){ .unsupported = muckle_oid_label(scheme->algorithm) };
}

/* Capped, so that two can be multiplied. */
static uint64_t number(const ASN1_INTEGER *integer)
{
    uint64_t value = 0;

    return ASN1_INTEGER_get_uint64(&value, integer) && value < UINT32_MAX ? value : UINT32_MAX;
}

static bool has_cipher(int nid)
{
    MUCKLE_OWNED(EVP_CIPHER) *cipher = nid <= 0 ? NULL : EVP_CIPHER_fetch(NULL, OBJ_nid2sn(nid), NULL);

    return cipher != NULL && (EVP_CIPHER_get_flags(cipher) & EVP_CIPH_FLAG_AEAD_CIPHER) == 0;
}

static struct muckle_pbe read_scrypt(const X509_ALGOR *kdf)
{
    MUCKLE_OWNED(SCRYPT_PARAMS) *p = PARAMETERS(SCRYPT_PARAMS, kdf);

    if (p == NULL)
        return unsupported(kdf);
    uint64_t blocks = number(p->costParameter) * number(p->blockSize);
    if (blocks >= SCRYPT_BLOCKS_MAX)
        return (struct muckle_pbe){ .unsupported = { "scrypt in 32 MiB or more" } };
    return (struct muckle_pbe){ .rounds = blocks * number(p->parallelizationParameter) };
}

static struct muckle_pbe read_pbkdf2(const X509_ALGOR *kdf, bool needs_length)
{
    MUCKLE_OWNED(PBKDF2PARAM) *p = OBJ_obj2nid(kdf->algorithm) == NID_id_pbkdf2 ? PARAMETERS(PBKDF2PARAM, kdf) : NULL;

    /* Early versions of OpenSSL 3.5 trust the salt's type and the key's length in a MAC. */
    if (p == NULL || ASN1_TYPE_get(p->salt) != V_ASN1_OCTET_STRING ||
        (p->keylength == NULL ? needs_length : number(p->keylength) > EVP_MAX_MD_SIZE))
        return unsupported(kdf);
    if (p->prf != NULL && !EVP_PBE_find(EVP_PBE_TYPE_PRF, OBJ_obj2nid(p->prf->algorithm), NULL, NULL, NULL))
        return unsupported(p->prf);
    return (struct muckle_pbe){ .rounds = number(p->iter) };
}

struct muckle_pbe muckle_pbe_read(const X509_ALGOR *scheme)
{
    int nid = OBJ_obj2nid(scheme->algorithm), cipher = NID_undef;

    if (nid != NID_pbes2) {
        MUCKLE_OWNED(PBEPARAM) *p = PARAMETERS(PBEPARAM, scheme);
        if (p == NULL || !EVP_PBE_find(EVP_PBE_TYPE_OUTER, nid, &cipher, NULL, NULL) || !has_cipher(cipher))
            return unsupported(scheme);
        return (struct muckle_pbe){ .rounds = number(p->iter) };
    }
    MUCKLE_OWNED(PBE2PARAM) *p = PARAMETERS(PBE2PARAM, scheme);
    if (p == NULL || !has_cipher(OBJ_obj2nid(p->encryption->algorithm)))
        return unsupported(p == NULL ? scheme : p->encryption);
    return OBJ_obj2nid(p->keyfunc->algorithm) == NID_id_scrypt ? read_scrypt(p->keyfunc)
                                                               : read_pbkdf2(p->keyfunc, false);
}

struct muckle_pbe muckle_pbe_read_mac(const X509_ALGOR *scheme, const ASN1_INTEGER *rounds)
{
    int nid = OBJ_obj2nid(scheme->algorithm);

    if (nid == NID_pbmac1) {
        MUCKLE_OWNED(PBE2PARAM) *p = PARAMETERS(PBE2PARAM, scheme); /* it has the same two fields */
        return p == NULL ? unsupported(scheme) : read_pbkdf2(p->keyfunc, true);
    }
    MUCKLE_OWNED(EVP_MD) *digest = EVP_MD_fetch(NULL, OBJ_nid2sn(nid), NULL);
    return digest == NULL ? unsupported(scheme) : (struct muckle_pbe){ .rounds = rounds == NULL ? 1 : number(rounds) };
}
