#include "pki/algorithm.h"

#include <stdio.h>

#include <openssl/rsa.h>

#include "pki/der.h"

MUCKLE_DEFINE_OWNED(RSA_PSS_PARAMS)
MUCKLE_DEFINE_OWNED(X509_ALGOR)

/* An AlgorithmIdentifier, as far as OpenSSL knows its OIDs. */
struct parts {
    int nid;
    struct muckle_der oid, parameters;
};

static int nid_of(struct muckle_der oid)
{
    MUCKLE_OWNED(ASN1_OBJECT) *object = muckle_asn1_decode(ASN1_ITEM_rptr(ASN1_OBJECT), oid.whole);

    return OBJ_obj2nid(object);
}

static struct parts parts_of(struct muckle_bytes id)
{
    struct muckle_reader r = muckle_reader_of(id), fields = muckle_der_enter(&r);
    struct muckle_der oid = muckle_der_next(&fields);

    return (struct parts){ nid_of(oid), oid, muckle_der_next(&fields) };
}

struct muckle_label muckle_oid_label(const ASN1_OBJECT *oid)
{
    struct muckle_label label = { "an algorithm with no OID" };
    char digits[96];

    if (oid == NULL || OBJ_obj2txt(digits, sizeof digits, oid, 1) <= 0)
        return label;
    if (OBJ_obj2nid(oid) == NID_undef)
        snprintf(label.text, sizeof label.text, "OID %s", digits);
    else
        snprintf(label.text, sizeof label.text, "%.64s (%s)", OBJ_nid2ln(OBJ_obj2nid(oid)), digits);
    return label;
}

static struct muckle_label label_of(struct muckle_der oid)
{
    MUCKLE_OWNED(ASN1_OBJECT) *object = muckle_asn1_decode(ASN1_ITEM_rptr(ASN1_OBJECT), oid.whole);

    return muckle_oid_label(object);
}

static struct muckle_label joined(const char *first, const char *second)
{
    struct muckle_label label;

    snprintf(label.text, sizeof label.text, "%.140s%.48s", first, second);
    return label;
}

static bool is_rsa(int nid)
{
    return nid == NID_rsaEncryption || nid == NID_rsassaPss;
}

struct muckle_label muckle_algorithm_label(struct muckle_bytes id)
{
    struct parts parts = parts_of(id);
    struct muckle_reader r = muckle_reader_of(id);
    struct muckle_key_type type;

    if (muckle_key_type_read(&type, &r) == MUCKLE_OK && type.name != NULL)
        return joined(type.name, "");
    if (is_rsa(parts.nid))
        return joined("RSA", "");
    if (parts.nid != NID_X9_62_id_ecPublicKey)
        return joined(label_of(parts.oid).text, parts.parameters.tag == 0 ? "" : " with parameters");
    if (parts.parameters.tag != MUCKLE_DER_OID)
        return joined("EC with explicit curve parameters", "");
    const char *nist = EC_curve_nid2nist(nid_of(parts.parameters));
    struct muckle_label label;
    snprintf(label.text, sizeof label.text, "%s curve %.160s", nist != NULL ? nist : "EC",
             label_of(parts.parameters).text);
    return label;
}

/* 0 for what is no RSA key, as with the exponent 1, under which anyone can sign. */
static size_t rsa_bits(const struct muckle_public *key)
{
    struct muckle_reader r = muckle_reader_of(key->pk), fields = muckle_der_enter(&r);
    struct muckle_bytes n = muckle_der_read(&fields, MUCKLE_DER_INTEGER);
    struct muckle_bytes e = muckle_der_read(&fields, MUCKLE_DER_INTEGER);
    size_t bits = 8 * n.len;

    while (e.len > 0 && e.data[0] == 0)
        e = muckle_bytes_at(e.data + 1, e.len - 1);
    if (!is_rsa(parts_of(key->type.id).nid) || e.len == 0 || (e.len == 1 && e.data[0] == 1))
        return 0;
    for (size_t at = 0; bits > 0 && (n.data[at / 8] & 0x80 >> at % 8) == 0; at++)
        bits--;
    return bits;
}

struct muckle_label muckle_key_label(const struct muckle_public *key)
{
    struct muckle_label label;

    if (key->type.name != NULL)
        return joined(key->type.name, "");
    if (!is_rsa(parts_of(key->type.id).nid))
        return joined(muckle_algorithm_label(key->type.id).text, key->compressed ? " with a compressed point" : "");
    if (rsa_bits(key) == 0)
        return joined("RSA with an unusable modulus or exponent", "");
    snprintf(label.text, sizeof label.text, "RSA-%zu", rsa_bits(key));
    return label;
}

bool muckle_key_is_classical(const struct muckle_public *key)
{
    if (key->type.name != NULL)
        return key->type.half == MUCKLE_CLASSICAL;
    int nid = parts_of(key->type.id).nid;
    return is_rsa(nid) || nid == NID_X9_62_id_ecPublicKey || nid == NID_dsa || nid == NID_X448;
}

bool muckle_key_suits_ca(const struct muckle_public *key)
{
    if (key->type.name != NULL)
        return key->type.sig != NULL && key->type.half == MUCKLE_CLASSICAL;
    return key->compressed || (rsa_bits(key) >= MUCKLE_RSA_BITS_MIN && rsa_bits(key) <= MUCKLE_RSA_BITS_MAX);
}

static bool is_strong(int digest)
{
    return digest == NID_sha256 || digest == NID_sha384 || digest == NID_sha512 || digest == NID_sha3_256 ||
           digest == NID_sha3_384 || digest == NID_sha3_512;
}

/* Of the two hashes of RSA-PSS, the weak one if there is one. Either is SHA-1 unless it is stated (RFC 4055, 3.1). */
static int pss_digest(struct muckle_der parameters)
{
    MUCKLE_OWNED(RSA_PSS_PARAMS) *pss = muckle_asn1_decode(ASN1_ITEM_rptr(RSA_PSS_PARAMS), parameters.whole);

    if (pss == NULL)
        return NID_undef;
    if (pss->hashAlgorithm == NULL || pss->maskGenAlgorithm == NULL)
        return NID_sha1;
    MUCKLE_OWNED(X509_ALGOR) *mask =
        ASN1_TYPE_unpack_sequence(ASN1_ITEM_rptr(X509_ALGOR), pss->maskGenAlgorithm->parameter);
    if (mask == NULL || OBJ_obj2nid(pss->maskGenAlgorithm->algorithm) != NID_mgf1)
        return NID_undef;
    int digest = OBJ_obj2nid(mask->algorithm);
    return is_strong(digest) ? OBJ_obj2nid(pss->hashAlgorithm->algorithm) : digest;
}

/* The hash of an ECDSA or RSA signature; NID_undef for any other. */
static int digest_of(struct parts parts)
{
    int digest = NID_undef, key = NID_undef;

    if (parts.nid == NID_rsassaPss)
        return pss_digest(parts.parameters);
    if (!OBJ_find_sigid_algs(parts.nid, &digest, &key))
        return NID_undef;
    return key == NID_rsaEncryption || key == NID_X9_62_id_ecPublicKey ? digest : NID_undef;
}

/* The row of a scheme that signs with no hash before it, and so has its key's OID. */
static const struct muckle_sig *pure_scheme(struct muckle_bytes id)
{
    struct muckle_reader r = muckle_reader_of(id);
    struct muckle_key_type type;

    return muckle_key_type_read(&type, &r) == MUCKLE_OK && type.curve == NULL ? type.sig : NULL;
}

struct muckle_label muckle_signature_label(struct muckle_bytes id)
{
    struct parts parts = parts_of(id);
    int digest = digest_of(parts);

    if (digest == NID_undef)
        return muckle_algorithm_label(id);
    return parts.nid == NID_rsassaPss ? joined("RSA-PSS with ", OBJ_nid2sn(digest)) : joined(OBJ_nid2ln(parts.nid), "");
}

bool muckle_signature_is_accepted(struct muckle_bytes id, struct muckle_label *fault)
{
    if (pure_scheme(id) != NULL)
        return true;
    int digest = digest_of(parts_of(id));
    if (is_strong(digest))
        return true;
    if (digest == NID_undef)
        snprintf(fault->text, sizeof fault->text, "is signed with %.140s, which is not supported",
                 muckle_signature_label(id).text);
    else
        snprintf(fault->text, sizeof fault->text, "is signed with %.64s, and %.32s is too weak a hash",
                 muckle_signature_label(id).text, digest == NID_sha1 ? "SHA-1" : OBJ_nid2sn(digest));
    return false;
}

bool muckle_signature_is_classical(struct muckle_bytes id)
{
    const struct muckle_sig *sig = pure_scheme(id);

    return sig == NULL || sig->classical;
}
