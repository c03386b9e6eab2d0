/* Where a lab keeps things, and the text of its configuration files. */
#ifndef MUCKLE_LAB_LAYOUT_H
#define MUCKLE_LAB_LAYOUT_H

#include <stdio.h>

#include "lab/lab.h"

/* In the lab's folder. */
#define LAB_ROOT "root.pem"
#define LAB_KME_CONF "kme.conf"
#define LAB_KME_DIR "kme"
#define LAB_CA_DIR "ca"
#define LAB_SERVICE_DIR "service"
#define LAB_SERVICE_CA "service-ca.pem"
#define LAB_ROUTER_A "router-a"
#define LAB_ROUTER_B "router-b"

/* In a node's folder. The PSK for a peer is its name and this ending. */
#define LAB_CONF "muckle.conf"
#define LAB_CERT "cert.pem"
#define LAB_KEY "key.pem"
#define LAB_SAE_CERT "sae-cert.pem"
#define LAB_SAE_KEY "sae-key.pem"
#define LAB_PSK ".psk"

void muckle_lab_print_node(FILE *out, const struct muckle_lab *lab, size_t node);
void muckle_lab_print_kme(FILE *out, const struct muckle_lab *lab);

#endif
