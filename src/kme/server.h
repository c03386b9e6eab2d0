/* One node's HTTPS server, on a thread of its own. */
#ifndef MUCKLE_KME_SERVER_H
#define MUCKLE_KME_SERVER_H

#include "kme/api.h"
#include "qkd/credentials.h"

struct muckle_kme_server {
    size_t node;
    void (*answer)(void *user, const struct muckle_kme_request *request, struct muckle_kme_reply *reply);
    void *user;
    struct muckle_address address; /* a port of 0 becomes the one that was taken */
    struct MHD_Daemon *daemon;
};

/* The server and the credentials must stay in place until it stops. */
muckle_result muckle_kme_server_start(struct muckle_kme_server *server, const struct muckle_qkd_identity *identity,
                                      const struct muckle_qkd_pem *client_ca, unsigned connections, muckle_error *err);
void muckle_kme_server_stop(struct muckle_kme_server *server);

#endif
