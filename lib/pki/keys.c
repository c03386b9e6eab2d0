#include "pki/keys.h"

#include <stdio.h>

#include "base/text.h"
#include "pki/algorithm.h"
#include "pki/der.h"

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
    if (kem != NULL)
        return (struct muckle_key_type){ kem,         sig,           kem->name,
                                         kem->oid,    kem->curve,    half_of(kem->classical),
                                         kem->pk_len, kem->seed_len, MUCKLE_NO_BYTES };
    if (sig != NULL)
        return (struct muckle_key_type){ NULL,        sig,           sig->name,
                                         sig->oid,    sig->curve,    half_of(sig->classical),
                                         sig->pk_len, sig->seed_len, MUCKLE_NO_BYTES };
    return (struct muckle_key_type){ 0 };
}

struct muckle_key_type muckle_key_type_beside(struct muckle_key_type classical, const struct muckle_key_type *pq)
{
    struct muckle_key_type type = { 0 };

    if (classical.half == MUCKLE_CLASSICAL)
        type = pq->kem != NULL ? muckle_key_type_of(classical.kem, NULL) : muckle_key_type_of(NULL, classical.sig);
    type.id = classical.id;
    return type;
}

struct muckle_label muckle_partners_label(const struct muckle_key_type *pq)
{
    struct muckle_label list = { "" };

    for (size_t i = 0; pq->kem != NULL && muckle_kem_at(i) != NULL; i++)
        if (muckle_kem_at(i)->classical)
            muckle_list_add(list.text, sizeof list.text, muckle_kem_at(i)->name);
    for (size_t i = 0; pq->kem == NULL && muckle_sig_at(i) != NULL; i++)
        if (muckle_sig_at(i)->classical)
            muckle_list_add(list.text, sizeof list.text, muckle_sig_at(i)->name);
    return list;
}

bool muckle_key_type_stands_alone(const struct muckle_key_type *type)
{
    return type->kem == NULL || type->kem->classical || type->kem->ops == muckle_ml_kem_768.ops;
}

muckle_result muckle_key_type_read(struct muckle_key_type *type, struct muckle_reader *r)
{
    struct muckle_reader ahead = *r, fields = muckle_der_enter(r);
    struct muckle_der oid = muckle_der_next(&fields), parameter = { 0 };
    char text[MUCKLE_OID_TEXT_MAX], curve_text[MUCKLE_OID_TEXT_MAX];

    *type = (struct muckle_key_type){ 0 };
    if (muckle_der_more(&fields))
        parameter = muckle_der_next(&fields);
    const char *curve = parameter.tag == MUCKLE_DER_OID ? curve_text : NULL;
    if (oid.tag != MUCKLE_DER_OID || !muckle_der_oid_text(text, oid.content) ||
        (curve != NULL && !muckle_der_oid_text(curve_text, parameter.content)))
        return MUCKLE_ERR_MALFORMED;
    const char *decides = curve != NULL ? curve : text;
    struct muckle_key_type row = muckle_key_type_of(muckle_kem_by_oid(decides), muckle_sig_by_oid(decides));
    if (muckle_read_all(&fields) && (parameter.tag == 0 || curve != NULL) && muckle_same_text(row.oid, text) &&
        muckle_same_text(row.curve, curve))
        *type = row;
    type->id = muckle_der_next(&ahead).whole;
    return MUCKLE_OK;
}

static void put_oid(struct muckle_buffer *out, const char *text)
{
    MUCKLE_OWNED(ASN1_OBJECT) *object = OBJ_txt2obj(text, 1);

    if (object == NULL)
        out->failed = true;
    else
        muckle_der_put(out, MUCKLE_DER_OID, muckle_bytes_at(OBJ_get0_data(object), OBJ_length(object)));
}

void muckle_key_type_put(struct muckle_buffer *out, const struct muckle_key_type *type)
{
    size_t start = out->len;

    put_oid(out, type->oid);
    if (type->curve != NULL)
        put_oid(out, type->curve);
    muckle_der_wrap(out, start, MUCKLE_DER_SEQUENCE);
}

muckle_result muckle_public_read(struct muckle_public *key, struct muckle_bytes spki)
{
    struct muckle_reader r = muckle_reader_of(spki), fields = muckle_der_enter(&r);

    MUCKLE_TRY(muckle_key_type_read(&key->type, &fields));
    key->pk = muckle_der_read_bits(&fields);
    if (!muckle_read_all(&r) || !muckle_read_all(&fields))
        return MUCKLE_ERR_MALFORMED;
    key->compressed = key->type.curve != NULL && key->pk.len == 1 + key->type.pk_len / 2;
    if (key->compressed)
        key->type = (struct muckle_key_type){ .id = key->type.id };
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
    return muckle_same_text(a->type.name, b->type.name) && muckle_equal(a->pk, b->pk);
}

struct muckle_label muckle_pair_label(const struct muckle_public pair[MUCKLE_HALVES])
{
    MUCKLE_BUFFER both = { 0 };
    struct muckle_label label, names[MUCKLE_HALVES] = { { "" }, { "" } };
    struct muckle_hash digest;
    char hex[2 * FINGERPRINT_LEN + 1] = "";

    for (size_t half = 0; half < MUCKLE_HALVES; half++) {
        if (pair[half].pk.len > 0)
            names[half] = muckle_key_label(&pair[half]);
        muckle_put(&both, pair[half].pk);
    }
    if (!both.failed && muckle_digest(&digest, muckle_buffer_bytes(&both)) == MUCKLE_OK)
        muckle_hex(hex, muckle_bytes_at(digest.bytes, FINGERPRINT_LEN));
    snprintf(label.text, sizeof label.text, "%.72s%s%.72s %s", names[0].text,
             names[0].text[0] != '\0' && names[1].text[0] != '\0' ? " + " : "", names[1].text, hex);
    return label;
}

struct muckle_label muckle_keys_label(const struct muckle_keys *keys)
{
    return muckle_pair_label((struct muckle_public[]){ muckle_keys_public(keys, MUCKLE_POST_QUANTUM),
                                                       muckle_keys_public(keys, MUCKLE_CLASSICAL) });
}

struct muckle_public muckle_keys_public(const struct muckle_keys *keys, size_t half)
{
    const struct muckle_kem_key *kem = keys->kem[half];
    const struct muckle_sig_key *sig = keys->sig[half];

    if (kem != NULL)
        return (struct muckle_public){ .type = muckle_key_type_of(kem->kem, NULL), .pk = muckle_kem_public(kem) };
    if (sig != NULL)
        return (struct muckle_public){ .type = muckle_key_type_of(NULL, sig->sig), .pk = muckle_sig_public(sig) };
    return (struct muckle_public){ 0 };
}

muckle_result muckle_keys_import(struct muckle_keys *keys, const struct muckle_public *key)
{
    if (key->type.kem != NULL)
        MUCKLE_TRY(muckle_kem_from_public(&keys->kem[key->type.half], key->type.kem, key->pk, NULL));
    if (key->type.sig != NULL)
        return muckle_sig_from_public(&keys->sig[key->type.half], key->type.sig, key->pk);
    return MUCKLE_OK;
}

muckle_result muckle_keys_borrow(struct muckle_keys *keys, const struct muckle_public *key)
{
    if (key->type.kem != NULL && key->type.sig == NULL)
        return muckle_kem_borrow_public(&keys->kem[key->type.half], key->type.kem, key->pk, NULL);
    return muckle_keys_import(keys, key);
}
