#include "pki/keys.h"

#include <stdio.h>

#include "base/text.h"
#include "pki/asn1.h"
#include "pki/der.h"

#define OID_TEXT_MAX 128
#define FINGERPRINT_LEN 24

void muckle_keys_free(struct muckle_keys *keys)
{
    for (size_t half = 0; half < MUCKLE_HALVES; half++) {
        muckle_kem_key_free(&keys->kem[half]);
        muckle_sig_key_free(&keys->sig[half]);
    }
}

static size_t half_of(bool classical)
{
    return classical ? MUCKLE_CLASSICAL : MUCKLE_POST_QUANTUM;
}

struct muckle_key_type muckle_key_type_of(const struct muckle_kem *kem, const struct muckle_sig *sig)
{
    if (kem != NULL && kem->oid != NULL)
        return (struct muckle_key_type){ kem,         NULL,         kem->name, kem->oid, half_of(kem->classical),
                                         kem->pk_len, kem->seed_len };
    if (sig != NULL)
        return (struct muckle_key_type){
            NULL, sig, sig->name, sig->oid, half_of(sig->classical), sig->pk_len, MUCKLE_SIG_SEED_LEN
        };
    return (struct muckle_key_type){ 0 };
}

muckle_result muckle_key_type_read(struct muckle_key_type *type, struct muckle_reader *r)
{
    struct muckle_reader fields = muckle_der_enter(r);
    struct muckle_der oid = muckle_der_next(&fields);
    char text[OID_TEXT_MAX];

    *type = (struct muckle_key_type){ 0 };
    if (oid.tag != MUCKLE_DER_OID)
        return MUCKLE_ERR_MALFORMED;
    if (fields.left > 0 || oid.content.len > sizeof text / 4 - 1)
        return MUCKLE_OK;
    MUCKLE_OWNED(ASN1_OBJECT) *object = muckle_asn1_decode(ASN1_ITEM_rptr(ASN1_OBJECT), oid.whole);
    if (object == NULL || OBJ_obj2txt(text, sizeof text, object, 1) <= 0)
        return MUCKLE_ERR_MALFORMED;
    *type = muckle_key_type_of(muckle_kem_by_oid(text), muckle_sig_by_oid(text));
    return MUCKLE_OK;
}

void muckle_key_type_put(struct muckle_buffer *out, const struct muckle_key_type *type)
{
    MUCKLE_OWNED(ASN1_OBJECT) *object = OBJ_txt2obj(type->oid, 1);
    size_t start = out->len;

    if (object == NULL) {
        out->failed = true;
        return;
    }
    muckle_der_put(out, MUCKLE_DER_OID, muckle_bytes_at(OBJ_get0_data(object), OBJ_length(object)));
    muckle_der_wrap(out, start, MUCKLE_DER_SEQUENCE);
}

muckle_result muckle_public_read(struct muckle_public *key, struct muckle_bytes spki)
{
    struct muckle_reader r = muckle_reader_of(spki), fields = muckle_der_enter(&r);

    MUCKLE_TRY(muckle_key_type_read(&key->type, &fields));
    key->pk = muckle_der_read_bits(&fields);
    if (!muckle_read_all(&r) || !muckle_read_all(&fields))
        return MUCKLE_ERR_MALFORMED;
    return key->type.name == NULL || key->pk.len == key->type.pk_len ? MUCKLE_OK : MUCKLE_ERR_MALFORMED;
}

void muckle_public_put(struct muckle_buffer *out, const struct muckle_public *key)
{
    size_t start = out->len;

    muckle_key_type_put(out, &key->type);
    muckle_der_put_bits(out, key->pk);
    muckle_der_wrap(out, start, MUCKLE_DER_SEQUENCE);
}

bool muckle_public_equal(const struct muckle_public *a, const struct muckle_public *b)
{
    return a->type.kem == b->type.kem && a->type.sig == b->type.sig && muckle_equal(a->pk, b->pk);
}

struct muckle_label muckle_public_label(const struct muckle_public *key)
{
    struct muckle_label label = { "of an algorithm that Muckle does not use" };
    struct muckle_hash digest;
    char hex[2 * FINGERPRINT_LEN + 1] = "";

    if (key->type.name == NULL)
        return label;
    if (muckle_digest(&digest, key->pk) == MUCKLE_OK)
        muckle_hex(hex, muckle_bytes_at(digest.bytes, FINGERPRINT_LEN));
    snprintf(label.text, sizeof label.text, "%s %s", key->type.name, hex);
    return label;
}

struct muckle_public muckle_keys_public(const struct muckle_keys *keys, size_t half)
{
    const struct muckle_kem_key *kem = keys->kem[half];
    const struct muckle_sig_key *sig = keys->sig[half];

    if (kem != NULL)
        return (struct muckle_public){ muckle_key_type_of(kem->kem, NULL), muckle_kem_public(kem) };
    if (sig != NULL)
        return (struct muckle_public){ muckle_key_type_of(NULL, sig->sig), muckle_sig_public(sig) };
    return (struct muckle_public){ 0 };
}

muckle_result muckle_keys_import(struct muckle_keys *keys, const struct muckle_public *key)
{
    if (key->type.kem != NULL)
        return muckle_kem_from_public(&keys->kem[key->type.half], key->type.kem, key->pk, NULL);
    if (key->type.sig != NULL)
        return muckle_sig_from_public(&keys->sig[key->type.half], key->type.sig, key->pk);
    return MUCKLE_OK;
}
