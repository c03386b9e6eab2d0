/* TLS 1.3 with X25519MLKEM768 and certificates at both ends, in memory. It compiles with OpenSSL and with AWS-LC, and
 * gets every setting that makes it faster without dropping a check. The argument is a folder laid out as a lab's:
 * root.pem, and cert.pem and key.pem under alice and bob. */
#include <string.h>
#include <unistd.h>

#include <openssl/err.h>
#include <openssl/ssl.h>

#include "contender.h"
#include "lab/measure/meter.h"

#define GROUP "X25519MLKEM768"
#define PIPE_SIZE 65536

static SSL_CTX *client_context, *server_context;

static void require_of_tls(bool holds, const char *what)
{
    if (!holds)
        ERR_print_errors_fp(stderr);
    require(holds, what);
}

static SSL_CTX *make_context(const SSL_METHOD *method, const char *chain, const char *key, const char *peer_name)
{
    SSL_CTX *context = SSL_CTX_new(method);

    require_of_tls(context != NULL && SSL_CTX_use_certificate_chain_file(context, chain) &&
                       SSL_CTX_use_PrivateKey_file(context, key, SSL_FILETYPE_PEM) &&
                       SSL_CTX_load_verify_locations(context, "root.pem", NULL),
                   "loading TLS credentials");
    require_of_tls(SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION) && SSL_CTX_set1_groups_list(context, GROUP) &&
                       SSL_CTX_set1_sigalgs_list(context, "mldsa87:ed25519") &&
                       SSL_CTX_set_ciphersuites(context, "TLS_AES_256_GCM_SHA384") &&
                       SSL_CTX_set_num_tickets(context, 0) &&
                       X509_VERIFY_PARAM_set1_host(SSL_CTX_get0_param(context), peer_name, strlen(peer_name)),
                   "choosing TLS algorithms");
    SSL_CTX_set_options(context, SSL_OP_NO_TICKET);
#ifndef OPENSSL_IS_AWSLC
    /* Keys and signatures do not compress, so trying would only cost time. */
    SSL_CTX_set_options(context, SSL_OP_NO_TX_CERTIFICATE_COMPRESSION | SSL_OP_NO_RX_CERTIFICATE_COMPRESSION);
    SSL_CTX_clear_options(context, SSL_OP_ENABLE_MIDDLEBOX_COMPAT);
#endif
    SSL_CTX_set_mode(context, SSL_MODE_NO_AUTO_CHAIN);
    SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
    SSL_CTX_set_verify(context, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, NULL);
    return context;
}

const char *contenders_open(const char *argument)
{
    require(argument != NULL && chdir(argument) == 0, "the argument must be a folder of credentials");
    client_context = make_context(TLS_client_method(), "alice/cert.pem", "alice/key.pem", "bob");
    server_context = make_context(TLS_server_method(), "bob/cert.pem", "bob/key.pem", "alice");
#ifdef OPENSSL_IS_AWSLC
    return "AWS-LC " AWSLC_VERSION_NUMBER_STRING;
#else
    return "OpenSSL " OPENSSL_VERSION_STR;
#endif
}

void contenders_close(void)
{
    SSL_CTX_free(client_context);
    SSL_CTX_free(server_context);
}

static void check_end(SSL *end)
{
#ifdef OPENSSL_IS_AWSLC
    const char *group = SSL_get_group_name(SSL_get_group_id(end));
#else
    const char *group = SSL_get0_group_name(end);
#endif

    require(SSL_get_verify_result(end) == X509_V_OK && sk_X509_num(SSL_get0_verified_chain(end)) == 3 &&
                group != NULL && strcmp(group, GROUP) == 0 && !SSL_session_reused(end),
            "checking what TLS negotiated");
}

static struct outcome run(int variant)
{
    BIO *near = NULL, *far = NULL;

    (void)variant;
    require(BIO_new_bio_pair(&near, PIPE_SIZE, &far, PIPE_SIZE), "making a pipe");
    struct muckle_cost start = muckle_meter_start();
    SSL *client = SSL_new(client_context), *server = SSL_new(server_context);
    require(client != NULL && server != NULL && BIO_up_ref(near) && BIO_up_ref(far), "starting TLS");
    SSL_set_bio(client, near, near);
    SSL_set_bio(server, far, far);
    /* Exactly three flights, so no second key share was asked for. */
    require_of_tls(SSL_connect(client) < 0 && SSL_accept(server) < 0 && SSL_connect(client) == 1 &&
                       SSL_accept(server) == 1,
                   "the TLS handshake");
    check_end(client);
    check_end(server);
    SSL_free(client);
    SSL_free(server);
    struct outcome outcome = { muckle_meter_stop(start).cpu_us, BIO_number_written(near) + BIO_number_written(far) };
    /* The pipe stands for the kernel, so it is not timed: AWS-LC would wipe its buffers. */
    BIO_free(near);
    BIO_free(far);
    return outcome;
}

const struct contender contenders[] = { { "tls", run, 0 }, { 0 } };
