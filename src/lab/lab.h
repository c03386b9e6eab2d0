/* A working network on loopback, as files: CAs, nodes, and a simulated QKD network between them. */
#ifndef MUCKLE_LAB_LAB_H
#define MUCKLE_LAB_LAB_H

#include <stddef.h>
#include <stdint.h>

#include "base/error.h"

#define MUCKLE_LAB_PORT 7400
#define MUCKLE_LAB_PORTS 10
#define MUCKLE_LAB_NODES_MAX 4097
#define MUCKLE_LAB_RELAYS_MAX 16
#define MUCKLE_LAB_NETWORKS_MAX 2

/* Nodes past these two are "node3" and so on. They share alice's KME, call bob, and do not listen. */
enum {
    MUCKLE_LAB_ALICE,
    MUCKLE_LAB_BOB,
    MUCKLE_LAB_BRIDGE = MUCKLE_LAB_NODES_MAX
};

enum muckle_lab_mode {
    MUCKLE_LAB_KEM,
    MUCKLE_LAB_SIGNATURE,
    MUCKLE_LAB_PSK
};

/* What each node holds of its peer's chain. */
enum muckle_lab_certs {
    MUCKLE_LAB_REMEMBERED,
    MUCKLE_LAB_FULL,
    MUCKLE_LAB_INTERMEDIATE,
    MUCKLE_LAB_KNOWN
};

/* The names of the two enums' values, each list ending with NULL. */
extern const char *const muckle_lab_modes[], *const muckle_lab_certs[];

/* Zero or NULL gives each default. */
struct muckle_lab {
    const char *dir;
    uint64_t port;
    bool free_kme_ports; /* the simulator picks its ports, so the nodes' URLs are wrong; see muckle_kme_port() */
    int mode, certs;
    const char *kem, *classical_kem; /* ephemeral */
    const char *keys[2];             /* long-term, alice's and bob's: by default `kem`, or ML-DSA-87 to sign */
    bool plain;                      /* certificates with no classical half */
    uint64_t rekey;                  /* milliseconds */
    bool key_service;                /* alice and bob each serve a router */
    uint64_t nodes;                  /* without the bridge */
    uint64_t networks;               /* QKD networks, each with a simulator of its own */
    bool bridge;                     /* alice is in the first network alone, bob in the second, and a bridge in both */
    uint64_t relays;                 /* trusted nodes between the two KMEs */
    uint64_t key_rate, delay;        /* of each QKD link, in bits a second and milliseconds */
    uint64_t store;                  /* the keys that each link can hold */
};

/* Fills in the defaults, and spells each algorithm in the usual way. A failure is a wrong choice. */
MUCKLE_MUST_USE muckle_result muckle_lab_complete(struct muckle_lab *lab, muckle_error *err);
/* Takes a complete lab. Overwrites nothing, and on failure removes what it wrote. */
MUCKLE_MUST_USE muckle_result muckle_lab_write(const struct muckle_lab *lab, muckle_error *err);

struct muckle_lab_name {
    char text[32];
};
struct muckle_lab_name muckle_lab_node_name(size_t node);
/* For an index below muckle_lab_node_count(). The bridge comes last. */
size_t muckle_lab_node_at(const struct muckle_lab *lab, size_t index);
size_t muckle_lab_node_count(const struct muckle_lab *lab);
bool muckle_lab_are_peers(size_t node, size_t other);
/* The SAE that alice or bob serves, and the port. */
const char *muckle_lab_router_name(size_t node);
uint64_t muckle_lab_service_port(const struct muckle_lab *lab, size_t node);
/* The node in the simulator's file that serves this one; NULL if it is not in that network. */
const char *muckle_lab_kme_name(const struct muckle_lab *lab, size_t network, size_t node);

#endif
