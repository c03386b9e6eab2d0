#include "pki/tbs.h"

#include <stdio.h>

#include "pki/algorithm.h"
#include "pki/der.h"

/* Counting SEQUENCEs: signature, issuer, validity, subject, subjectPublicKeyInfo. A CRL has at most three. */
#define SPKI_SEQUENCE 5

static struct muckle_bytes *field_for(struct muckle_tbs *tbs, struct muckle_bytes oid)
{
    if (oid.len != 3 || oid.data[0] != 2 * 40 + 5 || oid.data[1] != 29)
        return NULL;
    switch (oid.data[2]) {
    case 72:
        return &tbs->alt_key;
    case 73:
        return &tbs->alt_algorithm;
    case 74:
        return &tbs->alt_signature;
    default:
        return NULL;
    }
}

static bool read_extension(struct muckle_tbs *tbs, struct muckle_der extension)
{
    struct muckle_reader r = muckle_reader_of(extension.content);
    struct muckle_bytes *field = field_for(tbs, muckle_der_read(&r, MUCKLE_DER_OID));
    struct muckle_der value = muckle_der_next(&r);

    if (value.tag == MUCKLE_DER_BOOLEAN)
        value = muckle_der_next(&r);
    if (extension.tag != MUCKLE_DER_SEQUENCE || value.tag != MUCKLE_DER_OCTETS || !muckle_read_all(&r))
        return false;
    if (field == NULL)
        return true;
    if (field->data != NULL)
        return false;
    *field = value.content;
    if (field == &tbs->alt_signature)
        tbs->alt_signature_extension = extension.whole;
    return true;
}

static bool read_extensions(struct muckle_tbs *tbs, struct muckle_der tagged)
{
    struct muckle_reader r = muckle_reader_of(tagged.content);

    tbs->extensions_tag = tagged.tag;
    tbs->extensions = muckle_der_read(&r, MUCKLE_DER_SEQUENCE);
    for (struct muckle_reader list = muckle_reader_of(tbs->extensions); muckle_der_more(&list);)
        if (!read_extension(tbs, muckle_der_next(&list)))
            return false;
    return muckle_read_all(&r);
}

bool muckle_tbs_read(struct muckle_tbs *tbs, struct muckle_bytes der)
{
    struct muckle_reader r = muckle_reader_of(der), outer = muckle_der_enter(&r);
    struct muckle_der whole = muckle_der_next(&outer), algorithm = muckle_der_next(&outer);
    struct muckle_bytes signature = muckle_der_read_bits(&outer);
    struct muckle_reader fields = muckle_reader_of(whole.content);
    size_t sequences = 0;

    if (whole.tag != MUCKLE_DER_SEQUENCE || algorithm.tag != MUCKLE_DER_SEQUENCE || !muckle_read_all(&r) ||
        !muckle_read_all(&outer))
        return false;
    *tbs = (struct muckle_tbs){ whole.whole, algorithm.whole, signature, .head.data = fields.next };
    while (muckle_der_more(&fields)) {
        struct muckle_der field = muckle_der_next(&fields);
        if (sequences == 0 && field.tag != MUCKLE_DER_SEQUENCE)
            tbs->head.len += field.whole.len;
        else if (field.tag == MUCKLE_DER_EXPLICIT_0 || field.tag == MUCKLE_DER_EXPLICIT_3)
            return muckle_read_all(&fields) && read_extensions(tbs, field);
        else if (sequences == 0)
            tbs->body.data = fields.next;
        else
            tbs->body.len += field.whole.len;
        if (field.tag == MUCKLE_DER_SEQUENCE && sequences == 0)
            tbs->algorithm = field.whole;
        if (field.tag == MUCKLE_DER_SEQUENCE && ++sequences == SPKI_SEQUENCE)
            tbs->spki = field.whole;
    }
    return !fields.failed;
}

muckle_result muckle_tbs_alt_message(struct muckle_buffer *message, const struct muckle_tbs *tbs)
{
    muckle_put(message, tbs->head);
    muckle_put(message, tbs->body);
    size_t start = message->len;
    for (struct muckle_reader r = muckle_reader_of(tbs->extensions); muckle_der_more(&r);) {
        struct muckle_bytes extension = muckle_der_next(&r).whole;
        if (extension.data != tbs->alt_signature_extension.data)
            muckle_put(message, extension);
    }
    muckle_der_wrap(message, start, MUCKLE_DER_SEQUENCE);
    muckle_der_wrap(message, start, tbs->extensions_tag);
    muckle_der_wrap(message, 0, MUCKLE_DER_SEQUENCE);
    return muckle_buffer_result(message);
}

static muckle_result verify(const struct muckle_public *key, struct muckle_bytes message, struct muckle_bytes signature)
{
    muckle_result result = muckle_verify(key->type.sig, key->pk, message, signature);

    return result == MUCKLE_ERR_AUTH ? MUCKLE_ERR_UNTRUSTED : result;
}

muckle_result muckle_tbs_verify(const struct muckle_tbs *tbs, const struct muckle_public *issuer)
{
    /* A pure scheme's signatures have the identifier of its keys. */
    if (!muckle_equal(tbs->algorithm, issuer->type.id) || !muckle_equal(tbs->outer_algorithm, issuer->type.id))
        return MUCKLE_ERR_UNTRUSTED;
    return verify(issuer, tbs->whole, tbs->signature);
}

muckle_result muckle_tbs_alt_verify(const struct muckle_tbs *tbs, const struct muckle_public *issuer,
                                    struct muckle_label *fault)
{
    MUCKLE_BUFFER message = { 0 };
    struct muckle_reader algorithm = muckle_reader_of(tbs->alt_algorithm), value = muckle_reader_of(tbs->alt_signature);
    struct muckle_bytes signature = muckle_der_read_bits(&value);
    struct muckle_key_type type;

    *fault = (struct muckle_label){ "has no post-quantum signature" };
    if (tbs->alt_signature.data == NULL)
        return MUCKLE_ERR_UNTRUSTED;
    *fault = (struct muckle_label){ "has a wrong post-quantum signature" };
    if (muckle_key_type_read(&type, &algorithm) != MUCKLE_OK || !muckle_read_all(&algorithm) ||
        !muckle_read_all(&value))
        return MUCKLE_ERR_UNTRUSTED;
    if (type.sig == NULL || type.half != MUCKLE_POST_QUANTUM)
        snprintf(fault->text, sizeof fault->text, "has an alternative signature by %.128s, which is not supported",
                 muckle_signature_label(type.id).text);
    if (type.sig == NULL || type.sig != issuer->type.sig)
        return MUCKLE_ERR_UNTRUSTED;
    MUCKLE_TRY(muckle_tbs_alt_message(&message, tbs));
    return verify(issuer, muckle_buffer_bytes(&message), signature);
}
