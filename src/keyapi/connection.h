/* One client's connection. For this folder alone. */
#ifndef MUCKLE_KEYAPI_CONNECTION_H
#define MUCKLE_KEYAPI_CONNECTION_H

#include "io/socket.h"
#include "keyapi/http.h"
#include "keyapi/receipt.h"
#include "keyapi/server.h"

enum muckle_connection_phase {
    MUCKLE_CONNECTION_HANDSHAKE,
    MUCKLE_CONNECTION_READING,
    MUCKLE_CONNECTION_ANSWERING,
    MUCKLE_CONNECTION_LEAVING,  /* its last bytes have yet to leave */
    MUCKLE_CONNECTION_DRAINING, /* we have ended our direction */
};

struct muckle_connection {
    struct muckle_key_server *server;
    struct muckle_client *client; /* NULL once it has ended */
    struct muckle_list link;      /* in its client, the longest idle first */
    struct sockaddr_storage from;
    struct muckle_socket *socket;
    struct muckle_alarm *alarm;
    enum muckle_connection_phase phase;
    uint64_t deadline, rests_until, asked_at, replied_at;
    bool slow; /* its last reply has yet to leave */
    struct muckle_buffer wire_out, plain_in;
    struct muckle_receipt receipt; /* of its last reply */

    /* The job has these while it runs. */
    struct muckle_job job;
    struct muckle_buffer wire_in;
    SSL *ssl;
    struct muckle_proof proof;
    bool shook_hands, failed;
    char sae[MUCKLE_SAE_ID_MAX + 1];
    muckle_error verdict; /* on its proof or its handshake; MUCKLE_OK if it is `sae` */

    struct muckle_tls *judged_by; /* held */
    uint64_t judged_at;
    struct muckle_http http;
    struct muckle_key_request request;
};

/* Takes over `fd`. NULL without memory. */
struct muckle_connection *muckle_connection_new(struct muckle_key_server *server, int fd,
                                                const struct sockaddr_storage *from);
void muckle_connection_end(struct muckle_connection *connection);

/* server.c: counts it among those of its SAE, or with NULL of its address, as their newest. False without memory. */
bool muckle_client_join(struct muckle_connection *connection, const char *sae);
void muckle_client_leave(struct muckle_connection *connection);

#endif
