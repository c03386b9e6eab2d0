/* What to tell charon, after a look, so that the connection's SAs are those of the key that it holds. */
#ifndef MUCKLE_KEEPER_OUTPUTS_IPSEC_TUNNEL_H
#define MUCKLE_KEEPER_OUTPUTS_IPSEC_TUNNEL_H

#include "keeper/outputs/ipsec/charon.h"

/* One attempt to bring the tunnel onto the key. Starts as { 0 } but for `began` and `grown_at`. */
struct muckle_ipsec_move {
    uint64_t began, pushed_at;
    unsigned pushes;
    size_t child_sas;   /* that our keys had at the last look, */
    uint64_t grown_at;  /* and when that number last changed */
    uint32_t newest;    /* the highest ID of the connection's SAs so far, including any that has ended */
    bool asked_to_dial; /* by the peer, since the last push */
    bool under_way;     /* at the last look, charon was authenticating or moving the children */
};

/* An SA with this proof that carries traffic, or NULL. Both ends pick the same. */
const struct muckle_ipsec_sa *muckle_ipsec_carrier(const struct muckle_ipsec_view *view, enum muckle_ipsec_proof proof);

/* Of all SAs with a key of ours, or with the current one alone. */
struct muckle_ipsec_load {
    uint64_t children, unheard, unused; /* as in an SA */
    size_t child_sas;
    bool dialled, grows; /* any of them */
    bool dials;          /* we have begun a further one, which may bring a child too */
};
struct muckle_ipsec_load muckle_ipsec_load_of(const struct muckle_ipsec_view *view, bool current_only);
/* The children of the connection that it lacks. */
uint64_t muckle_ipsec_missing(const struct muckle_ipsec_view *view, struct muckle_ipsec_load load);

/* A stray is an SA that no key of ours authenticated, or only a withdrawn one. Both say whether there are any. */
bool muckle_ipsec_has_strays(const struct muckle_ipsec_view *view);
bool muckle_ipsec_end_strays(struct muckle_charon *charon);

/* Call it after each complete look until it gives true: an SA of the current key carries traffic, and no other is left.
 */
bool muckle_ipsec_move(struct muckle_ipsec_move *move, struct muckle_charon *charon);
const char *muckle_ipsec_why_not_moved(const struct muckle_ipsec_view *view);
/* The peer has no SA, and cannot make one. Any that we have is then dead, and is replaced like one with an old key. */
void muckle_ipsec_answer_dial_request(struct muckle_ipsec_move *move, struct muckle_charon *charon);

#endif
