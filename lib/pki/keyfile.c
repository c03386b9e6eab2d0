#include "pki/keyfile.h"

#include <limits.h>

#include <openssl/pkcs12.h>

#include "base/text.h"
#include "pki/asn1.h"
#include "pki/der.h"
#include "pki/pem.h"

#define PUBLIC_VERSION 1
#define PBKDF2_ROUNDS 600000

static const char damaged[] = "a private key is damaged; restore the file from a backup";

static muckle_result put_fresh_key(struct muckle_buffer *out, struct muckle_key_type type)
{
    MUCKLE_BUFFER der = { 0 };

    muckle_der_put(&der, MUCKLE_DER_INTEGER, muckle_bytes_at("", 1));
    muckle_key_type_put(&der, &type);
    size_t start = der.len;
    uint8_t *seed = muckle_buffer_grow(&der, type.seed_len);
    if (seed == NULL)
        return MUCKLE_ERR_MEMORY;
    MUCKLE_TRY(muckle_random(seed, type.seed_len));
    muckle_der_wrap(&der, start, type.half == MUCKLE_CLASSICAL ? MUCKLE_DER_OCTETS : MUCKLE_DER_IMPLICIT_0);
    muckle_der_wrap(&der, start, MUCKLE_DER_OCTETS);
    muckle_der_wrap(&der, 0, MUCKLE_DER_SEQUENCE);
    MUCKLE_TRY(muckle_buffer_result(&der));
    muckle_put_pem(out, MUCKLE_KIND_PRIVATE_KEY, muckle_buffer_bytes(&der));
    return muckle_buffer_result(out);
}

static muckle_result refuse_algorithm(const char *algorithm, muckle_error *err)
{
    char list[sizeof err->text] = "";

    for (size_t i = 0; muckle_kem_at(i) != NULL; i++)
        if (!muckle_kem_at(i)->classical)
            muckle_list_add(list, sizeof list, muckle_kem_at(i)->name);
    for (size_t i = 0; muckle_sig_at(i) != NULL; i++)
        if (!muckle_sig_at(i)->classical)
            muckle_list_add(list, sizeof list, muckle_sig_at(i)->name);
    return muckle_fail(err, MUCKLE_ERR_USAGE, "'%.64s' is not a post-quantum algorithm; choose from %s", algorithm,
                       list);
}

static muckle_result make_keys(struct muckle_buffer *out, const char *algorithm, bool hybrid, muckle_error *err)
{
    struct muckle_bytes name = muckle_text(algorithm);
    struct muckle_key_type type = muckle_key_type_of(muckle_kem_by_name(name), muckle_sig_by_name(name));

    if (type.name == NULL || type.half != MUCKLE_POST_QUANTUM)
        return refuse_algorithm(algorithm, err);
    if (!hybrid && OBJ_txt2nid(type.oid) == NID_undef)
        return muckle_fail(err, MUCKLE_ERR_USAGE, "%s keys need a hybrid certificate: OpenSSL cannot read a plain one",
                           type.name);
    MUCKLE_TRY(put_fresh_key(out, type));
    if (!hybrid)
        return MUCKLE_OK;
    return put_fresh_key(out, muckle_key_type_of(type.kem != NULL ? &muckle_x25519 : NULL, &muckle_ed25519));
}

muckle_result muckle_key_file_make(struct muckle_buffer *out, const char *algorithm, bool hybrid, muckle_error *err)
{
    return MUCKLE_WITH_OPENSSL(err, make_keys(out, algorithm, hybrid, err));
}

/* The seed, if the private key is nothing else: bare, or in its algorithm's wrapping. */
static struct muckle_bytes seed_in(struct muckle_bytes private_key, const struct muckle_key_type *type)
{
    struct muckle_reader r = muckle_reader_of(private_key);
    struct muckle_bytes seed =
        muckle_der_read(&r, type->half == MUCKLE_CLASSICAL ? MUCKLE_DER_OCTETS : MUCKLE_DER_IMPLICIT_0);

    if (private_key.len == type->seed_len)
        return private_key;
    return muckle_read_all(&r) && seed.len == type->seed_len ? seed : MUCKLE_NO_BYTES;
}

/* OpenSSL reads the forms that hold an expanded key, and checks it against a seed beside it. */
static muckle_result read_expanded(struct muckle_keys *keys, const struct muckle_key_type *type,
                                   struct muckle_bytes der)
{
    MUCKLE_OWNED(PKCS8_PRIV_KEY_INFO) *info = muckle_asn1_decode(ASN1_ITEM_rptr(PKCS8_PRIV_KEY_INFO), der);
    MUCKLE_OWNED(EVP_PKEY) *pkey = info == NULL ? NULL : EVP_PKCS82PKEY(info);

    if (pkey == NULL)
        return MUCKLE_ERR_MALFORMED;
    return type->kem != NULL ? muckle_kem_from_pkey(&keys->kem[type->half], type->kem, pkey)
                             : muckle_sig_from_pkey(&keys->sig[type->half], type->sig, pkey);
}

muckle_result muckle_private_read(struct muckle_keys *keys, struct muckle_bytes der, muckle_error *err)
{
    struct muckle_reader r = muckle_reader_of(der), fields = muckle_der_enter(&r);
    struct muckle_bytes version = muckle_der_read(&fields, MUCKLE_DER_INTEGER);
    struct muckle_key_type type;
    muckle_result result = muckle_key_type_read(&type, &fields);
    struct muckle_bytes private_key = muckle_der_read(&fields, MUCKLE_DER_OCTETS);

    if (result != MUCKLE_OK || fields.failed || !muckle_read_all(&r) || version.len != 1)
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE, damaged);
    if (version.data[0] > 1)
        return muckle_fail(err, MUCKLE_ERR_VERSION, "a private key has a later PKCS#8 version than this release reads");
    if (type.name == NULL)
        return MUCKLE_OK;

    struct muckle_bytes seed = seed_in(private_key, &type);
    if (seed.len == 0)
        result = read_expanded(keys, &type, der);
    else if (type.kem != NULL)
        result = muckle_kem_from_seed(&keys->kem[type.half], type.kem, seed, NULL);
    else
        result = muckle_sig_from_seed(&keys->sig[type.half], type.sig, seed);
    return result == MUCKLE_ERR_MALFORMED ? muckle_fail(err, MUCKLE_ERR_KEY_FILE, damaged) : result;
}

/* Moves the key in `one` over, unless it is unwanted or there already. */
static muckle_result gather(struct muckle_keys *keys, struct muckle_keys *one, const struct muckle_public *wanted,
                            muckle_error *err)
{
    for (size_t half = 0; half < MUCKLE_HALVES; half++) {
        struct muckle_public found = muckle_keys_public(one, half), held = muckle_keys_public(keys, half);
        if (found.type.name == NULL || muckle_public_equal(&found, &held) ||
            (wanted != NULL && !muckle_public_equal(&found, &wanted[half])))
            continue;
        if (held.type.name != NULL)
            return muckle_fail(err, MUCKLE_ERR_KEY_FILE, "the file holds keys of more than one node (%s and %s)",
                               held.type.name, found.type.name);
        keys->kem[half] = one->kem[half];
        keys->sig[half] = one->sig[half];
        one->kem[half] = NULL;
        one->sig[half] = NULL;
    }
    return MUCKLE_OK;
}

static muckle_result check_set(const struct muckle_keys *keys, muckle_error *err)
{
    struct muckle_key_type pq = muckle_keys_public(keys, MUCKLE_POST_QUANTUM).type;
    struct muckle_key_type classical = muckle_keys_public(keys, MUCKLE_CLASSICAL).type;

    if (pq.name == NULL)
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE,
                           "the file holds no post-quantum key that this release knows; make one with 'muckle pki "
                           "keygen'");
    if (classical.name == NULL && OBJ_txt2nid(pq.oid) == NID_undef)
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE, "the %s key needs its X25519 key beside it", pq.name);
    if (classical.name != NULL && (pq.kem == NULL) != (classical.kem == NULL))
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE, "%s and %s do not go together: one signs and the other does not",
                           pq.name, classical.name);
    return MUCKLE_OK;
}

muckle_result muckle_key_file_read(struct muckle_keys *keys, struct muckle_bytes file,
                                   const struct muckle_public *wanted, muckle_error *err)
{
    MUCKLE_OBJECTS objects = { 0 };
    struct muckle_bytes der;

    MUCKLE_TRY(muckle_objects_expect(&objects, file, MUCKLE_KIND_PRIVATE_KEY, err));
    if (objects.count[MUCKLE_KIND_PRIVATE_KEY] > MUCKLE_KEYS_MAX)
        return muckle_fail(err, MUCKLE_ERR_LIMIT, "the file holds more than %d private keys", MUCKLE_KEYS_MAX);
    for (size_t at = 0; muckle_objects_next(&objects, MUCKLE_KIND_PRIVATE_KEY, &at, &der);) {
        MUCKLE_KEYS one = { 0 };
        MUCKLE_TRY(muckle_private_read(&one, der, err));
        MUCKLE_TRY(gather(keys, &one, wanted, err));
    }
    for (size_t half = 0; wanted != NULL && half < MUCKLE_HALVES; half++)
        if (wanted[half].type.name != NULL && muckle_keys_public(keys, half).type.name == NULL)
            return muckle_fail(err, MUCKLE_ERR_KEY_FILE,
                               "the private key does not match the certificate: the one for its %s key is %s",
                               wanted[half].type.name,
                               objects.count[MUCKLE_KIND_ENCRYPTED_KEY] > 0
                                   ? "missing or encrypted; decrypt it with 'openssl pkey'"
                                   : "not in the file; use the keys that it was issued for, or issue a new one");
    return check_set(keys, err);
}

muckle_result muckle_public_file_read(struct muckle_keys *keys, struct muckle_bytes file, muckle_error *err)
{
    MUCKLE_OBJECTS objects = { 0 };
    struct muckle_bytes der;

    MUCKLE_TRY(muckle_objects_expect(&objects, file, MUCKLE_KIND_PUBLIC_KEY, err));
    if (objects.version > PUBLIC_VERSION)
        return muckle_fail(err, MUCKLE_ERR_VERSION, "the public file has version %u; use a later release of muckle",
                           objects.version);
    for (size_t at = 0; muckle_objects_next(&objects, MUCKLE_KIND_PUBLIC_KEY, &at, &der);) {
        MUCKLE_KEYS one = { 0 };
        struct muckle_public key;
        if (muckle_public_read(&key, der) != MUCKLE_OK || muckle_keys_import(&one, &key) != MUCKLE_OK)
            return muckle_fail(err, MUCKLE_ERR_KEY_FILE, "a public key is damaged; copy the file again");
        if (key.type.name == NULL)
            return muckle_fail(err, MUCKLE_ERR_KEY_FILE, "a public key is of an algorithm that Muckle does not use");
        MUCKLE_TRY(gather(keys, &one, NULL, err));
    }
    return check_set(keys, err);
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

static muckle_result encrypt_key(struct muckle_buffer *out, struct muckle_bytes der, struct muckle_bytes passphrase,
                                 muckle_error *err)
{
    MUCKLE_OWNED(PKCS8_PRIV_KEY_INFO) *info = muckle_asn1_decode(ASN1_ITEM_rptr(PKCS8_PRIV_KEY_INFO), der);

    if (info == NULL)
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE, damaged);
    MUCKLE_OWNED(X509_SIG) *sealed = PKCS8_encrypt(NID_hmacWithSHA256, EVP_aes_256_cbc(), (const char *)passphrase.data,
                                                   (int)passphrase.len, NULL, 0, PBKDF2_ROUNDS, info);
    return sealed == NULL ? MUCKLE_ERR_INTERNAL : muckle_asn1_encode(out, ASN1_ITEM_rptr(X509_SIG), sealed);
}

static muckle_result decrypt_key(struct muckle_buffer *out, struct muckle_bytes der, struct muckle_bytes passphrase,
                                 muckle_error *err)
{
    MUCKLE_OWNED(X509_SIG) *sealed = muckle_asn1_decode(ASN1_ITEM_rptr(X509_SIG), der);

    if (sealed == NULL)
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE, damaged);
    MUCKLE_OWNED(PKCS8_PRIV_KEY_INFO) *info = PKCS8_decrypt(sealed, (const char *)passphrase.data, (int)passphrase.len);
    if (info == NULL)
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE, "wrong passphrase");
    return muckle_asn1_encode(out, ASN1_ITEM_rptr(PKCS8_PRIV_KEY_INFO), info);
}

static muckle_result convert(struct muckle_buffer *out, struct muckle_bytes file, bool encrypt,
                             struct muckle_bytes passphrase, muckle_error *err)
{
    MUCKLE_OBJECTS objects = { 0 };
    enum muckle_kind from = encrypt ? MUCKLE_KIND_PRIVATE_KEY : MUCKLE_KIND_ENCRYPTED_KEY;
    struct muckle_bytes der;

    if (passphrase.len == 0 || passphrase.len > INT_MAX)
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE, "the passphrase is empty or too long");
    MUCKLE_TRY(muckle_objects_expect(&objects, file, from, err));
    for (size_t at = 0; muckle_objects_next(&objects, from, &at, &der);) {
        MUCKLE_BUFFER key = { 0 };
        MUCKLE_TRY((encrypt ? encrypt_key : decrypt_key)(&key, der, passphrase, err));
        muckle_put_pem(out, encrypt ? MUCKLE_KIND_ENCRYPTED_KEY : MUCKLE_KIND_PRIVATE_KEY, muckle_buffer_bytes(&key));
    }
    return muckle_buffer_result(out);
}

muckle_result muckle_key_file_encrypt(struct muckle_buffer *out, struct muckle_bytes key_file,
                                      struct muckle_bytes passphrase, muckle_error *err)
{
    return MUCKLE_WITH_OPENSSL(err, convert(out, key_file, true, passphrase, err));
}

muckle_result muckle_key_file_decrypt(struct muckle_buffer *out, struct muckle_bytes key_file,
                                      struct muckle_bytes passphrase, muckle_error *err)
{
    return MUCKLE_WITH_OPENSSL(err, convert(out, key_file, false, passphrase, err));
}
