/* Where a lab keeps things, and the text of its configuration files. */
#ifndef MUCKLE_LAB_LAYOUT_H
#define MUCKLE_LAB_LAYOUT_H

#include <stdio.h>

#include "lab/lab.h"

/* In the lab's folder. */
#define LAB_ROOT "root.pem"
#define LAB_CA_DIR "ca"
#define LAB_SERVICE_DIR "service"
#define LAB_SERVICE_CA "service-ca.pem"
#define LAB_ROUTER_A "router-a"
#define LAB_ROUTER_B "router-b"

/* In a node's folder. The PSK for a peer is its name and this ending. */
#define LAB_CONF "muckle.conf"
#define LAB_CERT "cert.pem"
#define LAB_KEY "key.pem"
#define LAB_PSK ".psk"

/* Two networks share no file. */
struct muckle_lab_network {
    const char *name;
    const char *conf, *folder;      /* the simulator's, in the lab's folder */
    const char *sae_cert, *sae_key; /* in a node's folder */
    unsigned first_port;            /* of its two KMEs, counted from the lab's */
};
extern const struct muckle_lab_network muckle_lab_networks[MUCKLE_LAB_NETWORKS_MAX];

void muckle_lab_print_node(FILE *out, const struct muckle_lab *lab, size_t node);
void muckle_lab_print_kme(FILE *out, const struct muckle_lab *lab, size_t network);

#endif
