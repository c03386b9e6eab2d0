/* When a link that has failed dials again. One that keeps failing must spend no more QKD keys than a sound one. */
#ifndef MUCKLE_ENGINE_LINK_REDIAL_H
#define MUCKLE_ENGINE_LINK_REDIAL_H

#include <muckle/error.h>

#include "io/backoff.h"

/* Starts as { 0 }, and goes back to that after a success. */
struct muckle_redial {
    uint64_t at;
    struct muckle_backoff backoff;
    uint64_t peer_failed_at; /* when a handshake in the peer's name last failed here; 0 for never */
    muckle_result cause;     /* of our last try that spent a key */
};

/* Our try has failed and spent a key. */
void muckle_redial_spent(struct muckle_redial *redial, muckle_result cause, uint64_t now, uint64_t rekey);
/* It has failed at no cost, after it had `waited` for so long. That is 0 for a link that had stood. */
void muckle_redial_failed(struct muckle_redial *redial, muckle_result cause, uint64_t now, uint64_t waited,
                          uint64_t rekey);
/* The peer's try has failed. Anyone can bring that about, so it delays us only while our own tries fail too. */
void muckle_redial_peer_failed(struct muckle_redial *redial, uint64_t now, uint64_t rekey);
/* Whether new certificates, keys or CRLs of this node may repair it. */
bool muckle_is_about_credentials(muckle_result cause);

#endif
