#include "pki/fixture.h"

#include <openssl/err.h>

#include "pki/signer.h"

struct muckle_credentials root, ca, alice;
muckle_error err;

int make_fixture(void **state)
{
    (void)state;
    root = new_ca(NULL, "Root", ALWAYS);
    ca = new_ca(&root, "CA", ALWAYS);
    alice = new_node(&ca, "alice", ALWAYS);
    return 0;
}

int free_fixture(void **state)
{
    (void)state;
    muckle_credentials_free(&root);
    muckle_credentials_free(&ca);
    muckle_credentials_free(&alice);
    return 0;
}

void check_fails(muckle_result result, muckle_result code, const char *part, const char *file, int line)
{
    if (result != code || (code != MUCKLE_OK && err.code != code) || ERR_peek_error() != 0) {
        print_error("expected %d (%s), got %d (%s), with %lx queued\n", code, part, result, err.text, ERR_peek_error());
        _fail(file, line);
    }
    check_contains(err.text, part, file, line);
    err = (muckle_error){ 0 };
}

struct muckle_credentials new_ca(const struct muckle_credentials *issuer, const char *name, struct muckle_dates dates)
{
    struct muckle_credentials made = { 0 };

    assert_passes(muckle_make_ca(&made, issuer, &(struct muckle_subject){ .name = name, .dates = dates }, &err));
    return made;
}

struct muckle_credentials new_node(const struct muckle_credentials *issuer, const char *name, struct muckle_dates dates)
{
    struct muckle_credentials made = { 0 };

    assert_passes(muckle_make_node(&made, issuer, &(struct muckle_subject){ .name = name, .dates = dates }, &err));
    return made;
}

struct muckle_buffer new_crl(const struct muckle_credentials *issuer, struct muckle_bytes revoke,
                             struct muckle_dates dates)
{
    struct muckle_buffer crl = { 0 };
    struct muckle_crl_order order = { .revoke = revoke, .revoked_at = NOW, .dates = dates };

    assert_passes(muckle_issue_crl(&crl, issuer, &order, &err));
    return crl;
}

struct muckle_keys keys_of(const struct muckle_credentials *owner)
{
    struct muckle_keys keys = { 0 };

    assert_passes(muckle_key_file_read(&keys, BYTES(owner->key), NULL, &err));
    return keys;
}

struct muckle_trust *trust_in(struct muckle_bytes roots)
{
    struct muckle_trust *trust = NULL;

    assert_ok(muckle_trust_new(&trust));
    assert_passes(muckle_trust_add_roots(trust, roots, &err));
    return trust;
}

static void *first_of(struct muckle_bytes file, enum muckle_kind kind, const ASN1_ITEM *type)
{
    MUCKLE_OBJECTS objects = { 0 };

    assert_passes(muckle_objects_expect(&objects, file, kind, &err));
    void *object = muckle_asn1_decode(type, muckle_objects_first(&objects, kind));
    assert_non_null(object);
    return object;
}

X509 *draft_of(struct muckle_bytes file)
{
    X509 *draft = first_of(file, MUCKLE_KIND_CERTIFICATE, ASN1_ITEM_rptr(X509));

    set_extension(draft, "2.5.29.73", NULL);
    set_extension(draft, "2.5.29.74", NULL);
    return draft;
}

X509_CRL *crl_draft_of(struct muckle_bytes file)
{
    X509_CRL *draft = first_of(file, MUCKLE_KIND_CRL, ASN1_ITEM_rptr(X509_CRL));

    X509_EXTENSION_free(X509_CRL_delete_ext(draft, X509_CRL_get_ext_by_NID(draft, NID_alt_signature_algorithm, -1)));
    X509_EXTENSION_free(X509_CRL_delete_ext(draft, X509_CRL_get_ext_by_NID(draft, NID_alt_signature_value, -1)));
    return draft;
}

void set_extension(X509 *draft, const char *name, const char *value)
{
    MUCKLE_OWNED(ASN1_OBJECT) *oid = OBJ_txt2obj(name, 0);

    X509_EXTENSION_free(X509_delete_ext(draft, X509_get_ext_by_OBJ(draft, oid, -1)));
    if (value == NULL)
        return;
    MUCKLE_OWNED(X509_EXTENSION) *extension = X509V3_EXT_nconf(NULL, NULL, name, value);
    assert_true(extension != NULL && X509_add_ext(draft, extension, -1));
    ERR_clear_error();
}

static struct muckle_buffer seal_either(X509 *cert, X509_CRL *crl, const struct muckle_credentials *classical,
                                        const struct muckle_credentials *post_quantum)
{
    MUCKLE_KEYS first = keys_of(classical), second = keys_of(post_quantum != NULL ? post_quantum : classical);
    struct muckle_keys both = { .sig = { second.sig[MUCKLE_POST_QUANTUM], first.sig[MUCKLE_CLASSICAL] } };
    struct muckle_keys alone = { .sig = { first.sig[MUCKLE_CLASSICAL] } };
    const struct muckle_keys *keys = post_quantum != NULL ? &both : &alone;
    struct muckle_buffer out = { 0 };

    assert_ok(cert != NULL ? muckle_seal_certificate(&out, cert, keys) : muckle_seal_crl(&out, crl, keys));
    X509_free(cert);
    X509_CRL_free(crl);
    return out;
}

struct muckle_buffer sealed(X509 *draft, const struct muckle_credentials *classical,
                            const struct muckle_credentials *post_quantum)
{
    return seal_either(draft, NULL, classical, post_quantum);
}

struct muckle_buffer sealed_crl(X509_CRL *draft, const struct muckle_credentials *classical,
                                const struct muckle_credentials *post_quantum)
{
    return seal_either(NULL, draft, classical, post_quantum);
}

struct muckle_chain as_sent(struct muckle_bytes file)
{
    MUCKLE_OBJECTS objects = { 0 };
    struct muckle_chain chain = { 0 };
    struct muckle_bytes der;

    assert_ok(muckle_objects_read(&objects, file, MUCKLE_ERR_CERTIFICATE, NULL));
    for (size_t at = 0; muckle_objects_next(&objects, MUCKLE_KIND_CERTIFICATE, &at, &der);)
        assert_ok(muckle_chain_add_der(&chain, der));
    return chain;
}

muckle_result verify_with(struct muckle_trust *trust, struct muckle_bytes chain, const char *name, int64_t now)
{
    MUCKLE_CHAIN sent = as_sent(chain);
    MUCKLE_IDENTITY *peer = NULL;
    muckle_result result = muckle_trust_verify(trust, &sent, name, now, &peer, &err);

    assert_true((peer != NULL) == (result == MUCKLE_OK));
    return result;
}

muckle_result verify(struct muckle_bytes roots, struct muckle_bytes crls, struct muckle_bytes chain, const char *name)
{
    MUCKLE_TRUST *trust = NULL;

    assert_ok(muckle_trust_new(&trust));
    MUCKLE_TRY(muckle_trust_add_roots(trust, roots, &err));
    if (crls.len > 0)
        MUCKLE_TRY(muckle_trust_add_crls(trust, crls, &err));
    return verify_with(trust, chain, name, NOW);
}
