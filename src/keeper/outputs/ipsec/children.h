/* Between two keys: brings back a child that has lost its CHILD SA, and notices one that sends and gets nothing. */
#ifndef MUCKLE_KEEPER_OUTPUTS_IPSEC_CHILDREN_H
#define MUCKLE_KEEPER_OUTPUTS_IPSEC_CHILDREN_H

#include "keeper/outputs/ipsec/tunnel.h"

/* Starts as { 0 }. The sets have a bit for each of the connection's children. */
struct muckle_ipsec_children {
    uint64_t missing, unheard;
    uint64_t start_at, unheard_since, unheard_at;
    bool told_missing, told_unheard;
};

/* After a look that has found the key in place: gives the output its reading. */
void muckle_ipsec_children_report(struct muckle_ipsec_children *children, struct muckle_charon *charon);
/* Whether it is time to start those that are missing, after a complete look. */
bool muckle_ipsec_children_due(const struct muckle_ipsec_children *children, const struct muckle_charon *charon);
void muckle_ipsec_children_start(struct muckle_ipsec_children *children, struct muckle_charon *charon);

#endif
