/* What the program needs to know of continuity, beyond the public header. */
#ifndef MUCKLE_PROTOCOL_CURRENT_H
#define MUCKLE_PROTOCOL_CURRENT_H

#include <muckle/muckle.h>

/*
 * A state that has accepted a stage since it was loaded is no backup's, so no token makes it start afresh. A program
 * that unloads states to save memory carries this over.
 */
bool muckle_state_is_current(muckle_state *state);
void muckle_state_set_current(muckle_state *state);

/* Whether the connection failed for want of a common state with a peer that had proved its long-term keys. */
bool muckle_conn_found_apart(const muckle_conn *conn);

#endif
