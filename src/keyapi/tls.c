#include "keyapi/tls.h"

#include <search.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include <openssl/err.h>
#include <openssl/x509v3.h>

#include "crypto/buffer.h"
#include "crypto/library.h"
#include "io/route.h"
#include "pki/asn1.h"

#define CHAIN_BYTES_MAX 65536

/* The handshake proves that the client holds its key. The chain is judged later, so that a refusal can say why. */
static int judge_later(X509_STORE_CTX *store, void *unused)
{
    (void)store, (void)unused;
    return 1;
}

static void set_up(SSL_CTX *context)
{
    muckle_tls_obey_system(context);
    if (SSL_CTX_get_min_proto_version(context) < TLS1_2_VERSION)
        SSL_CTX_set_min_proto_version(context, TLS1_2_VERSION);
    /* No resumption: every client shows its credentials. No renegotiation: it would run on the loop. */
    SSL_CTX_set_options(context, SSL_OP_NO_TICKET | SSL_OP_NO_RENEGOTIATION | SSL_OP_CLEANSE_PLAINTEXT);
    SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
    SSL_CTX_set_num_tickets(context, 0);
    SSL_CTX_set_dh_auto(context, 1);
    SSL_CTX_set_max_cert_list(context, CHAIN_BYTES_MAX);
    SSL_CTX_set_verify(context, SSL_VERIFY_PEER, NULL);
    SSL_CTX_set_cert_verify_callback(context, judge_later, NULL);
    muckle_tls_offer_psks(context);
}

muckle_result muckle_tls_new(struct muckle_tls **tls, muckle_error *err)
{
    struct muckle_tls *made = *tls = muckle_algorithms() != NULL ? calloc(1, sizeof *made) : NULL;

    if (made != NULL) {
        made->holders = 1;
        made->context = SSL_CTX_new(TLS_server_method());
    }
    if (made == NULL || made->context == NULL ||
        !SSL_CTX_set_session_id_context(made->context, (const uint8_t *)"muckle", sizeof "muckle")) {
        muckle_tls_release(tls);
        ERR_clear_error();
        return muckle_fail(err, MUCKLE_ERR_INTERNAL, "OpenSSL cannot make a TLS server; check its configuration");
    }
    set_up(made->context);
    ERR_clear_error();
    return MUCKLE_OK;
}

struct muckle_tls *muckle_tls_hold(struct muckle_tls *tls)
{
    tls->holders++;
    return tls;
}

static void free_login(void *login)
{
    muckle_release(login, sizeof(struct muckle_login));
}

static void keep_id(void *id)
{
    (void)id;
}

void muckle_tls_release(struct muckle_tls **tls)
{
    struct muckle_tls *old = *tls;

    *tls = NULL;
    if (old == NULL || --old->holders > 0)
        return;
    SSL_CTX_free(old->context);
    for (size_t i = 0; i < old->ca_count; i++)
        muckle_x509_free(&old->cas[i]->cert);
    for (size_t i = 0; i < old->crl_count; i++) {
        muckle_crl_free(&old->crls[i]->crl);
        muckle_buffer_free(&old->crls[i]->der);
    }
    tdestroy(old->saes, keep_id);
    tdestroy(old->classical, keep_id);
    tdestroy(old->names, free_login);
    tdestroy(old->psks, free_login);
    muckle_arena_free(&old->arena);
    free(old);
}

/* A login starts with its name. */
static int compare_names(const void *a, const void *b)
{
    return strcmp(a, b);
}

static muckle_result add_id(struct muckle_tls *tls, void **tree, const char *sae, muckle_error *err)
{
    const char *copy = muckle_arena_text(&tls->arena, muckle_text(sae));

    return muckle_explain(err,
                          copy != NULL && tsearch(copy, tree, compare_names) != NULL ? MUCKLE_OK : MUCKLE_ERR_MEMORY);
}

muckle_result muckle_tls_allow_classical(struct muckle_tls *tls, const char *sae, muckle_error *err)
{
    return add_id(tls, &tls->classical, sae, err);
}

bool muckle_tls_has_sae(const struct muckle_tls *tls, const char *sae)
{
    return tfind(sae, &tls->saes, compare_names) != NULL;
}

muckle_result muckle_tls_add_login(struct muckle_tls *tls, const char *name, struct muckle_bytes psk, const char *sae,
                                   muckle_error *err)
{
    struct muckle_login *login = psk.len <= MUCKLE_TLS_PSK_MAX ? muckle_alloc(sizeof *login) : NULL;

    if (login == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    snprintf(login->name, sizeof login->name, "%s", name);
    snprintf(login->sae, sizeof login->sae, "%s", sae);
    login->psk_len = psk.len;
    muckle_copy(login->psk, psk);
    struct muckle_login *const *place = tsearch(login, psk.len > 0 ? &tls->psks : &tls->names, compare_names);
    if (place != NULL && *place == login)
        return add_id(tls, &tls->saes, sae, err);
    free_login(login);
    if (place == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    return muckle_fail(err, MUCKLE_ERR_CONFIG, "SAE '%s' has the %s '%s' too; give each its own", (*place)->sae,
                       psk.len > 0 ? "PSK identity" : "certificate name", name);
}

static bool copy_name(char name[MUCKLE_SAE_ID_MAX + 1], struct muckle_bytes text)
{
    if (text.len == 0 || text.len > MUCKLE_SAE_ID_MAX || memchr(text.data, '\0', text.len) != NULL)
        return false;
    muckle_copy(name, text);
    name[text.len] = '\0';
    return true;
}

static const struct muckle_login *find_login(void *const *tree, const char *name)
{
    const struct muckle_login *const *place = tfind(name, tree, compare_names);

    return place != NULL ? *place : NULL;
}

const struct muckle_login *muckle_tls_find_psk(const struct muckle_tls *tls, struct muckle_bytes identity)
{
    char name[MUCKLE_SAE_ID_MAX + 1];

    return copy_name(name, identity) ? find_login(&tls->psks, name) : NULL;
}

SSL *muckle_tls_accept(struct muckle_proof *proof)
{
    SSL *ssl = SSL_new(proof->tls->context);
    BIO *in = BIO_new(BIO_s_mem()), *out = BIO_new(BIO_s_mem());

    if (ssl == NULL || in == NULL || out == NULL || !SSL_set_app_data(ssl, proof)) {
        SSL_free(ssl);
        BIO_free(in);
        BIO_free(out);
        return NULL;
    }
    SSL_set_bio(ssl, in, out);
    SSL_set_accept_state(ssl);
    return ssl;
}

/* It passes over a CA's certificate that has expired already, as a client may send one that its path does not need. */
static int64_t first_expiry(const STACK_OF(X509) * chain)
{
    int64_t first = 0, date, now = time(NULL);

    for (int i = 0; i < sk_X509_num(chain); i++)
        if (muckle_asn1_seconds(&date, X509_get0_notAfter(sk_X509_value(chain, i))) &&
            (i == 0 || (date >= now && date < first)))
            first = date;
    return first;
}

static void describe_hop(struct muckle_proof *proof, SSL *ssl, const struct sockaddr *from)
{
    const char *group = SSL_get0_group_name(ssl);
    struct muckle_hop *hop = &proof->hop;

    if (SSL_version(ssl) >= TLS1_3_VERSION && group != NULL && strstr(group, "MLKEM") != NULL)
        hop->kind = MUCKLE_HOP_POST_QUANTUM;
    else
        hop->kind = proof->psk != NULL ? MUCKLE_HOP_PSK : MUCKLE_HOP_CLASSICAL;
    /* The simulator stands for a KME, which has no such rule. */
    hop->exposed = hop->kind == MUCKLE_HOP_CLASSICAL && !proof->tls->any_name && !muckle_route_is_direct(from);
    snprintf(hop->details, sizeof hop->details, "%s %s%s%s", SSL_get_version(ssl), SSL_get_cipher_name(ssl),
             group != NULL ? " " : "", group != NULL ? group : "");
}

void muckle_proof_complete(struct muckle_proof *proof, SSL *ssl, const struct sockaddr *from)
{
    X509 *leaf = SSL_get0_peer_certificate(ssl);
    STACK_OF(X509) *rest = SSL_get_peer_cert_chain(ssl);

    /* In TLS 1.3 a PSK that was looked up may yet have been passed over, and then it proves nothing. */
    if (SSL_version(ssl) >= TLS1_3_VERSION && !SSL_session_reused(ssl))
        proof->psk = NULL;
    describe_hop(proof, ssl, from);
    if (proof->psk != NULL || leaf == NULL)
        return;
    proof->chain = rest != NULL ? X509_chain_up_ref(rest) : sk_X509_new_null();
    if (proof->chain != NULL && !X509_add_cert(proof->chain, leaf, X509_ADD_FLAG_UP_REF | X509_ADD_FLAG_PREPEND)) {
        OSSL_STACK_OF_X509_free(proof->chain);
        proof->chain = NULL;
    }
    proof->not_after = first_expiry(proof->chain);
}

void muckle_proof_free(struct muckle_proof *proof)
{
    OSSL_STACK_OF_X509_free(proof->chain);
    muckle_tls_release(&proof->tls);
    *proof = (struct muckle_proof){ 0 };
}

static bool read_common_name(char name[MUCKLE_SAE_ID_MAX + 1], const X509 *cert)
{
    const X509_NAME *subject = X509_get_subject_name(cert);
    int at = X509_NAME_get_index_by_NID(subject, NID_commonName, -1);
    uint8_t *text = NULL;

    if (at < 0 || X509_NAME_get_index_by_NID(subject, NID_commonName, at) >= 0)
        return false;
    int len = ASN1_STRING_to_UTF8(&text, X509_NAME_ENTRY_get_data(X509_NAME_get_entry(subject, at)));
    bool named = len > 0 && copy_name(name, muckle_bytes_at(text, (size_t)len));
    OPENSSL_free(text);
    return named;
}

static muckle_result identify_chain(const struct muckle_tls *tls, STACK_OF(X509) * chain,
                                    char sae[MUCKLE_SAE_ID_MAX + 1], muckle_error *err)
{
    char name[MUCKLE_SAE_ID_MAX + 1];
    muckle_result result = muckle_tls_check_chain(tls, chain, err);

    if (result != MUCKLE_OK)
        return muckle_fail_in(err, result, "no valid client certificate from a CA that this KME trusts");
    if (!read_common_name(name, sk_X509_value(chain, 0)))
        return muckle_fail(err, MUCKLE_ERR_CERTIFICATE, "the client certificate shall have exactly one common name");
    const struct muckle_login *login = find_login(&tls->names, name);
    if (login == NULL && !tls->any_name)
        return muckle_fail(err, MUCKLE_ERR_UNKNOWN_PEER, "no SAE of this node has the certificate name '%s'", name);
    snprintf(sae, MUCKLE_SAE_ID_MAX + 1, "%s", login != NULL ? login->sae : name);
    return MUCKLE_OK;
}

static muckle_result check_hop(const struct muckle_tls *tls, const struct muckle_hop *hop, const char *sae,
                               muckle_error *err)
{
    if (!hop->exposed || tfind(sae, &tls->classical, compare_names) != NULL)
        return MUCKLE_OK;
    return muckle_fail(err, MUCKLE_ERR_REFUSED,
                       "'%s' connects from another network with classical TLS (%s), which a quantum computer could "
                       "read later; use X25519MLKEM768 or a PSK, or set classical_tls = yes in its [sae] section",
                       sae, hop->details);
}

muckle_result muckle_tls_identify(const struct muckle_tls *tls, const struct muckle_proof *proof,
                                  char sae[MUCKLE_SAE_ID_MAX + 1], muckle_error *err)
{
    const struct muckle_login *shown = proof->psk;

    if (proof->chain != NULL) {
        MUCKLE_TRY(identify_chain(tls, proof->chain, sae, err));
        return check_hop(tls, &proof->hop, sae, err);
    }
    if (shown == NULL)
        return muckle_fail(err, MUCKLE_ERR_AUTH, "no client certificate, and no PSK identity that this KME knows");
    const struct muckle_login *login = find_login(&tls->psks, shown->name);
    if (login == NULL ||
        !muckle_equal(muckle_bytes_at(login->psk, login->psk_len), muckle_bytes_at(shown->psk, shown->psk_len)))
        return muckle_fail(err, MUCKLE_ERR_REVOKED, "the PSK of '%s' has been removed or replaced", shown->name);
    memcpy(sae, login->sae, sizeof login->sae);
    return MUCKLE_OK;
}
