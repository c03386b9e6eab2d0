/* The TLS baseline. It gets every setting that makes it faster without dropping a check. */
#include "baselines.h"

#include <openssl/pem.h>
#include <openssl/ssl.h>

#define GROUP "X25519MLKEM768"
#define SIGNATURE "ML-DSA-87"
#define PIPE_SIZE 65536

static SSL_CTX *client_context, *server_context;

static BIO *reader_of(const struct muckle_buffer *file)
{
    return BIO_new_mem_buf(file->data, (int)file->len);
}

static void use_credentials(SSL_CTX *context, const struct muckle_credentials *own, const struct muckle_buffer *roots)
{
    BIO *chain = reader_of(&own->cert), *key_file = reader_of(&own->key), *root_file = reader_of(roots);
    X509 *leaf = PEM_read_bio_X509(chain, NULL, NULL, NULL), *root = PEM_read_bio_X509(root_file, NULL, NULL, NULL);
    EVP_PKEY *key = PEM_read_bio_PrivateKey(key_file, NULL, NULL, NULL);

    require(leaf != NULL && root != NULL && key != NULL && SSL_CTX_use_certificate(context, leaf) &&
                SSL_CTX_use_PrivateKey(context, key) &&
                SSL_CTX_add0_chain_cert(context, PEM_read_bio_X509(chain, NULL, NULL, NULL)) &&
                X509_STORE_add_cert(SSL_CTX_get_cert_store(context), root),
            "loading TLS credentials");
    EVP_PKEY_free(key);
    X509_free(leaf);
    X509_free(root);
    BIO_free(chain);
    BIO_free(key_file);
    BIO_free(root_file);
}

static SSL_CTX *make_context(const SSL_METHOD *method, const struct muckle_bench_cas *cas, const char *name,
                             const char *peer_name)
{
    MUCKLE_CREDENTIALS own = { 0 };
    SSL_CTX *context = SSL_CTX_new(method);

    require(context != NULL && muckle_bench_cas_issue(cas, &own, name, SIGNATURE, NULL) == MUCKLE_OK, "issuing");
    use_credentials(context, &own, &cas->root.cert);
    require(SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION) && SSL_CTX_set1_groups_list(context, GROUP) &&
                SSL_CTX_set1_sigalgs_list(context, "mldsa87") &&
                SSL_CTX_set_ciphersuites(context, "TLS_AES_256_GCM_SHA384") && SSL_CTX_set_num_tickets(context, 0) &&
                X509_VERIFY_PARAM_set1_host(SSL_CTX_get0_param(context), peer_name, 0),
            "choosing TLS algorithms");
    /* Keys and signatures do not compress, so trying would only cost time. */
    SSL_CTX_set_options(context,
                        SSL_OP_NO_TICKET | SSL_OP_NO_TX_CERTIFICATE_COMPRESSION | SSL_OP_NO_RX_CERTIFICATE_COMPRESSION);
    SSL_CTX_clear_options(context, SSL_OP_ENABLE_MIDDLEBOX_COMPAT);
    SSL_CTX_set_mode(context, SSL_MODE_NO_AUTO_CHAIN);
    SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
    SSL_CTX_set_verify(context, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, NULL);
    return context;
}

void tls_open(void)
{
    MUCKLE_BENCH_CAS cas = { 0 };

    require(muckle_bench_cas_make(&cas, true, NULL) == MUCKLE_OK, "making CAs");
    client_context = make_context(TLS_client_method(), &cas, "alice", "bob");
    server_context = make_context(TLS_server_method(), &cas, "bob", "alice");
}

static void check_end(SSL *end)
{
    const char *group = SSL_get0_group_name(end);

    require(SSL_get_verify_result(end) == X509_V_OK && sk_X509_num(SSL_get0_verified_chain(end)) == 3 &&
                EVP_PKEY_is_a(X509_get0_pubkey(SSL_get0_peer_certificate(end)), SIGNATURE) && group != NULL &&
                strcmp(group, GROUP) == 0 && !SSL_session_reused(end),
            "checking what TLS negotiated");
}

struct muckle_bench_stage tls_run(void)
{
    struct muckle_bench_stage run = { .round_trips = 1 };
    BIO *near = NULL, *far = NULL;

    require(BIO_new_bio_pair(&near, PIPE_SIZE, &far, PIPE_SIZE), "making a pipe");
    struct muckle_cost start = muckle_meter_start();
    SSL *client = SSL_new(client_context), *server = SSL_new(server_context);
    require(client != NULL && server != NULL, "starting TLS");
    SSL_set_bio(client, near, near);
    SSL_set_bio(server, far, far);
    /* Exactly three flights, so no second key share was asked for. */
    require(SSL_connect(client) < 0 && SSL_accept(server) < 0 && SSL_connect(client) == 1 && SSL_accept(server) == 1,
            "the TLS handshake");
    check_end(client);
    check_end(server);
    run.bytes = BIO_number_written(near) + BIO_number_written(far);
    SSL_free(client);
    SSL_free(server);
    run.cost = muckle_meter_stop(start);
    return run;
}

void tls_close(void)
{
    SSL_CTX_free(client_context);
    SSL_CTX_free(server_context);
}
