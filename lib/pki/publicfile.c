/* What a node sends to its CA: its public keys, alone, in a request (RFC 2986) or in a chain that it has. */
#include "pki/algorithm.h"
#include "pki/der.h"
#include "pki/identity.h"
#include "pki/keyfile.h"
#include "pki/pem.h"
#include "pki/x509.h"

#define PUBLIC_VERSION 1

MUCKLE_DEFINE_OWNED(X509_REQ)

static muckle_result take_key(struct muckle_keys *keys, struct muckle_bytes spki, muckle_error *err)
{
    MUCKLE_KEYS one = { 0 };
    struct muckle_public key;

    if (muckle_public_read(&key, spki) != MUCKLE_OK || muckle_keys_import(&one, &key) != MUCKLE_OK)
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE, "a public key is damaged; copy the file again");
    if (key.type.name == NULL)
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE,
                           "a public key is %s, which is not supported for a node; make keys with 'muckle pki keygen'",
                           muckle_key_label(&key).text);
    return muckle_keys_gather(keys, &one, NULL, err);
}

/* X.509 (2019) makes the alternative key an attribute of the request. Some ask for it as an extension. */
static muckle_result take_alt_key(struct muckle_keys *keys, X509_REQ *request, muckle_error *err)
{
    int at = X509_REQ_get_attr_by_NID(request, NID_subject_alt_public_key_info, -1);

    if (at >= 0) {
        const ASN1_STRING *spki = X509_ATTRIBUTE_get0_data(X509_REQ_get_attr(request, at), 0, V_ASN1_SEQUENCE, NULL);
        return take_key(keys, spki == NULL ? MUCKLE_NO_BYTES : muckle_asn1_bytes(spki), err);
    }
    STACK_OF(X509_EXTENSION) *wanted = X509_REQ_get_extensions(request);
    muckle_result result = MUCKLE_OK;

    if ((at = X509v3_get_ext_by_NID(wanted, NID_subject_alt_public_key_info, -1)) >= 0)
        result = take_key(keys, muckle_asn1_bytes(X509_EXTENSION_get_data(X509v3_get_ext(wanted, at))), err);
    sk_X509_EXTENSION_pop_free(wanted, X509_EXTENSION_free);
    return result;
}

/* Only the keys are taken: the name and the extensions are the CA's to choose. */
static muckle_result take_request(struct muckle_keys *keys, struct muckle_bytes der, muckle_error *err)
{
    MUCKLE_OWNED(X509_REQ) *request = muckle_asn1_decode(ASN1_ITEM_rptr(X509_REQ), der);
    struct muckle_reader r = muckle_reader_of(der), outer = muckle_der_enter(&r), fields = muckle_der_enter(&outer);
    struct muckle_label fault;
    struct muckle_public key;

    muckle_der_read(&fields, MUCKLE_DER_INTEGER);
    muckle_der_read(&fields, MUCKLE_DER_SEQUENCE);
    struct muckle_bytes spki = muckle_der_next(&fields).whole;
    if (request == NULL || muckle_public_read(&key, spki) != MUCKLE_OK)
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE, "a request is damaged; copy the file again");
    MUCKLE_TRY(take_key(keys, spki, err));
    MUCKLE_TRY(take_alt_key(keys, request, err));
    /* The request for a key that cannot sign is signed by some other key, which proves nothing here. */
    if (key.type.sig == NULL)
        return MUCKLE_OK;
    if (!muckle_signature_is_accepted(muckle_der_next(&outer).whole, &fault))
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE, "the request %s", fault.text);
    muckle_result result =
        MUCKLE_WATCHED(X509_REQ_verify(request, X509_REQ_get0_pubkey(request)) == 1, MUCKLE_ERR_KEY_FILE);
    return result == MUCKLE_OK
               ? MUCKLE_OK
               : muckle_fail(err, result, "the request was not signed by its own key, or was changed since");
}

static muckle_result take_leaf(struct muckle_keys *keys, struct muckle_bytes file, muckle_error *err)
{
    MUCKLE_CHAIN chain = { 0 };
    MUCKLE_X509 leaf = { 0 };

    MUCKLE_TRY(muckle_chain_load(&chain, file, err));
    MUCKLE_TRY(muckle_x509_read(&leaf, muckle_cert_der(chain.certs[0]), err));
    if (muckle_x509_is_ca(&leaf))
        return muckle_x509_fail(err, MUCKLE_ERR_KEY_FILE, &leaf, "belongs to a CA, and cannot be used for a node");
    MUCKLE_TRY(take_key(keys, leaf.tbs.spki, err));
    return leaf.tbs.alt_key.data == NULL ? MUCKLE_OK : take_key(keys, leaf.tbs.alt_key, err);
}

muckle_result muckle_public_file_read(struct muckle_keys *keys, struct muckle_bytes file, muckle_error *err)
{
    MUCKLE_OBJECTS objects = { 0 };
    struct muckle_bytes der;

    MUCKLE_TRY(muckle_objects_read(&objects, file, MUCKLE_ERR_KEY_FILE, err));
    if (objects.version > PUBLIC_VERSION)
        return muckle_fail(err, MUCKLE_ERR_VERSION, "the public file has version %u; use a later release of muckle",
                           objects.version);
    if (objects.count[MUCKLE_KIND_PUBLIC_KEY] + objects.count[MUCKLE_KIND_REQUEST] == 0)
        MUCKLE_TRY(objects.count[MUCKLE_KIND_CERTIFICATE] > 0
                       ? take_leaf(keys, file, err)
                       : muckle_objects_lack(&objects, MUCKLE_KIND_PUBLIC_KEY, err));
    for (size_t at = 0; muckle_objects_next(&objects, MUCKLE_KIND_PUBLIC_KEY, &at, &der);)
        MUCKLE_TRY(take_key(keys, der, err));
    for (size_t at = 0; muckle_objects_next(&objects, MUCKLE_KIND_REQUEST, &at, &der);)
        MUCKLE_TRY(take_request(keys, der, err));
    return muckle_keys_settle(keys, err);
}

static muckle_result make_public(struct muckle_buffer *out, struct muckle_bytes key_file, muckle_error *err)
{
    MUCKLE_KEYS keys = { 0 };

    MUCKLE_TRY(muckle_key_file_read(&keys, key_file, NULL, err));
    muckle_put(out, muckle_text(MUCKLE_PUBLIC_HEADING OPENSSL_MSTR(PUBLIC_VERSION) "\n"));
    for (size_t half = 0; half < MUCKLE_HALVES; half++) {
        MUCKLE_BUFFER der = { 0 };
        struct muckle_public key = muckle_keys_public(&keys, half);
        if (key.type.name == NULL)
            continue;
        muckle_public_put(&der, &key);
        MUCKLE_TRY(muckle_buffer_result(&der));
        muckle_put_pem(out, MUCKLE_KIND_PUBLIC_KEY, muckle_buffer_bytes(&der));
    }
    return muckle_buffer_result(out);
}

muckle_result muckle_public_file_make(struct muckle_buffer *out, struct muckle_bytes key_file, muckle_error *err)
{
    return MUCKLE_WITH_OPENSSL(err, make_public(out, key_file, err));
}
