#include "lab/layout.h"

#include <inttypes.h>

#include "ca/sae_folder.h"
#include "lab/kme_credentials.h"
#include "util/value.h"

enum side {
    WEST,
    EAST,
    OUTSIDE
};

static const char *const side_names[] = { "west", "east", NULL };

const struct muckle_lab_network muckle_lab_networks[MUCKLE_LAB_NETWORKS_MAX] = {
    { "a", "kme.conf", "kme", "sae-cert.pem", "sae-key.pem", 4 },
    { "b", "kme-b.conf", "kme-b", "sae-b-cert.pem", "sae-b-key.pem", 8 },
};

/* The others only call. */
static bool listens(size_t node)
{
    return node <= MUCKLE_LAB_BOB || node == MUCKLE_LAB_BRIDGE;
}

struct muckle_lab_name muckle_lab_node_name(size_t node)
{
    struct muckle_lab_name name;

    if (listens(node))
        snprintf(name.text, sizeof name.text, "%s",
                 node == MUCKLE_LAB_BRIDGE ? "bridge"
                 : node == MUCKLE_LAB_BOB  ? "bob"
                                           : "alice");
    else
        snprintf(name.text, sizeof name.text, "node%zu", node + 1);
    return name;
}

size_t muckle_lab_node_at(const struct muckle_lab *lab, size_t index)
{
    return index < lab->nodes ? index : MUCKLE_LAB_BRIDGE;
}

size_t muckle_lab_node_count(const struct muckle_lab *lab)
{
    return lab->nodes + lab->bridge;
}

bool muckle_lab_are_peers(size_t node, size_t other)
{
    return (node == MUCKLE_LAB_BOB) != (other == MUCKLE_LAB_BOB) ||
           (node == MUCKLE_LAB_BRIDGE) != (other == MUCKLE_LAB_BRIDGE);
}

static enum side side_of(const struct muckle_lab *lab, size_t network, size_t node)
{
    enum side usual = node == MUCKLE_LAB_BOB ? EAST : WEST;

    if (node == MUCKLE_LAB_BRIDGE)
        return network == 0 ? EAST : WEST;
    return lab->bridge && (network == 0) != (usual == WEST) ? OUTSIDE : usual;
}

const char *muckle_lab_kme_name(const struct muckle_lab *lab, size_t network, size_t node)
{
    return side_names[side_of(lab, network, node)];
}

static uint64_t node_port(const struct muckle_lab *lab, size_t node)
{
    return lab->port + (node == MUCKLE_LAB_BOB ? 0 : node == MUCKLE_LAB_BRIDGE ? 2 : 1);
}

static uint64_t kme_port(const struct muckle_lab *lab, size_t network, enum side side)
{
    return lab->port + muckle_lab_networks[network].first_port + side;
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

static void print_source(FILE *out, const struct muckle_lab *lab, size_t node, size_t peer)
{
    if (lab->bridge && node != MUCKLE_LAB_BRIDGE && peer != MUCKLE_LAB_BRIDGE) {
        fprintf(out, "via = bridge\n");
        return;
    }
    fprintf(out, "sae_id = %s\n", muckle_lab_node_name(peer).text);
    if (node == MUCKLE_LAB_BRIDGE)
        fprintf(out, "kme = %s\n", muckle_lab_networks[peer == MUCKLE_LAB_BOB].name);
    else if (lab->networks > 1 && !lab->bridge)
        fprintf(out, "kme = %s, %s\n", muckle_lab_networks[0].name, muckle_lab_networks[1].name);
}

static void print_peer(FILE *out, const struct muckle_lab *lab, size_t node, size_t peer)
{
    struct muckle_lab_name name = muckle_lab_node_name(peer);

    fprintf(out, "\n[peer %s]\n", name.text);
    if (listens(peer))
        fprintf(out, "address = 127.0.0.1:%" PRIu64 "\n", node_port(lab, peer));
    print_source(out, lab, node, peer);
    fprintf(out, "mode = %s\n", muckle_lab_modes[lab->mode]);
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

static void print_kme(FILE *out, const struct muckle_lab *lab, size_t network, size_t node)
{
    const struct muckle_lab_network *files = &muckle_lab_networks[network];

    if (lab->networks > 1)
        fprintf(out, "\n[kme %s]\n", files->name);
    else
        fprintf(out, "\n[kme]\n");
    fprintf(out, "url = https://127.0.0.1:%" PRIu64 "\nsae_id = %s\n",
            kme_port(lab, network, side_of(lab, network, node)), muckle_lab_node_name(node).text);
    fprintf(out, "ca = ../%s/" MUCKLE_KME_SERVER_CA "\n", files->folder);
    fprintf(out, "certificate = %s\nkey = %s\n", files->sae_cert, files->sae_key);
}

void muckle_lab_print_node(FILE *out, const struct muckle_lab *lab, size_t node)
{
    struct muckle_lab_name name = muckle_lab_node_name(node);

    fprintf(out, "# A node of a lab. Paths are relative to this file; test it with 'muckle check'.\nversion = 1\n");
    fprintf(out, "\n[node]\nname = %s\n", name.text);
    if (listens(node))
        fprintf(out, "listen = 127.0.0.1:%" PRIu64 "\n", node_port(lab, node));
    fprintf(out, "certificate = " LAB_CERT "\nkey = " LAB_KEY "\ntrust = ../" LAB_ROOT "\nstate_dir = state\n");
    fprintf(out, "crl = ../" LAB_CA_DIR "/crl.pem\n");
    if (node == MUCKLE_LAB_BOB && lab->nodes > 2)
        fprintf(out, "# All the peers call from one address, and may make their first contact at once.\n"
                     "max_strangers_per_address = 512\nstranger_kme_requests = 1000\n");

    for (size_t network = 0; network < lab->networks; network++)
        if (side_of(lab, network, node) != OUTSIDE)
            print_kme(out, lab, network, node);
    if (node == MUCKLE_LAB_BRIDGE)
        fprintf(out, "\n[bridge]\nallow = alice, bob\n");
    if (lab->key_service && node <= MUCKLE_LAB_BOB)
        print_key_service(out, lab, node);
    for (size_t i = 0; i < muckle_lab_node_count(lab); i++)
        if (muckle_lab_are_peers(node, muckle_lab_node_at(lab, i)))
            print_peer(out, lab, node, muckle_lab_node_at(lab, i));
}

static void print_kme_node(FILE *out, const struct muckle_lab *lab, size_t network, enum side side)
{
    fprintf(out, "\n[node %s]\nlisten = 127.0.0.1:%" PRIu64 "\n", side_names[side],
            lab->free_kme_ports ? 0 : kme_port(lab, network, side));
    for (size_t i = 0; i < muckle_lab_node_count(lab); i++)
        if (side_of(lab, network, muckle_lab_node_at(lab, i)) == side)
            fprintf(out, "sae = %s\n", muckle_lab_node_name(muckle_lab_node_at(lab, i)).text);
}

/* The stops on a key's way, from one KME to the other. */
static struct muckle_lab_name stop_name(const struct muckle_lab *lab, size_t stop)
{
    struct muckle_lab_name name;

    if (stop == 0 || stop > lab->relays)
        snprintf(name.text, sizeof name.text, "%s", side_names[stop == 0 ? WEST : EAST]);
    else
        snprintf(name.text, sizeof name.text, "relay%zu", stop);
    return name;
}

void muckle_lab_print_kme(FILE *out, const struct muckle_lab *lab, size_t network)
{
    const char *folder = muckle_lab_networks[network].folder;

    fprintf(out, "# A simulated QKD network. Its keys are random numbers, not quantum.\nversion = 1\n");
    fprintf(out, "\n[tls]\ncertificate = %s/" MUCKLE_KME_SERVER_CERT "\nkey = %s/" MUCKLE_KME_SERVER_KEY "\n", folder,
            folder);
    fprintf(out, "client_ca = %s/" MUCKLE_KME_CLIENT_CA "\n", folder);
    print_kme_node(out, lab, network, WEST);
    for (size_t stop = 1; stop <= lab->relays; stop++)
        fprintf(out, "\n[node %s]\n", stop_name(lab, stop).text);
    print_kme_node(out, lab, network, EAST);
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
