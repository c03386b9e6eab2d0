#include "site/sae_server.h"

#include <stdio.h>
#include <unistd.h>
#include <uv.h>

#include <openssl/x509v3.h>

#include "base/text.h"
#include "util/path.h"

#define HOSTS_MAX 64

muckle_result muckle_sae_server_put_section(struct muckle_buffer *out, const struct muckle_sae_order *order,
                                            muckle_error *err)
{
    const char *everywhere = "0.0.0.0:8443";

    for (size_t i = 0; i < order->hosts.count; i++)
        if (strchr(order->hosts.items[i], ':') != NULL)
            everywhere = "[::]:8443";
    muckle_put(out, muckle_text("\n[key_service]\n"));
    MUCKLE_TRY(muckle_put_setting(out, "listen", order->listen != NULL ? order->listen : everywhere, err));
    muckle_put(out, muckle_text("certificate = sae/" MUCKLE_SAE_SERVER_CERT "\nkey = sae/" MUCKLE_SAE_SERVER_KEY
                                "\nclient_ca = sae/" MUCKLE_SAE_CA "\ncrl = sae/" MUCKLE_SAE_CRL "\n"));
    return MUCKLE_OK;
}

struct hosts {
    char names[HOSTS_MAX][MUCKLE_HOST_MAX + 1];
    const char *items[HOSTS_MAX];
    size_t count;
};

static void add_host(struct hosts *hosts, const char *name)
{
    if (hosts->count == HOSTS_MAX)
        return;
    snprintf(hosts->names[hosts->count], sizeof *hosts->names, "%s", name);
    hosts->items[hosts->count] = hosts->names[hosts->count];
    hosts->count++;
}

/* Its addresses, then its name, and last loopback, for a trial on the machine itself. */
static void name_machine(struct hosts *hosts, bool with_ipv6)
{
    uv_interface_address_t *all = NULL;
    char name[MUCKLE_HOST_MAX + 1];
    int count = 0;

    if (uv_interface_addresses(&all, &count) == 0) {
        for (const uv_interface_address_t *one = all; one < all + count; one++) {
            const struct sockaddr_in6 *six = &one->address.address6;
            bool wanted = six->sin6_family == AF_INET || (with_ipv6 && !IN6_IS_ADDR_LINKLOCAL(&six->sin6_addr));
            if (wanted && !one->is_internal && uv_ip_name((const void *)six, name, sizeof name) == 0)
                add_host(hosts, name);
        }
        uv_free_interface_addresses(all, count);
    }
    if (gethostname(name, sizeof name) == 0 && muckle_is_name(muckle_text(name), MUCKLE_HOST_MAX))
        add_host(hosts, name);
    add_host(hosts, "127.0.0.1");
}

static muckle_result issue(const struct muckle_settings *s, const char *folder, const struct muckle_sae_order *order,
                           muckle_error *err)
{
    const struct muckle_address *listen = s->key_service->listen.items;
    struct hosts hosts = { 0 };

    for (size_t i = 0; i < order->hosts.count; i++)
        add_host(&hosts, order->hosts.items[i]);
    if (!muckle_is_every_address(listen))
        add_host(&hosts, listen->host);
    else if (hosts.count == 0)
        name_machine(&hosts, strchr(listen->host, ':') != NULL);
    /* Some routers want the KME ID of a status, which is the node's name, as the certificate's. */
    const char *name = strlen(s->node->name) <= MUCKLE_ISSUED_NAME_MAX ? s->node->name : "Muckle key service";
    return muckle_sae_folder_server(
        folder, &(struct muckle_issue_terms){ MUCKLE_ISSUED_SERVER, name, hosts.items, hosts.count, .rsa = order->rsa },
        err);
}

muckle_result muckle_sae_server_make(struct muckle_draft *draft, const struct muckle_settings *s, const char *folder,
                                     const struct muckle_sae_order *order, muckle_error *err)
{
    static const char *const names[] = { MUCKLE_SAE_CA, MUCKLE_SAE_CRL, MUCKLE_SAE_CA_KEY, MUCKLE_SAE_SERVER_CERT,
                                         MUCKLE_SAE_SERVER_KEY };
    char path[PATH_MAX];

    MUCKLE_TRY(muckle_draft_folder(draft, folder, MUCKLE_OWN_ACCESS(0755), err));
    for (size_t i = 0; i < MUCKLE_COUNT(names); i++) {
        MUCKLE_TRY(muckle_path(path, err, "%s/%s", folder, names[i]));
        MUCKLE_TRY(muckle_draft_expect(draft, path, err));
    }
    if (!muckle_path_exists(s->key_service->key))
        MUCKLE_TRY(issue(s, folder, order, err));
    MUCKLE_TRY(muckle_open_to_daemon(s, folder, err));
    return muckle_open_to_daemon(s, s->key_service->key, err);
}

static muckle_result check_listen(const struct muckle_settings *s, const char *text, muckle_error *err)
{
    const struct muckle_key_service_settings *service = s->key_service;
    struct muckle_address address;

    MUCKLE_TRY(muckle_about("--listen", muckle_parse_address(&address, text, "127.0.0.1", err), err));
    for (size_t i = 0; i < service->listen.count; i++)
        if (muckle_same_address(&service->listen.items[i], &address))
            return MUCKLE_OK;
    return muckle_ini_fail(&s->ini, &service->head, "listen", err,
                           "the key service listens elsewhere; leave --listen out, or change this line");
}

muckle_result muckle_sae_server_check(const struct muckle_settings *s, const struct muckle_sae_order *order,
                                      muckle_error *err)
{
    const char *path = s->key_service->certificate;
    MUCKLE_ISSUED server = { 0 };

    if (order->listen != NULL)
        MUCKLE_TRY(check_listen(s, order->listen, err));
    if (path == NULL || (order->hosts.count == 0 && !order->rsa))
        return MUCKLE_OK;
    MUCKLE_TRY(muckle_issued_load(&server, path, NULL, err));
    if (order->rsa && !EVP_PKEY_is_a(X509_get0_pubkey(server.cert), "RSA"))
        return muckle_fail(err, MUCKLE_ERR_CONFIG,
                           "%s has no RSA key; leave --rsa out, or make a new CA in a new folder, and put the section "
                           "that this prints into muckle.conf: muckle sae server NEW_FOLDER --rsa --host HOST",
                           path);
    for (size_t i = 0; i < order->hosts.count; i++) {
        const char *host = order->hosts.items[i];
        if (X509_check_ip_asc(server.cert, host, 0) != 1 && X509_check_host(server.cert, host, 0, 0, NULL) != 1)
            return muckle_fail(err, MUCKLE_ERR_CONFIG,
                               "%s does not name %s; move it and its key away, and make new ones with 'muckle sae "
                               "server'",
                               path, host);
    }
    return MUCKLE_OK;
}
