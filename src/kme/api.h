/* The three routes of ETSI GS QKD 014, apart from HTTP and TLS. */
#ifndef MUCKLE_KME_API_H
#define MUCKLE_KME_API_H

#include "kme/network.h"

enum {
    MUCKLE_KME_TARGET_MAX = 2048,
    MUCKLE_KME_BODY_MAX = 32768
};

struct muckle_kme_request {
    size_t node;        /* the one that was called */
    const char *caller; /* the name in a verified certificate, or NULL */
    const char *method;
    const char *target; /* path and query, still URL-encoded */
    struct muckle_bytes body;
    bool too_long; /* the body was not read */
};

struct muckle_kme_reply {
    unsigned status;
    char *body;          /* JSON, or NULL when out of memory */
    muckle_error reason; /* unless the status is 200 */
};

void muckle_kme_answer(struct muckle_kme_network *network, const struct muckle_kme_request *request,
                       struct muckle_kme_reply *reply);
/* Wipes and frees a reply's body. */
void muckle_kme_body_free(void *body);

#endif
