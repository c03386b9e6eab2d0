/*
 * charon gives each request one of its few threads. A request about IKE SAs waits until no SA of any connection is
 * busy, which takes seconds if one looks up a name or fetches a CRL. So the peers of one charon take turns with such
 * requests.
 */
#ifndef MUCKLE_KEEPER_OUTPUTS_IPSEC_QUEUE_H
#define MUCKLE_KEEPER_OUTPUTS_IPSEC_QUEUE_H

#include "keeper/outputs/group.h"

#define MUCKLE_IPSEC_PROBE_EVERY_MS 500

/* The lock of charon's that a request may have to wait for. */
enum muckle_ipsec_lock {
    MUCKLE_LOCK_NONE,
    MUCKLE_LOCK_KEYS,
    MUCKLE_LOCK_SAS,
};

/* Starts as { 0 }. */
struct muckle_ipsec_turn {
    struct muckle_member member;
    struct muckle_pass pass;
};

/* False without memory. */
bool muckle_ipsec_queue_join(struct muckle_ipsec_turn *turn, const struct muckle_output *output);
void muckle_ipsec_queue_leave(struct muckle_ipsec_turn *turn);
/* True once it is our turn, which lasts until muckle_gate_leave(). An `urgent` one goes first. */
bool muckle_ipsec_queue_enter(struct muckle_ipsec_turn *turn, enum muckle_ipsec_lock lock, bool urgent);
/*
 * Tells a charon that is busy from one that hangs. While it is called every MUCKLE_IPSEC_PROBE_EVERY_MS, charon is
 * asked for its version on a connection of its own. Gives the time of the last answer.
 */
uint64_t muckle_ipsec_queue_probe(struct muckle_ipsec_turn *turn);

#endif
