#include "site/saes.h"

#include <arpa/inet.h>
#include <stdio.h>

#include <openssl/x509v3.h>

#include "base/text.h"
#include "util/path.h"

#define ROW "    %-16s"

/* Where the service listens on every address, a router can call those that its certificate names. */
static void print_named_hosts(const struct muckle_key_service_settings *service, uint16_t port)
{
    MUCKLE_ISSUED server = { 0 };
    bool loads =
        service->certificate != NULL && muckle_issued_load(&server, service->certificate, NULL, NULL) == MUCKLE_OK;
    MUCKLE_OWNED(GENERAL_NAMES) *names = loads ? X509_get_ext_d2i(server.cert, NID_subject_alt_name, NULL, NULL) : NULL;

    if (names == NULL)
        printf(ROW "port %u of this machine, with HTTPS\n", "server", port);
    for (int i = 0; i < sk_GENERAL_NAME_num(names); i++) {
        struct muckle_address address = { .port = port };
        int type = 0;
        const ASN1_STRING *value = GENERAL_NAME_get0_value(sk_GENERAL_NAME_value(names, i), &type);
        if (type != GEN_DNS && type != GEN_IPADD)
            continue;
        struct muckle_bytes bytes = muckle_bytes_at(ASN1_STRING_get0_data(value), (size_t)ASN1_STRING_length(value));
        if (type == GEN_DNS)
            muckle_escape(address.host, sizeof address.host, bytes);
        else if (bytes.len == 4 || bytes.len == 16)
            inet_ntop(bytes.len == 4 ? AF_INET : AF_INET6, bytes.data, address.host, sizeof address.host);
        printf(ROW "https://%s\n", i == 0 ? "server" : "or", muckle_address_text(&address).text);
    }
}

static void print_server(const struct muckle_key_service_settings *service)
{
    for (size_t i = 0; i < service->listen.count; i++) {
        const struct muckle_address *address = &service->listen.items[i];
        if (muckle_is_every_address(address))
            print_named_hosts(service, address->port);
        else
            printf(ROW "https://%s\n", "server", muckle_address_text(address).text);
    }
}

static void print_credentials(const struct muckle_key_service_settings *service, const struct muckle_sae_settings *sae,
                              const struct muckle_sae_files *files)
{
    bool has_certificate = muckle_path_exists(files->cert);
    char ca[PATH_MAX];

    if (sae->psk_file != NULL) {
        printf(ROW "%s\n", "PSK identity", sae->psk_identity);
        printf(ROW "the %s in %s\n", "PSK", sae->psk_format == MUCKLE_PSK_HEX ? "hex key" : "text", sae->psk_file);
    }
    if (sae->psk_file != NULL && !has_certificate)
        return;
    if (muckle_path_beside(ca, service->certificate, MUCKLE_SAE_CA, NULL) == MUCKLE_OK &&
        strcmp(basename(service->certificate), MUCKLE_SAE_SERVER_CERT) == 0 && muckle_path_exists(ca))
        printf(ROW "%s\n", "server's CA", ca);
    else
        printf(ROW "the one that issued %s\n", "server's CA", service->certificate);
    if (has_certificate)
        printf(ROW "%s\n" ROW "%s\n", "certificate", files->cert, "private key", files->key);
    else
        printf(ROW "one with the common name '%s', from the CA in %s, whose key is not here\n", "certificate",
               sae->certificate_name, service->client_ca.items[0]);
}

void muckle_print_sae_sheet(const struct muckle_settings *s, const struct muckle_sae_settings *sae,
                            const struct muckle_sae_files *files)
{
    char pair[MUCKLE_SERVED_ID_MAX + sizeof "@" + MUCKLE_NAME_MAX];

    printf("\nEnter this in %s, and move its secret there privately:\n\n", sae->head.name);
    print_server(s->key_service);
    print_credentials(s->key_service, sae, files);
    printf(ROW "%d bits\n", "key size", 256);
    printf(ROW "%s; for SKIP, its system is %s\n", "own SAE ID", sae->head.name, s->key_service->system_id);
    for (size_t i = 0; i < sae->allow.count; i++)
        printf(ROW "%s; for SKIP, the remote system is %s\n", "far SAE ID", sae->allow.items[i],
               muckle_find_sae(s, sae->allow.items[i])->peer->system_id);
    printf("\nBoth nodes must allow a pair of SAEs. If the other node does not yet:\n");
    snprintf(pair, sizeof pair, "%s@%s", sae->head.name, s->node->name);
    for (size_t i = 0; i < sae->allow.count; i++)
        printf("At %s, run: muckle sae add %s --allow %s\n", muckle_find_sae(s, sae->allow.items[i])->peer_name,
               muckle_shell_word(sae->allow.items[i]).text, muckle_shell_word(pair).text);
}
