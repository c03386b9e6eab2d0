/* One client's connection. For this folder alone. */
#ifndef MUCKLE_KEYAPI_VISIT_H
#define MUCKLE_KEYAPI_VISIT_H

#include "io/socket.h"
#include "keyapi/http.h"
#include "keyapi/server.h"

enum muckle_visit_phase {
    MUCKLE_VISIT_HANDSHAKE,
    MUCKLE_VISIT_READING,
    MUCKLE_VISIT_CALLING,
    MUCKLE_VISIT_LEAVING,
};

struct muckle_visit {
    struct muckle_key_server *server;
    struct muckle_crowd *crowd; /* NULL once it has ended */
    struct muckle_list link;    /* in its crowd, the longest idle first */
    struct sockaddr_storage from;
    struct muckle_socket *socket;
    struct muckle_alarm *alarm;
    enum muckle_visit_phase phase;
    uint64_t deadline, rests_until, called_at;
    bool slow; /* its last reply has yet to leave */
    bool shut; /* we have ended our direction */
    struct muckle_buffer wire_out, plain_in;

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
    struct muckle_key_call call;
};

/* Takes over `fd`. NULL without memory. */
struct muckle_visit *muckle_visit_new(struct muckle_key_server *server, int fd, const struct sockaddr_storage *from);
void muckle_visit_end(struct muckle_visit *visit);

/* server.c: counts it among those of its SAE, or with NULL of its address, as their newest. False without memory. */
bool muckle_crowd_join(struct muckle_visit *visit, const char *sae);
void muckle_crowd_leave(struct muckle_visit *visit);

#endif
