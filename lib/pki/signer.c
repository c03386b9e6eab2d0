#include "pki/signer.h"

#include "pki/algorithm.h"
#include "pki/der.h"

void muckle_signer_free(struct muckle_signer *signer)
{
    muckle_keys_free(&signer->keys);
    muckle_x509_free(&signer->cert);
    muckle_objects_free(&signer->file);
}

muckle_result muckle_signer_load(struct muckle_signer *signer, const struct muckle_credentials *ca, muckle_error *err)
{
    MUCKLE_TRY(muckle_objects_expect(&signer->file, muckle_buffer_bytes(&ca->cert), MUCKLE_KIND_CERTIFICATE, err));
    MUCKLE_TRY(muckle_x509_read(&signer->cert, muckle_objects_first(&signer->file, MUCKLE_KIND_CERTIFICATE), err));
    MUCKLE_TRY(muckle_x509_check_ca(&signer->cert, err));
    const struct muckle_public *classical = &signer->cert.keys[MUCKLE_CLASSICAL];
    if (classical->pk.len > 0 && classical->type.name == NULL)
        return muckle_x509_fail(err, MUCKLE_ERR_CERTIFICATE, &signer->cert,
                                "has the key %s, with which Muckle verifies but does not issue",
                                muckle_key_label(classical).text);
    if (X509_get0_subject_key_id(signer->cert.x509) == NULL)
        return muckle_x509_fail(err, MUCKLE_ERR_CERTIFICATE, &signer->cert, "has no subject key identifier");
    return muckle_key_file_read(&signer->keys, muckle_buffer_bytes(&ca->key), signer->cert.keys, err);
}

X509_EXTENSION *muckle_extension_new(int nid, const struct muckle_buffer *value)
{
    MUCKLE_OWNED(ASN1_STRING) *octets = ASN1_OCTET_STRING_new();

    if (value->failed || octets == NULL || !ASN1_OCTET_STRING_set(octets, value->data, (int)value->len))
        return NULL;
    return X509_EXTENSION_create_by_NID(NULL, nid, 0, octets);
}

X509_EXTENSION *muckle_authority_extension(X509 *issuer)
{
    MUCKLE_BUFFER value = { 0 };
    MUCKLE_OWNED(ASN1_STRING) *id = X509_get_ext_d2i(issuer, NID_subject_key_identifier, NULL, NULL);

    if (id == NULL)
        return NULL;
    muckle_der_put(&value, MUCKLE_DER_IMPLICIT_0, muckle_asn1_bytes(id));
    muckle_der_wrap(&value, 0, MUCKLE_DER_SEQUENCE);
    return muckle_extension_new(NID_authority_key_identifier, &value);
}

/* One of the two is set. */
struct draft {
    X509 *cert;
    X509_CRL *crl;
};

static muckle_result extend(struct draft draft, int nid, const struct muckle_buffer *value)
{
    MUCKLE_OWNED(X509_EXTENSION) *extension = muckle_extension_new(nid, value);
    bool added = extension != NULL && (draft.cert != NULL ? X509_add_ext(draft.cert, extension, -1)
                                                          : X509_CRL_add_ext(draft.crl, extension, -1));

    return added ? MUCKLE_OK : MUCKLE_ERR_MEMORY;
}

static muckle_result sign_as_usual(struct muckle_buffer *der, struct draft draft, const struct muckle_sig_key *key)
{
    const EVP_MD *digest = key->sig->digest == NULL ? NULL : EVP_get_digestbyname(key->sig->digest);

    if (digest == NULL && key->sig->digest != NULL)
        return MUCKLE_ERR_INTERNAL;
    MUCKLE_TRY(MUCKLE_WATCHED((draft.cert != NULL ? X509_sign(draft.cert, key->pkey, digest)
                                                  : X509_CRL_sign(draft.crl, key->pkey, digest)) > 0,
                              MUCKLE_ERR_INTERNAL));
    return draft.cert != NULL ? muckle_asn1_encode(der, ASN1_ITEM_rptr(X509), draft.cert)
                              : muckle_asn1_encode(der, ASN1_ITEM_rptr(X509_CRL), draft.crl);
}

static muckle_result add_alt_signature(struct draft draft, const struct muckle_keys *keys)
{
    MUCKLE_BUFFER algorithm = { 0 }, der = { 0 }, message = { 0 }, signature = { 0 }, value = { 0 };
    struct muckle_key_type type = muckle_keys_public(keys, MUCKLE_POST_QUANTUM).type;
    struct muckle_tbs tbs;

    muckle_key_type_put(&algorithm, &type);
    MUCKLE_TRY(extend(draft, NID_alt_signature_algorithm, &algorithm));
    /* OpenSSL encodes only what is signed. This first signature is thrown away. */
    MUCKLE_TRY(sign_as_usual(&der, draft, keys->sig[MUCKLE_CLASSICAL]));
    if (!muckle_tbs_read(&tbs, muckle_buffer_bytes(&der)))
        return MUCKLE_ERR_INTERNAL;
    MUCKLE_TRY(muckle_tbs_alt_message(&message, &tbs));
    MUCKLE_TRY(muckle_sign(keys->sig[MUCKLE_POST_QUANTUM], muckle_buffer_bytes(&message), &signature));
    muckle_der_put_bits(&value, muckle_buffer_bytes(&signature));
    return extend(draft, NID_alt_signature_value, &value);
}

static muckle_result seal(struct muckle_buffer *out, struct draft draft, const struct muckle_keys *keys)
{
    MUCKLE_BUFFER der = { 0 };
    bool hybrid = keys->sig[MUCKLE_CLASSICAL] != NULL;

    if (hybrid)
        MUCKLE_TRY(add_alt_signature(draft, keys));
    MUCKLE_TRY(sign_as_usual(&der, draft, keys->sig[hybrid ? MUCKLE_CLASSICAL : MUCKLE_POST_QUANTUM]));
    muckle_put_pem(out, draft.cert != NULL ? MUCKLE_KIND_CERTIFICATE : MUCKLE_KIND_CRL, muckle_buffer_bytes(&der));
    return muckle_buffer_result(out);
}

muckle_result muckle_seal_certificate(struct muckle_buffer *out, X509 *draft, const struct muckle_keys *keys)
{
    return seal(out, (struct draft){ .cert = draft }, keys);
}

muckle_result muckle_seal_crl(struct muckle_buffer *out, X509_CRL *draft, const struct muckle_keys *keys)
{
    return seal(out, (struct draft){ .crl = draft }, keys);
}
