#include "pki/issue.h"

#include <muckle/muckle.h>

#include "base/text.h"
#include "pki/der.h"
#include "pki/signer.h"

#define SERIAL_LEN 16
#define KEY_ID_LEN 20
#define DER_DNS_NAME 0x82

enum role {
    ROOT,
    INTERMEDIATE,
    NODE
};

void muckle_credentials_free(struct muckle_credentials *credentials)
{
    muckle_buffer_free(&credentials->cert);
    muckle_buffer_free(&credentials->key);
}

static muckle_result check_subject(const struct muckle_subject *subject, enum role role, muckle_error *err)
{
    struct muckle_bytes name = muckle_text(subject->name);
    char printable[MUCKLE_CA_NAME_MAX * 4];

    muckle_escape(printable, sizeof printable, name);
    if (role == NODE && !muckle_is_name(name, MUCKLE_NAME_MAX))
        return muckle_fail(
            err, MUCKLE_ERR_USAGE,
            "'%.100s' cannot name a node: use up to %d letters, digits, '.', '-' and '_', first a letter "
            "or digit",
            subject->name, MUCKLE_NAME_MAX);
    if (name.len == 0 || name.len > MUCKLE_CA_NAME_MAX || strcmp(printable, subject->name) != 0)
        return muckle_fail(err, MUCKLE_ERR_USAGE, "the name of a CA has 1 to %d bytes of printable UTF-8",
                           MUCKLE_CA_NAME_MAX);
    if (subject->dates.not_after < subject->dates.not_before)
        return muckle_fail(err, MUCKLE_ERR_USAGE, "the certificate would expire before it starts");
    return MUCKLE_OK;
}

static bool set_serial(X509 *draft)
{
    uint8_t serial[SERIAL_LEN];

    if (muckle_random(serial, sizeof serial) != MUCKLE_OK)
        return false;
    serial[0] = (uint8_t)((serial[0] & 0x3f) | 0x40); /* positive, and always of this length */
    return ASN1_STRING_set(X509_get_serialNumber(draft), serial, sizeof serial);
}

static bool set_subject(X509 *draft, const char *common_name)
{
    X509_NAME *name = X509_NAME_new();
    bool set =
        name != NULL &&
        X509_NAME_add_entry_by_NID(name, NID_commonName, MBSTRING_UTF8, (const uint8_t *)common_name, -1, -1, 0) &&
        X509_set_subject_name(draft, name);

    X509_NAME_free(name);
    return set;
}

bool muckle_certificate_begin(X509 *draft, const struct muckle_subject *subject, const X509 *issuer)
{
    return X509_set_version(draft, X509_VERSION_3) && set_serial(draft) && set_subject(draft, subject->name) &&
           X509_set_issuer_name(draft, X509_get_subject_name(issuer)) &&
           ASN1_TIME_set(X509_getm_notBefore(draft), (time_t)subject->dates.not_before) != NULL &&
           ASN1_TIME_set(X509_getm_notAfter(draft), (time_t)subject->dates.not_after) != NULL;
}

/* Takes the extension over, which may be NULL. */
static bool add(X509 *draft, X509_EXTENSION *extension, bool critical)
{
    bool added =
        extension != NULL && X509_EXTENSION_set_critical(extension, critical) && X509_add_ext(draft, extension, -1);

    X509_EXTENSION_free(extension);
    return added;
}

/* X.509 has no extension by which a CA speaks of its own CRL, and every other program passes over these two. */
static const int need_extensions[] = {
    [MUCKLE_CRL_NEEDED] = NID_netscape_ca_revocation_url,
    [MUCKLE_CRL_NEEDED_BY_NODES] = NID_netscape_revocation_url,
};

enum muckle_crl_need muckle_crl_need_of(const struct muckle_x509 *ca)
{
    for (enum muckle_crl_need need = MUCKLE_CRL_NEEDED; need < MUCKLE_COUNT(need_extensions); need++)
        if (X509_get_ext_by_NID(ca->x509, need_extensions[need], -1) >= 0)
            return need;
    return MUCKLE_CRL_NOT_NEEDED;
}

bool muckle_crl_need_set(X509 *draft, enum muckle_crl_need need)
{
    return need == MUCKLE_CRL_NOT_NEEDED ||
           add(draft, X509V3_EXT_nconf_nid(NULL, NULL, need_extensions[need], MUCKLE_CRL_NAME), false);
}

static bool set_usual_key(X509 *draft, const struct muckle_public *key)
{
    ASN1_OBJECT *oid = OBJ_txt2obj(key->type.oid, 1);
    ASN1_OBJECT *curve = key->type.curve == NULL ? NULL : OBJ_txt2obj(key->type.curve, 1);
    uint8_t *pk = OPENSSL_memdup(key->pk.data, key->pk.len);
    /* OpenSSL 4 gives it as const, and has no other way to set a key of a type that it does not know. */
    X509_PUBKEY *field = (X509_PUBKEY *)X509_get_X509_PUBKEY(draft);

    if (oid != NULL && pk != NULL && (curve != NULL || key->type.curve == NULL) &&
        X509_PUBKEY_set0_param(field, oid, curve != NULL ? V_ASN1_OBJECT : V_ASN1_UNDEF, curve, pk, (int)key->pk.len))
        return true;
    ASN1_OBJECT_free(oid);
    ASN1_OBJECT_free(curve);
    OPENSSL_free(pk);
    return false;
}

static bool set_keys(X509 *draft, const struct muckle_keys *keys)
{
    MUCKLE_BUFFER spki = { 0 }, id = { 0 };
    struct muckle_public pq = muckle_keys_public(keys, MUCKLE_POST_QUANTUM);
    struct muckle_public classical = muckle_keys_public(keys, MUCKLE_CLASSICAL);
    const struct muckle_public *usual = classical.type.name != NULL ? &classical : &pq;
    struct muckle_hash digest;

    if (!set_usual_key(draft, usual) || muckle_digest(&digest, usual->pk) != MUCKLE_OK)
        return false;
    muckle_der_put(&id, MUCKLE_DER_OCTETS, muckle_bytes_at(digest.bytes, KEY_ID_LEN)); /* RFC 7093, method 2 */
    muckle_public_put(&spki, &pq);
    return add(draft, muckle_extension_new(NID_subject_key_identifier, &id), false) &&
           (usual == &pq || add(draft, muckle_extension_new(NID_subject_alt_public_key_info, &spki), false));
}

static const char *usage_of(enum role role, const struct muckle_keys *keys)
{
    if (role != NODE)
        return "keyCertSign,cRLSign";
    if (keys->sig[MUCKLE_POST_QUANTUM] != NULL)
        return "digitalSignature";
    /* It speaks of the usual key, and a curve's must not have keyEncipherment (RFC 8813 and RFC 9295). */
    return keys->kem[MUCKLE_CLASSICAL] != NULL ? "keyAgreement" : "keyEncipherment";
}

static bool set_role(X509 *draft, enum role role, const char *name, const struct muckle_keys *keys)
{
    static const char *const constraints[] = {
        [ROOT] = "CA:TRUE", [INTERMEDIATE] = "CA:TRUE,pathlen:0", [NODE] = "CA:FALSE"
    };
    MUCKLE_BUFFER names = { 0 };

    muckle_der_put(&names, DER_DNS_NAME, muckle_text(name));
    muckle_der_wrap(&names, 0, MUCKLE_DER_SEQUENCE);
    return add(draft, X509V3_EXT_nconf_nid(NULL, NULL, NID_basic_constraints, constraints[role]), true) &&
           add(draft, X509V3_EXT_nconf_nid(NULL, NULL, NID_key_usage, usage_of(role, keys)), true) &&
           (role != NODE || add(draft, muckle_extension_new(NID_subject_alt_name, &names), false));
}

static muckle_result certify(struct muckle_buffer *out, enum role role, enum muckle_crl_need need,
                             const struct muckle_subject *subject, const struct muckle_keys *keys,
                             const struct muckle_signer *signer)
{
    MUCKLE_OWNED(X509) *draft = X509_new();
    X509 *issuer = role == ROOT ? draft : signer->cert.x509;

    if (draft == NULL || !muckle_certificate_begin(draft, subject, issuer) ||
        !set_role(draft, role, subject->name, keys) || !set_keys(draft, keys) || !muckle_crl_need_set(draft, need) ||
        (role != ROOT && !add(draft, muckle_authority_extension(issuer), false)))
        return MUCKLE_ERR_INTERNAL;
    return muckle_seal_certificate(out, draft, role == ROOT ? keys : &signer->keys);
}

static muckle_result issue(struct muckle_buffer *out, enum role role, enum muckle_crl_need need,
                           const struct muckle_subject *subject, const struct muckle_keys *keys,
                           const struct muckle_credentials *issuer, muckle_error *err)
{
    MUCKLE_SIGNER signer = { 0 };
    struct muckle_bytes der;

    MUCKLE_TRY(check_subject(subject, role, err));
    if (role != NODE && keys->sig[MUCKLE_POST_QUANTUM] == NULL)
        return muckle_fail(err, MUCKLE_ERR_USAGE, "a CA needs a key that signs: ML-DSA-44, ML-DSA-65 or ML-DSA-87");
    if (role == ROOT)
        return certify(out, role, need, subject, keys, NULL);

    MUCKLE_TRY(muckle_signer_load(&signer, issuer, err));
    if (role == INTERMEDIATE && X509_get_pathlen(signer.cert.x509) == 0)
        return muckle_x509_fail(err, MUCKLE_ERR_USAGE, &signer.cert, "can issue to nodes only; use the root");
    if (role == INTERMEDIATE &&
        muckle_same_name(muckle_text(subject->name), muckle_name_label(X509_get_subject_name(signer.cert.x509)).text))
        return muckle_fail(err, MUCKLE_ERR_USAGE, "an intermediate CA needs another name than its issuer");
    MUCKLE_TRY(certify(out, role, need, subject, keys, &signer));
    if (!muckle_x509_is_root(&signer.cert))
        for (size_t at = 0; muckle_objects_next(&signer.file, MUCKLE_KIND_CERTIFICATE, &at, &der);)
            muckle_put_pem(out, MUCKLE_KIND_CERTIFICATE, der);
    return muckle_buffer_result(out);
}

static muckle_result make(struct muckle_credentials *made, enum role role, enum muckle_crl_need need,
                          const struct muckle_credentials *issuer, const struct muckle_subject *subject,
                          muckle_error *err)
{
    MUCKLE_KEYS keys = { 0 };
    const char *usual = role == NODE ? MUCKLE_NODE_ALGORITHM : MUCKLE_CA_ALGORITHM;

    MUCKLE_TRY(muckle_key_file_make(&made->key, subject->algorithm ? subject->algorithm : usual, !subject->plain, err));
    MUCKLE_TRY(muckle_key_file_read(&keys, muckle_buffer_bytes(&made->key), NULL, err));
    return issue(&made->cert, role, need, subject, &keys, issuer, err);
}

muckle_result muckle_make_ca(struct muckle_credentials *ca, const struct muckle_credentials *issuer,
                             const struct muckle_subject *subject, muckle_error *err)
{
    return muckle_make_revoking_ca(ca, issuer, subject, MUCKLE_CRL_NOT_NEEDED, err);
}

muckle_result muckle_make_revoking_ca(struct muckle_credentials *ca, const struct muckle_credentials *issuer,
                                      const struct muckle_subject *subject, enum muckle_crl_need need,
                                      muckle_error *err)
{
    return MUCKLE_WITH_OPENSSL(err, make(ca, issuer == NULL ? ROOT : INTERMEDIATE, need, issuer, subject, err));
}

muckle_result muckle_make_node(struct muckle_credentials *node, const struct muckle_credentials *issuer,
                               const struct muckle_subject *subject, muckle_error *err)
{
    return MUCKLE_WITH_OPENSSL(err, make(node, NODE, MUCKLE_CRL_NOT_NEEDED, issuer, subject, err));
}

static muckle_result issue_for_file(struct muckle_buffer *chain, const struct muckle_credentials *issuer,
                                    const struct muckle_subject *subject, struct muckle_bytes public_file,
                                    muckle_error *err)
{
    MUCKLE_KEYS keys = { 0 };

    MUCKLE_TRY(muckle_public_file_read(&keys, public_file, err));
    return issue(chain, NODE, MUCKLE_CRL_NOT_NEEDED, subject, &keys, issuer, err);
}

muckle_result muckle_issue(struct muckle_buffer *chain, const struct muckle_credentials *issuer,
                           const struct muckle_subject *subject, struct muckle_bytes public_file, muckle_error *err)
{
    return MUCKLE_WITH_OPENSSL(err, issue_for_file(chain, issuer, subject, public_file, err));
}
