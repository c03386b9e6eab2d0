#include "kme/kme.h"

#include <pthread.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include <uv.h>

#include "kme/server.h"
#include "util/file.h"
#include "util/passphrase.h"
#include "util/path.h"

enum {
    REFUSALS_LOGGED_A_SECOND = 10
};

struct muckle_kme {
    char path[PATH_MAX];
    muckle_kme_log_fn *log;
    struct muckle_qkd_identity identity;
    struct muckle_qkd_pem client_ca;
    struct muckle_kme_server *servers; /* one for each node */

    pthread_mutex_t lock; /* for all that follows */
    struct muckle_kme_network network;
    uint64_t log_second, refusals;
};

static uint64_t now_ms(void)
{
    return uv_hrtime() / 1000000;
}

MUCKLE_PRINTF(2) static void say(const struct muckle_kme *kme, const char *format, ...)
{
    char line[1024];
    va_list args;

    va_start(args, format);
    vsnprintf(line, sizeof line, format, args);
    va_end(args);
    if (kme->log != NULL)
        kme->log(line);
}

static void log_refusal(struct muckle_kme *kme, size_t node, const struct muckle_kme_reply *reply)
{
    uint64_t second = kme->network.now / MUCKLE_SECOND;

    kme->refusals = second == kme->log_second ? kme->refusals + 1 : 1;
    kme->log_second = second;
    if (kme->refusals <= REFUSALS_LOGGED_A_SECOND)
        say(kme, "node %s answered %u: %s", kme->network.config.nodes[node].head.name, reply->status,
            reply->reason.text);
}

static void answer(void *user, const struct muckle_kme_request *request, struct muckle_kme_reply *reply)
{
    struct muckle_kme *kme = user;

    pthread_mutex_lock(&kme->lock);
    muckle_kme_network_advance(&kme->network, now_ms());
    muckle_kme_answer(&kme->network, request, reply);
    if (reply->status != 200)
        log_refusal(kme, request->node, reply);
    pthread_mutex_unlock(&kme->lock);
}

muckle_result muckle_kme_reload(struct muckle_kme *kme, muckle_error *err)
{
    MUCKLE_DEFER(muckle_kme_config_free) struct muckle_kme_config config = { 0 };

    MUCKLE_TRY(muckle_kme_config_read(&config, kme->path, MUCKLE_NO_BYTES, err));
    pthread_mutex_lock(&kme->lock);
    muckle_kme_network_advance(&kme->network, now_ms());
    muckle_result result = muckle_kme_network_configure(&kme->network, &config, err);
    pthread_mutex_unlock(&kme->lock);
    return result;
}

static muckle_result load_credentials(struct muckle_kme *kme, const struct muckle_kme_tls *tls, muckle_error *err)
{
    MUCKLE_BUFFER chain = { 0 };
    MUCKLE_BUFFER key = { 0 };
    MUCKLE_BUFFER passphrase = { 0 };
    MUCKLE_BUFFER ca = { 0 };
    const size_t limit = MUCKLE_QKD_CREDENTIAL_MAX;

    MUCKLE_TRY(muckle_file_read(&chain, "certificate", tls->certificate, limit, 0, err));
    if (tls->key != NULL)
        MUCKLE_TRY(muckle_file_read(&key, "private key", tls->key, limit, 0, err));
    if (tls->passphrase_file != NULL)
        MUCKLE_TRY(muckle_passphrase_read(&passphrase, tls->passphrase_file, err));
    MUCKLE_TRY(muckle_file_read(&ca, "client CA", tls->client_ca, limit, 0, err));
    muckle_result result = muckle_qkd_read_identity(&kme->identity, muckle_buffer_bytes(&chain),
                                                    muckle_buffer_bytes(&key), (const char *)passphrase.data, err);
    MUCKLE_TRY(muckle_about(tls->certificate, result, err));
    MUCKLE_TRY(muckle_file_check_private("private key", tls->key != NULL ? tls->key : tls->certificate, err));
    return muckle_about(tls->client_ca, muckle_qkd_read_ca(&kme->client_ca, muckle_buffer_bytes(&ca), err), err);
}

static muckle_result start(struct muckle_kme *kme, const char *path, muckle_error *err)
{
    const struct muckle_kme_config *config = &kme->network.config;

    MUCKLE_TRY(muckle_path(kme->path, err, "%s", path));
    MUCKLE_TRY(muckle_kme_reload(kme, err));
    MUCKLE_TRY(load_credentials(kme, config->tls, err));
    kme->servers = calloc(config->node_count, sizeof *kme->servers);
    if (kme->servers == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    for (size_t i = 0; i < config->node_count; i++) {
        const struct muckle_kme_node *node = &config->nodes[i];
        kme->servers[i] = (struct muckle_kme_server){ i, answer, kme, node->address, NULL };
        if (node->listen != NULL && muckle_kme_server_start(&kme->servers[i], &kme->identity, &kme->client_ca,
                                                            (unsigned)config->limits->connections, err) != MUCKLE_OK) {
            muckle_ini_locate(&config->ini, &node->head, "listen", err);
            return MUCKLE_ERR_IO;
        }
    }
    for (size_t i = 0; i < config->node_count; i++) {
        if (config->nodes[i].listen != NULL)
            say(kme, "node %s listens on https://%s", config->nodes[i].head.name,
                muckle_address_text(&kme->servers[i].address).text);
        else
            say(kme, "node %s only relays", config->nodes[i].head.name);
    }
    return MUCKLE_OK;
}

muckle_result muckle_kme_start(struct muckle_kme **kme, const char *config_path, muckle_kme_log_fn *log,
                               muckle_error *err)
{
    struct muckle_kme *made = calloc(1, sizeof *made);

    *kme = NULL;
    if (made == NULL || pthread_mutex_init(&made->lock, NULL) != 0) {
        free(made);
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    }
    made->log = log;
    muckle_result result = start(made, config_path, err);
    if (result == MUCKLE_OK)
        *kme = made;
    else
        muckle_kme_stop(made);
    return result;
}

uint16_t muckle_kme_port(const struct muckle_kme *kme, const char *node)
{
    const struct muckle_kme_node *found = muckle_kme_find_node(&kme->network.config, node);

    return found != NULL ? kme->servers[found - kme->network.config.nodes].address.port : 0;
}

void muckle_kme_stop(struct muckle_kme *kme)
{
    if (kme == NULL)
        return;
    for (size_t i = 0; kme->servers != NULL && i < kme->network.config.node_count; i++)
        muckle_kme_server_stop(&kme->servers[i]);
    free(kme->servers);
    muckle_kme_network_free(&kme->network);
    muckle_qkd_identity_free(&kme->identity);
    muckle_qkd_pem_free(&kme->client_ca);
    pthread_mutex_destroy(&kme->lock);
    free(kme);
}
