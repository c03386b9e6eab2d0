#include "pki/container.h"

#include <stdio.h>

#include <openssl/pkcs12.h>

#include "pki/algorithm.h"
#include "pki/der.h"
#include "pki/pbe.h"

MUCKLE_DEFINE_OWNED(PKCS12)

static muckle_result damaged(const struct muckle_opener *o, const char *what)
{
    return muckle_fail(o->err, o->code, "%s is damaged or cut short; copy the file again, as binary", what);
}

static muckle_result add_object(struct muckle_opener *o, enum muckle_kind kind, const ASN1_ITEM *type,
                                const void *object)
{
    MUCKLE_BUFFER der = { 0 };

    MUCKLE_TRY(muckle_asn1_encode(&der, type, object));
    muckle_objects_add(o->objects, kind, muckle_buffer_bytes(&der));
    return MUCKLE_OK;
}

/* The rest of the file may be all that is needed, so this is no failure yet. */
static muckle_result add_unsupported(struct muckle_opener *o, const char *what, struct muckle_label algorithm)
{
    char name[MUCKLE_PEM_LABEL_MAX];

    snprintf(name, sizeof name, "%.28s %.96s", what, algorithm.text);
    muckle_objects_add(o->objects, MUCKLE_KIND_OTHER, muckle_text(name));
    return MUCKLE_OK;
}

static muckle_result add_member(struct muckle_opener *o, enum muckle_kind kind, struct muckle_bytes ber)
{
    const ASN1_ITEM *type = kind == MUCKLE_KIND_CRL ? ASN1_ITEM_rptr(X509_CRL) : ASN1_ITEM_rptr(X509);
    ASN1_VALUE *object = muckle_asn1_decode(type, ber);
    muckle_result result = object == NULL ? damaged(o, "a PKCS#7 bundle") : add_object(o, kind, type, object);

    ASN1_item_free(object, type);
    return result;
}

/* Takes the set with this tag, if it comes next. CMS allows other members too, such as OCSP responses. */
static muckle_result open_set(struct muckle_opener *o, struct muckle_reader *r, uint8_t tag, enum muckle_kind kind)
{
    if (!muckle_der_more(r) || r->next[0] != tag)
        return MUCKLE_OK;
    for (struct muckle_reader set = muckle_ber_enter(r, tag); muckle_der_more(&set);) {
        struct muckle_bytes member = muckle_ber_next(&set);
        if (member.len > 0 && member.data[0] >= MUCKLE_DER_EXPLICIT_0)
            muckle_objects_add(o->objects, MUCKLE_KIND_OTHER, muckle_text("a member of CMS that is not X.509"));
        else
            MUCKLE_TRY(add_member(o, kind, member));
    }
    return MUCKLE_OK;
}

/*
 * Its signers do not matter: each certificate and CRL has a signature of its own. OpenSSL's PKCS7 type would insist on
 * reading them, and knows none of the forms that CMS (RFC 5652) added.
 */
static muckle_result open_pkcs7(struct muckle_opener *o, struct muckle_bytes der)
{
    struct muckle_reader r = muckle_reader_of(der), info = muckle_ber_enter(&r, MUCKLE_DER_SEQUENCE);
    MUCKLE_OWNED(ASN1_OBJECT) *type = muckle_asn1_decode(ASN1_ITEM_rptr(ASN1_OBJECT), muckle_ber_next(&info));

    if (type == NULL || !muckle_read_all(&r))
        return damaged(o, "a PKCS#7 bundle");
    if (OBJ_obj2nid(type) != NID_pkcs7_signed)
        return add_unsupported(o, "PKCS#7 of the type", muckle_oid_label(type));
    struct muckle_reader content = muckle_ber_enter(&info, MUCKLE_DER_EXPLICIT_0);
    struct muckle_reader fields = muckle_ber_enter(&content, MUCKLE_DER_SEQUENCE);
    muckle_ber_enter(&fields, MUCKLE_DER_INTEGER);
    muckle_ber_enter(&fields, MUCKLE_DER_SET);      /* the digests */
    muckle_ber_enter(&fields, MUCKLE_DER_SEQUENCE); /* what was signed */
    MUCKLE_TRY(open_set(o, &fields, MUCKLE_DER_EXPLICIT_0, MUCKLE_KIND_CERTIFICATE));
    MUCKLE_TRY(open_set(o, &fields, MUCKLE_DER_EXPLICIT_1, MUCKLE_KIND_CRL));
    muckle_ber_enter(&fields, MUCKLE_DER_SET); /* the signers */
    bool whole = muckle_read_all(&fields) && muckle_read_all(&content) && muckle_read_all(&info);
    return whole ? MUCKLE_OK : damaged(o, "a PKCS#7 bundle");
}

/* PKCS#8 is the same key behind the name of its curve. */
static muckle_result open_sec1(struct muckle_opener *o, struct muckle_bytes der)
{
    static const uint8_t ec[] = { 0x2a, 0x86, 0x48, 0xce, 0x3d, 2, 1 }; /* id-ecPublicKey */
    MUCKLE_BUFFER key = { 0 };
    struct muckle_reader r = muckle_reader_of(der), fields = muckle_der_enter(&r);

    muckle_der_read(&fields, MUCKLE_DER_INTEGER);
    muckle_der_read(&fields, MUCKLE_DER_OCTETS);
    struct muckle_bytes curve = muckle_der_read(&fields, MUCKLE_DER_EXPLICIT_0);
    if (fields.failed)
        return muckle_fail(o->err, o->code, "an EC private key does not name its curve; export it as PKCS#8");
    muckle_der_put(&key, MUCKLE_DER_INTEGER, muckle_bytes_at("", 1));
    size_t start = key.len;
    muckle_der_put(&key, MUCKLE_DER_OID, MUCKLE_ARRAY(ec));
    muckle_put(&key, curve);
    muckle_der_wrap(&key, start, MUCKLE_DER_SEQUENCE);
    muckle_der_put(&key, MUCKLE_DER_OCTETS, der);
    muckle_der_wrap(&key, 0, MUCKLE_DER_SEQUENCE);
    muckle_objects_add(o->objects, MUCKLE_KIND_PRIVATE_KEY, muckle_buffer_bytes(&key));
    return muckle_buffer_result(&key);
}

static muckle_result spend(struct muckle_opener *o, uint64_t rounds)
{
    if (rounds > MUCKLE_KDF_ROUNDS_MAX - o->rounds)
        return muckle_fail(o->err, MUCKLE_ERR_LIMIT,
                           "the file's passphrase takes more than %d rounds of hashing; export it with fewer",
                           MUCKLE_KDF_ROUNDS_MAX);
    o->rounds += rounds;
    return MUCKLE_OK;
}

/* A passphrase as OpenSSL takes it. To PKCS#12, none and the empty one differ, and writers use both. */
struct phrase {
    const char *text;
    int len;
};

static struct phrase phrase_of(struct muckle_bytes passphrase)
{
    return (struct phrase){ passphrase.len > 0 ? (const char *)passphrase.data : "", (int)passphrase.len };
}

/* These three give MUCKLE_ERR_AUTH, with no text, if the passphrase does not fit. */
static muckle_result decrypt_key(struct muckle_opener *o, const X509_SIG *sealed, struct phrase phrase)
{
    const X509_ALGOR *scheme = NULL;

    X509_SIG_get0(sealed, &scheme, NULL);
    struct muckle_pbe pbe = muckle_pbe_read(scheme);
    if (pbe.unsupported.text[0] != '\0')
        return add_unsupported(o, "a key encrypted with", pbe.unsupported);
    MUCKLE_TRY(spend(o, pbe.rounds));
    MUCKLE_OWNED(PKCS8_PRIV_KEY_INFO) *info = PKCS8_decrypt(sealed, phrase.text, phrase.len);
    return info == NULL ? MUCKLE_ERR_AUTH
                        : add_object(o, MUCKLE_KIND_PRIVATE_KEY, ASN1_ITEM_rptr(PKCS8_PRIV_KEY_INFO), info);
}

static muckle_result open_bag(struct muckle_opener *o, const PKCS12_SAFEBAG *bag, struct phrase phrase)
{
    MUCKLE_OWNED(X509) *cert = NULL;
    MUCKLE_OWNED(X509_CRL) *crl = NULL;

    switch (PKCS12_SAFEBAG_get_nid(bag)) {
    case NID_keyBag:
        return add_object(o, MUCKLE_KIND_PRIVATE_KEY, ASN1_ITEM_rptr(PKCS8_PRIV_KEY_INFO),
                          PKCS12_SAFEBAG_get0_p8inf(bag));
    case NID_pkcs8ShroudedKeyBag:
        return decrypt_key(o, PKCS12_SAFEBAG_get0_pkcs8(bag), phrase);
    case NID_certBag:
        cert = PKCS12_SAFEBAG_get1_cert(bag);
        return cert == NULL ? damaged(o, "a certificate in PKCS#12")
                            : add_object(o, MUCKLE_KIND_CERTIFICATE, ASN1_ITEM_rptr(X509), cert);
    case NID_crlBag:
        crl = PKCS12_SAFEBAG_get1_crl(bag);
        return crl == NULL ? damaged(o, "a CRL in PKCS#12")
                           : add_object(o, MUCKLE_KIND_CRL, ASN1_ITEM_rptr(X509_CRL), crl);
    default:
        return add_unsupported(o, "a PKCS#12 bag of the type", muckle_oid_label(PKCS12_SAFEBAG_get0_type(bag)));
    }
}

static muckle_result open_safe(struct muckle_opener *o, PKCS7 *safe, struct phrase phrase)
{
    bool encrypted = PKCS7_type_is_encrypted(safe);

    if (safe->d.ptr == NULL)
        return damaged(o, "a PKCS#12 file");
    if (!encrypted && !PKCS7_type_is_data(safe))
        return add_unsupported(o, "a PKCS#12 part of the type", muckle_oid_label(safe->type));
    if (encrypted) {
        struct muckle_pbe pbe = muckle_pbe_read(safe->d.encrypted->enc_data->algorithm);
        if (pbe.unsupported.text[0] != '\0')
            return add_unsupported(o, "PKCS#12 encrypted with", pbe.unsupported);
        if (safe->d.encrypted->enc_data->enc_data == NULL)
            return damaged(o, "a PKCS#12 file");
        MUCKLE_TRY(spend(o, pbe.rounds));
    }
    STACK_OF(PKCS12_SAFEBAG) *bags =
        encrypted ? PKCS12_unpack_p7encdata(safe, phrase.text, phrase.len) : PKCS12_unpack_p7data(safe);
    muckle_result result = MUCKLE_OK;

    if (bags == NULL)
        return encrypted ? MUCKLE_ERR_AUTH : damaged(o, "a PKCS#12 file");
    for (int i = 0; result == MUCKLE_OK && i < sk_PKCS12_SAFEBAG_num(bags); i++)
        result = open_bag(o, sk_PKCS12_SAFEBAG_value(bags, i), phrase);
    sk_PKCS12_SAFEBAG_pop_free(bags, PKCS12_SAFEBAG_free);
    return result;
}

/* The MAC tells which passphrase it is: the one given, the empty one, or none. */
static muckle_result find_phrase(struct muckle_opener *o, PKCS12 *p12, struct phrase *phrase)
{
    const struct phrase tries[] = { *phrase, { "", 0 }, { NULL, 0 } };
    const X509_ALGOR *scheme = NULL;
    const ASN1_INTEGER *rounds = NULL;

    PKCS12_get0_mac(NULL, &scheme, NULL, &rounds, p12);
    struct muckle_pbe mac = muckle_pbe_read_mac(scheme, rounds);
    if (mac.unsupported.text[0] != '\0')
        return muckle_fail(o->err, o->code,
                           "the MAC of the PKCS#12 file uses %s, which is not supported; export it with SHA-256",
                           mac.unsupported.text);
    MUCKLE_TRY(spend(o, mac.rounds));
    for (size_t i = phrase->len > 0 ? 0 : 1; i < MUCKLE_COUNT(tries); i++) {
        *phrase = tries[i];
        if (PKCS12_verify_mac(p12, phrase->text, phrase->len) == 1)
            return MUCKLE_OK;
    }
    return MUCKLE_ERR_AUTH;
}

/* PKCS12_parse() would give one key, and a hybrid node has two. */
static muckle_result open_pkcs12(struct muckle_opener *o, struct muckle_bytes der)
{
    MUCKLE_OWNED(PKCS12) *p12 = muckle_asn1_decode(ASN1_ITEM_rptr(PKCS12), der);
    struct phrase phrase = phrase_of(o->passphrase);
    STACK_OF(PKCS7) *safes = p12 == NULL ? NULL : PKCS12_unpack_authsafes(p12);

    if (safes == NULL)
        return damaged(o, "a PKCS#12 file");
    muckle_result result = PKCS12_mac_present(p12) ? find_phrase(o, p12, &phrase) : MUCKLE_OK;
    for (int i = 0; result == MUCKLE_OK && i < sk_PKCS7_num(safes); i++)
        result = open_safe(o, sk_PKCS7_value(safes, i), phrase);
    sk_PKCS7_pop_free(safes, PKCS7_free);
    return result;
}

static muckle_result open_encrypted_key(struct muckle_opener *o, struct muckle_bytes der)
{
    MUCKLE_OWNED(X509_SIG) *sealed = muckle_asn1_decode(ASN1_ITEM_rptr(X509_SIG), der);

    return sealed == NULL ? damaged(o, "an encrypted key") : decrypt_key(o, sealed, phrase_of(o->passphrase));
}

static muckle_result open_locked(struct muckle_opener *o, enum muckle_kind kind, struct muckle_bytes der)
{
    muckle_result result = kind == MUCKLE_KIND_PKCS12 ? open_pkcs12(o, der) : open_encrypted_key(o, der);

    if (result != MUCKLE_ERR_AUTH)
        return result;
    if (o->passphrase.len > 0)
        return muckle_fail(o->err, MUCKLE_ERR_KEY_FILE, "wrong passphrase");
    muckle_objects_add(o->objects, kind, der);
    return MUCKLE_OK;
}

muckle_result muckle_container_open(struct muckle_opener *o, enum muckle_kind kind, struct muckle_bytes der)
{
    if (kind == MUCKLE_KIND_SEC1)
        return open_sec1(o, der);
    if (kind == MUCKLE_KIND_PKCS7)
        return MUCKLE_WITH_OPENSSL(o->err, open_pkcs7(o, der));
    if (kind == MUCKLE_KIND_PKCS12 || (kind == MUCKLE_KIND_ENCRYPTED_KEY && o->passphrase.len > 0))
        return MUCKLE_WITH_OPENSSL(o->err, open_locked(o, kind, der));
    muckle_objects_add(o->objects, kind == MUCKLE_KIND_ODD_CERTIFICATE ? MUCKLE_KIND_CERTIFICATE : kind, der);
    return MUCKLE_OK;
}
