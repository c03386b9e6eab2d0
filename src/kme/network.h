/* The model: links that make key at a rate, and keys relayed over them. It does no I/O, and is told the time. */
#ifndef MUCKLE_KME_NETWORK_H
#define MUCKLE_KME_NETWORK_H

#include "keyapi/waiting.h"
#include "kme/config.h"

enum {
    MUCKLE_KME_KEY_BITS = MUCKLE_REQUEST_BITS_DEFAULT, /* the unit of stores */
    MUCKLE_KME_KEY_MAX = MUCKLE_REQUEST_BITS_MAX / 8
};

/* Starts as { 0 }. */
struct muckle_kme_network {
    struct muckle_kme_config config;
    struct muckle_waiting waiting;
    struct muckle_party *parties;  /* one for each SAE */
    struct muckle_kme_site *sites; /* one for each node */
    struct muckle_kme_span *spans; /* one for each link */
    uint64_t now;                  /* in milliseconds */
};

/* A way between two nodes. It holds until the next is sought. */
struct muckle_kme_route {
    size_t from, to;
    uint64_t stored, capacity; /* in keys, on its poorest link */
    uint64_t delay;
    struct muckle_kme_span *obstacle; /* the first link that cannot carry the key, or NULL */
};

/* Of one link, since the start. */
struct muckle_kme_figures {
    double stock, made, spilled, carried; /* bits */
    double keys, refused;
};
const struct muckle_kme_figures *muckle_kme_figures(const struct muckle_kme_network *network, size_t link);

/* Takes over `config`, which becomes empty. Links that stay keep their figures and stock, unless their fill changed. */
muckle_result muckle_kme_network_configure(struct muckle_kme_network *network, struct muckle_kme_config *config,
                                           muckle_error *err);
void muckle_kme_network_free(struct muckle_kme_network *network);
/* Links make key, and old keys expire. */
void muckle_kme_network_advance(struct muckle_kme_network *network, uint64_t now);

/* Fills in the route with the fewest hops whose links are up and hold `bits`; or else says what is in the way. */
muckle_result muckle_kme_find_route(struct muckle_kme_network *network, struct muckle_kme_route *route, size_t bits,
                                    muckle_error *err);
/* For a draw that found no route. */
void muckle_kme_count_refusal(const struct muckle_kme_route *route);
/* Makes a key at the route's start and carries it to the end, using up as much key on every link. */
bool muckle_kme_relay(struct muckle_kme_network *network, const struct muckle_kme_route *route, uint8_t *at_start,
                      uint8_t *at_end, size_t len);

#endif
