#include "lab/layout.h"

#include <inttypes.h>

#include "ca/sae_folder.h"
#include "lab/kme_credentials.h"
#include "util/value.h"

struct muckle_lab_name muckle_lab_node_name(size_t node)
{
    struct muckle_lab_name name;

    if (node <= MUCKLE_LAB_BOB)
        snprintf(name.text, sizeof name.text, "%s", node == MUCKLE_LAB_BOB ? "bob" : "alice");
    else
        snprintf(name.text, sizeof name.text, "node%zu", node + 1);
    return name;
}

const char *muckle_lab_kme_name(size_t node)
{
    return node == MUCKLE_LAB_BOB ? "east" : "west";
}

static uint64_t node_port(const struct muckle_lab *lab, size_t node)
{
    return lab->port + (node == MUCKLE_LAB_BOB ? 0 : 1);
}

static uint64_t kme_port(const struct muckle_lab *lab, size_t node)
{
    return lab->port + (node == MUCKLE_LAB_BOB ? 5 : 4);
}

const char *muckle_lab_router_name(size_t node)
{
    return node == MUCKLE_LAB_BOB ? LAB_ROUTER_B : LAB_ROUTER_A;
}

uint64_t muckle_lab_service_port(const struct muckle_lab *lab, size_t node)
{
    return lab->port + (node == MUCKLE_LAB_BOB ? 7 : 6);
}

static void print_key_service(FILE *out, const struct muckle_lab *lab, size_t node)
{
    size_t peer = node == MUCKLE_LAB_BOB ? MUCKLE_LAB_ALICE : MUCKLE_LAB_BOB;
    const char *own = muckle_lab_router_name(node), *far = muckle_lab_router_name(peer);

    fprintf(out, "\n[key_service]\nlisten = 127.0.0.1:%" PRIu64 "\n", muckle_lab_service_port(lab, node));
    fprintf(out, "certificate = ../" LAB_SERVICE_DIR "/" MUCKLE_SAE_SERVER_CERT "\n"
                 "key = ../" LAB_SERVICE_DIR "/" MUCKLE_SAE_SERVER_KEY "\n"
                 "client_ca = ../" LAB_SERVICE_DIR "/" MUCKLE_SAE_CA "\n"
                 "crl = ../" LAB_SERVICE_DIR "/" MUCKLE_SAE_CRL "\n");
    fprintf(out, "\n[sae %s]\nallow = %s\npsk_file = ../%s/" MUCKLE_SAE_PSK "\n", own, far, own);
    fprintf(out, "\n[sae %s]\npeer = %s\n", far, muckle_lab_node_name(peer).text);
}

static void print_peer(FILE *out, const struct muckle_lab *lab, size_t peer)
{
    struct muckle_lab_name name = muckle_lab_node_name(peer);

    fprintf(out, "\n[peer %s]\n", name.text);
    if (peer <= MUCKLE_LAB_BOB)
        fprintf(out, "address = 127.0.0.1:%" PRIu64 "\n", node_port(lab, peer));
    fprintf(out, "sae_id = %s\nmode = %s\n", name.text, muckle_lab_modes[lab->mode]);
    if (lab->mode == MUCKLE_LAB_PSK)
        fprintf(out, "psk_file = %s" LAB_PSK "\n", name.text);
    fprintf(out, "kem = %s\nclassical_kem = %s\n", lab->kem, lab->classical_kem);
    if (lab->certs == MUCKLE_LAB_INTERMEDIATE || lab->certs == MUCKLE_LAB_KNOWN)
        fprintf(out, "known_certificates = ../%s/" LAB_CERT "\n",
                lab->certs == MUCKLE_LAB_KNOWN ? name.text : LAB_CA_DIR);
    if (lab->certs == MUCKLE_LAB_INTERMEDIATE || lab->certs == MUCKLE_LAB_FULL)
        fprintf(out, "remember_certificates = no\n");
    fprintf(out, "qkd = required\nrekey = %s\n", muckle_quantity_text(MUCKLE_DURATION, lab->rekey).text);
    fprintf(out, "key_file = keys/%s.key\n", name.text);
}

void muckle_lab_print_node(FILE *out, const struct muckle_lab *lab, size_t node)
{
    struct muckle_lab_name name = muckle_lab_node_name(node);

    fprintf(out, "# A node of a lab. Paths are relative to this file; test it with 'muckle check'.\nversion = 1\n");
    fprintf(out, "\n[node]\nname = %s\n", name.text);
    if (node <= MUCKLE_LAB_BOB)
        fprintf(out, "listen = 127.0.0.1:%" PRIu64 "\n", node_port(lab, node));
    fprintf(out, "certificate = " LAB_CERT "\nkey = " LAB_KEY "\ntrust = ../" LAB_ROOT "\nstate_dir = state\n");
    fprintf(out, "crl = ../" LAB_CA_DIR "/crl.pem\n");
    if (node == MUCKLE_LAB_BOB && lab->nodes > 2)
        fprintf(out, "# All the peers call from one address, and may make their first contact at once.\n"
                     "max_strangers_per_address = 512\nstranger_kme_requests = 1000\n");

    fprintf(out, "\n[kme]\nurl = https://127.0.0.1:%" PRIu64 "\nsae_id = %s\n", kme_port(lab, node), name.text);
    fprintf(out, "ca = ../" LAB_KME_DIR "/" MUCKLE_KME_SERVER_CA "\n");
    fprintf(out, "certificate = " LAB_SAE_CERT "\nkey = " LAB_SAE_KEY "\n");

    if (lab->key_service && node <= MUCKLE_LAB_BOB)
        print_key_service(out, lab, node);
    for (size_t peer = 0; peer < lab->nodes; peer++)
        if ((peer == MUCKLE_LAB_BOB) != (node == MUCKLE_LAB_BOB))
            print_peer(out, lab, peer);
}

static void print_kme_node(FILE *out, const struct muckle_lab *lab, size_t served)
{
    fprintf(out, "\n[node %s]\nlisten = 127.0.0.1:%" PRIu64 "\n", muckle_lab_kme_name(served),
            lab->free_kme_ports ? 0 : kme_port(lab, served));
    for (size_t node = 0; node < lab->nodes; node++)
        if ((node == MUCKLE_LAB_BOB) == (served == MUCKLE_LAB_BOB))
            fprintf(out, "sae = %s\n", muckle_lab_node_name(node).text);
}

/* The stops on a key's way, from alice's KME to bob's. */
static struct muckle_lab_name stop_name(const struct muckle_lab *lab, size_t stop)
{
    struct muckle_lab_name name;

    if (stop == 0 || stop > lab->relays)
        snprintf(name.text, sizeof name.text, "%s", muckle_lab_kme_name(stop == 0 ? MUCKLE_LAB_ALICE : MUCKLE_LAB_BOB));
    else
        snprintf(name.text, sizeof name.text, "relay%zu", stop);
    return name;
}

void muckle_lab_print_kme(FILE *out, const struct muckle_lab *lab)
{
    fprintf(out, "# A simulated QKD network. Its keys are random numbers, not quantum.\nversion = 1\n");
    fprintf(out, "\n[tls]\ncertificate = " LAB_KME_DIR "/" MUCKLE_KME_SERVER_CERT "\n"
                 "key = " LAB_KME_DIR "/" MUCKLE_KME_SERVER_KEY "\n"
                 "client_ca = " LAB_KME_DIR "/" MUCKLE_KME_CLIENT_CA "\n");
    print_kme_node(out, lab, MUCKLE_LAB_ALICE);
    for (size_t stop = 1; stop <= lab->relays; stop++)
        fprintf(out, "\n[node %s]\n", stop_name(lab, stop).text);
    print_kme_node(out, lab, MUCKLE_LAB_BOB);
    for (size_t stop = 0; stop <= lab->relays; stop++) {
        struct muckle_lab_name from = stop_name(lab, stop), to = stop_name(lab, stop + 1);
        fprintf(out, "\n[link %s-%s]\nfrom = %s\nto = %s\n", from.text, to.text, from.text, to.text);
        if (lab->key_rate != 0)
            fprintf(out, "rate = %s\n", muckle_quantity_text(MUCKLE_RATE, lab->key_rate).text);
        if (lab->store != 0)
            fprintf(out, "store = %" PRIu64 "\n", lab->store);
        if (lab->delay != 0)
            fprintf(out, "delay = %s\n", muckle_quantity_text(MUCKLE_DURATION, lab->delay).text);
    }
}
