/*
 * An HTTP server on a loop: for ETSI GS QKD 014 and SKIP over TLS, or for public pages in the clear. Handshakes run on
 * workers, and a client gets no more of the loop than one read in each turn, so the loop's other work is never held up.
 */
#ifndef MUCKLE_KEYAPI_SERVER_H
#define MUCKLE_KEYAPI_SERVER_H

#include "io/workers.h"
#include "keyapi/callers.h"
#include "keyapi/page.h"
#include "keyapi/request.h"
#include "keyapi/tls.h"

struct muckle_key_server {
    /* The owner sets these, and calls muckle_key_server_init(). */
    uv_loop_t *loop;
    struct muckle_workers *workers;
    const struct muckle_keyapi_source *source;
    const struct muckle_page *pages; /* in place of the workers, the source and the credentials */
    void *user;
    size_t max_connections; /* may change at any time */

    /* The owner may read these. */
    struct muckle_tls *tls;
    size_t connections;
    uint64_t turned_away;
    struct muckle_callers callers;

    struct muckle_list clients;
    size_t strangers;
};

void muckle_key_server_init(struct muckle_key_server *server);
/* Holds the credentials. Each open connection is judged by them before it gets another reply. */
void muckle_key_server_use(struct muckle_key_server *server, struct muckle_tls *tls);
/* A muckle_accept_fn. */
void muckle_key_server_accept(void *server, int fd, const struct sockaddr_storage *from);
/* Ends every connection, and releases the credentials. Run the loop until the workers are idle. */
void muckle_key_server_close(struct muckle_key_server *server);

#endif
