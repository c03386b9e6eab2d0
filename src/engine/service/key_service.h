/* The key service in the daemon: its ports, and its place on the links. */
#ifndef MUCKLE_ENGINE_SERVICE_KEY_SERVICE_H
#define MUCKLE_ENGINE_SERVICE_KEY_SERVICE_H

#include <limits.h>

#include "engine/channel/node.h"
#include "engine/service/service.h"
#include "io/acceptor.h"

#define MUCKLE_KEY_PORTS_MAX 16

/* Starts as { 0 }. A reload makes a second one, without `service`, which the first then takes over. */
struct muckle_key_service {
    struct muckle_service *service;
    struct muckle_service_plan plan;
    struct muckle_key_port {
        struct muckle_address address;
        struct muckle_bound bound; /* empty for a port that stays */
        struct muckle_acceptor *acceptor;
        bool logged;
    } ports[MUCKLE_KEY_PORTS_MAX];
    size_t port_count;

    /* For the keys that wait when the daemon stops. */
    struct muckle_workers *disk; /* while it runs */
    char state_dir[PATH_MAX];
    struct muckle_buffer handover;
    struct muckle_job handing;
};

/* The node's links must exist. */
MUCKLE_MUST_USE muckle_result muckle_key_service_start(struct muckle_key_service *keys, struct muckle_node *node,
                                                       muckle_error *err);
/* Leaves the waiting keys for the next start. Also frees what a reload did not commit. The links may go after this. */
void muckle_key_service_close(struct muckle_key_service *keys);
/* Run the loop until this holds, and then free it. */
bool muckle_key_service_closed(const struct muckle_key_service *keys);
void muckle_key_service_free(struct muckle_key_service *keys);

/* A reload's three steps. The first may block, and any thread may call it. */
MUCKLE_MUST_USE muckle_result muckle_key_service_read(struct muckle_key_service *next, struct muckle_setup *setup,
                                                      const struct muckle_settings *current, muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_key_service_prepare(struct muckle_key_service *keys,
                                                         struct muckle_key_service *next,
                                                         const struct muckle_settings *settings,
                                                         struct muckle_remote **remotes, muckle_error *err);
/* After muckle_node_commit(). */
void muckle_key_service_commit(struct muckle_key_service *keys, struct muckle_key_service *next,
                               struct muckle_node *node);

/* Those that it has not logged yet. */
void muckle_key_service_log_ports(struct muckle_key_service *keys);
/* Both ends of the link hold its latest stage. */
void muckle_key_service_confirm(struct muckle_link *link);

#endif
