#include "pki/keyfile.h"

#include <limits.h>

#include <openssl/pkcs12.h>

#include "base/text.h"
#include "pki/algorithm.h"
#include "pki/der.h"

#define PBKDF2_ROUNDS 600000

static const char damaged[] = "a private key is damaged; restore the file from a backup";

MUCKLE_DEFINE_OWNED(EVP_PKEY_CTX)

static muckle_result encode_curve_key(struct muckle_buffer *der, const char *curve)
{
    MUCKLE_OWNED(EVP_PKEY) *pkey = EVP_PKEY_Q_keygen(NULL, NULL, "EC", curve);
    MUCKLE_OWNED(PKCS8_PRIV_KEY_INFO) *info = pkey == NULL ? NULL : EVP_PKEY2PKCS8(pkey);

    return info == NULL ? MUCKLE_ERR_INTERNAL : muckle_asn1_encode(der, ASN1_ITEM_rptr(PKCS8_PRIV_KEY_INFO), info);
}

static muckle_result encode_seed(struct muckle_buffer *der, const struct muckle_key_type *type)
{
    muckle_der_put(der, MUCKLE_DER_INTEGER, muckle_bytes_at("", 1));
    muckle_key_type_put(der, type);
    size_t start = der->len;
    uint8_t *seed = muckle_buffer_grow(der, type->seed_len);
    if (seed == NULL)
        return MUCKLE_ERR_MEMORY;
    MUCKLE_TRY(muckle_random(seed, type->seed_len));
    muckle_der_wrap(der, start, type->half == MUCKLE_CLASSICAL ? MUCKLE_DER_OCTETS : MUCKLE_DER_IMPLICIT_0);
    muckle_der_wrap(der, start, MUCKLE_DER_OCTETS);
    muckle_der_wrap(der, 0, MUCKLE_DER_SEQUENCE);
    return muckle_buffer_result(der);
}

static muckle_result put_fresh_key(struct muckle_buffer *out, const struct muckle_key_type *type)
{
    MUCKLE_BUFFER der = { 0 };

    MUCKLE_TRY(type->curve != NULL ? encode_curve_key(&der, type->name) : encode_seed(&der, type));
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
    return muckle_fail(
        err, MUCKLE_ERR_USAGE,
        "'%.64s' is not a post-quantum algorithm; choose from %s, and add +P-384 to combine it with that curve",
        algorithm, list);
}

static struct muckle_key_type type_named(struct muckle_bytes name)
{
    return muckle_key_type_of(muckle_kem_by_name(name), muckle_sig_by_name(name));
}

static muckle_result make_keys(struct muckle_buffer *out, const char *algorithm, bool hybrid, muckle_error *err)
{
    const char *plus = strchr(algorithm, '+');
    struct muckle_key_type pq = type_named(muckle_bytes_at(algorithm, strcspn(algorithm, "+")));
    struct muckle_key_type classical = muckle_key_type_beside(
        plus != NULL ? type_named(muckle_text(plus + 1)) : muckle_key_type_of(&muckle_x25519, &muckle_ed25519), &pq);

    if (pq.name == NULL || pq.half != MUCKLE_POST_QUANTUM)
        return refuse_algorithm(algorithm, err);
    if (classical.name == NULL)
        return muckle_fail(err, MUCKLE_ERR_USAGE, "'%.64s' names no classical partner for %s; choose from %s",
                           algorithm, pq.name, muckle_partners_label(&pq).text);
    if (!hybrid && plus != NULL)
        return muckle_fail(err, MUCKLE_ERR_USAGE, "plain keys have no classical half; leave out '%.64s'", plus);
    if (!hybrid && !muckle_key_type_stands_alone(&pq))
        return muckle_fail(err, MUCKLE_ERR_USAGE, "%s keys need a hybrid certificate: OpenSSL cannot read a plain one",
                           pq.name);
    MUCKLE_TRY(put_fresh_key(out, &pq));
    return hybrid ? put_fresh_key(out, &classical) : MUCKLE_OK;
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

/* An EC key carries its public half, and OpenSSL takes that on trust. */
static bool halves_agree(EVP_PKEY *pkey)
{
    MUCKLE_OWNED(EVP_PKEY_CTX) *context = EVP_PKEY_CTX_new_from_pkey(NULL, pkey, NULL);

    return context != NULL && EVP_PKEY_pairwise_check(context) == 1;
}

/* OpenSSL reads EC keys and the forms that hold an expanded key, which it checks against a seed beside it. */
static muckle_result read_whole(struct muckle_keys *keys, const struct muckle_key_type *type, struct muckle_bytes der)
{
    MUCKLE_OWNED(PKCS8_PRIV_KEY_INFO) *info = muckle_asn1_decode(ASN1_ITEM_rptr(PKCS8_PRIV_KEY_INFO), der);
    MUCKLE_OWNED(EVP_PKEY) *pkey = info == NULL ? NULL : EVP_PKCS82PKEY(info);

    if (pkey == NULL || (type->curve != NULL && !halves_agree(pkey)))
        return MUCKLE_ERR_MALFORMED;
    if (type->kem != NULL)
        MUCKLE_TRY(muckle_kem_from_pkey(&keys->kem[type->half], type->kem, pkey));
    return type->sig != NULL ? muckle_sig_from_pkey(&keys->sig[type->half], type->sig, pkey) : MUCKLE_OK;
}

muckle_result muckle_private_read(struct muckle_keys *keys, struct muckle_key_type *type, struct muckle_bytes der,
                                  muckle_error *err)
{
    struct muckle_reader r = muckle_reader_of(der), fields = muckle_der_enter(&r);
    struct muckle_bytes version = muckle_der_read(&fields, MUCKLE_DER_INTEGER);
    muckle_result result = muckle_key_type_read(type, &fields);
    struct muckle_bytes private_key = muckle_der_read(&fields, MUCKLE_DER_OCTETS);

    if (result != MUCKLE_OK || fields.failed || !muckle_read_all(&r) || version.len != 1)
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE, damaged);
    if (version.data[0] > 1)
        return muckle_fail(err, MUCKLE_ERR_VERSION, "a private key has a later PKCS#8 version than this release reads");
    if (type->name == NULL)
        return MUCKLE_OK;
    if (!muckle_key_type_stands_alone(type) && private_key.len > type->pk_len)
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE,
                           "the %s private key is in the expanded form, which is not supported; only its seed is read, "
                           "as 'muckle pki keygen' writes it",
                           type->name);

    struct muckle_bytes seed = seed_in(private_key, type);
    if (seed.len == 0)
        result = read_whole(keys, type, der);
    else if (type->kem != NULL)
        result = muckle_kem_from_seed(&keys->kem[type->half], type->kem, seed, NULL);
    else
        result = muckle_sig_from_seed(&keys->sig[type->half], type->sig, seed);
    return result == MUCKLE_ERR_MALFORMED ? muckle_fail(err, MUCKLE_ERR_KEY_FILE, damaged) : result;
}

muckle_result muckle_keys_gather(struct muckle_keys *keys, struct muckle_keys *one, const struct muckle_public *wanted,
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

muckle_result muckle_keys_settle(struct muckle_keys *keys, muckle_error *err)
{
    struct muckle_key_type pq = muckle_keys_public(keys, MUCKLE_POST_QUANTUM).type;
    const char *classical = muckle_keys_public(keys, MUCKLE_CLASSICAL).type.name;

    if (pq.name == NULL)
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE,
                           "the file holds no post-quantum key%s%s; make one with 'muckle pki keygen'",
                           classical != NULL ? ", only " : "", classical != NULL ? classical : "");
    if (classical == NULL && !muckle_key_type_stands_alone(&pq))
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE, "the %s key needs its X25519 key beside it, or a P-384 one",
                           pq.name);
    if (pq.kem != NULL)
        muckle_sig_key_free(&keys->sig[MUCKLE_CLASSICAL]);
    else
        muckle_kem_key_free(&keys->kem[MUCKLE_CLASSICAL]);
    if (classical != NULL && muckle_keys_public(keys, MUCKLE_CLASSICAL).type.name == NULL)
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE,
                           "%s and %s do not go together; the classical key must be one of %s", pq.name, classical,
                           muckle_partners_label(&pq).text);
    return MUCKLE_OK;
}

/* With no name, if the key is damaged or unknown. */
static struct muckle_key_type type_of_private(struct muckle_bytes der)
{
    struct muckle_reader r = muckle_reader_of(der), fields = muckle_der_enter(&r);
    struct muckle_key_type type;

    muckle_der_read(&fields, MUCKLE_DER_INTEGER);
    return muckle_key_type_read(&type, &fields) == MUCKLE_OK ? type : (struct muckle_key_type){ 0 };
}

static bool is_25519(struct muckle_key_type type)
{
    return type.kem == &muckle_x25519 || type.sig == &muckle_ed25519;
}

static bool holds_25519(const struct muckle_objects *objects)
{
    struct muckle_bytes der;

    for (size_t at = 0; muckle_objects_next(objects, MUCKLE_KIND_PRIVATE_KEY, &at, &der);)
        if (is_25519(type_of_private(der)))
            return true;
    return false;
}

muckle_result muckle_key_file_read(struct muckle_keys *keys, struct muckle_bytes file,
                                   const struct muckle_public *wanted, muckle_error *err)
{
    MUCKLE_OBJECTS objects = { 0 };
    struct muckle_bytes der, unknown = MUCKLE_NO_BYTES;

    MUCKLE_TRY(muckle_objects_expect(&objects, file, MUCKLE_KIND_PRIVATE_KEY, err));
    if (objects.count[MUCKLE_KIND_PRIVATE_KEY] > MUCKLE_KEYS_MAX)
        return muckle_fail(err, MUCKLE_ERR_LIMIT, "the file holds more than %d private keys", MUCKLE_KEYS_MAX);
    /* Beside an X25519 or Ed25519 key, a stored file may hold other classical keys for other uses, such as TLS. */
    bool only_25519 = wanted == NULL && holds_25519(&objects);
    for (size_t at = 0; muckle_objects_next(&objects, MUCKLE_KIND_PRIVATE_KEY, &at, &der);) {
        MUCKLE_KEYS one = { 0 };
        struct muckle_key_type type;
        MUCKLE_TRY(muckle_private_read(&one, &type, der, err));
        if (only_25519 && type.half == MUCKLE_CLASSICAL && !is_25519(type))
            continue;
        MUCKLE_TRY(muckle_keys_gather(keys, &one, wanted, err));
        if (type.name == NULL)
            unknown = type.id;
    }
    for (size_t half = 0; half < MUCKLE_HALVES; half++) {
        if (muckle_keys_public(keys, half).type.name != NULL || (wanted != NULL && wanted[half].type.name == NULL))
            continue;
        /* What could not be read may be the missing half: passing over it could turn a hybrid set into a plain one. */
        if (unknown.len > 0)
            return muckle_fail(
                err, MUCKLE_ERR_KEY_FILE,
                "a private key is %s, which is not supported for a node; make keys with 'muckle pki keygen'",
                muckle_algorithm_label(unknown).text);
        if (muckle_objects_locked(&objects) || objects.count[MUCKLE_KIND_OTHER] > 0)
            return muckle_objects_lack(&objects, MUCKLE_KIND_PRIVATE_KEY, err);
        if (wanted != NULL)
            return muckle_fail(
                err, MUCKLE_ERR_KEY_FILE,
                "the private key does not match the certificate: the one for its %s key is not in the file; use "
                "the keys that it was issued for, or issue a new one",
                wanted[half].type.name);
    }
    return muckle_keys_settle(keys, err);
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

static muckle_result encrypt_keys(struct muckle_buffer *out, struct muckle_bytes file, struct muckle_bytes passphrase,
                                  muckle_error *err)
{
    MUCKLE_OBJECTS objects = { 0 };
    struct muckle_bytes der;

    if (passphrase.len == 0 || passphrase.len > INT_MAX)
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE, "the passphrase is empty or too long");
    MUCKLE_TRY(muckle_objects_expect(&objects, file, MUCKLE_KIND_PRIVATE_KEY, err));
    for (size_t at = 0; muckle_objects_next(&objects, MUCKLE_KIND_PRIVATE_KEY, &at, &der);) {
        MUCKLE_BUFFER key = { 0 };
        MUCKLE_TRY(encrypt_key(&key, der, passphrase, err));
        muckle_put_pem(out, MUCKLE_KIND_ENCRYPTED_KEY, muckle_buffer_bytes(&key));
    }
    return muckle_buffer_result(out);
}

muckle_result muckle_key_file_encrypt(struct muckle_buffer *out, struct muckle_bytes key_file,
                                      struct muckle_bytes passphrase, muckle_error *err)
{
    return MUCKLE_WITH_OPENSSL(err, encrypt_keys(out, key_file, passphrase, err));
}
