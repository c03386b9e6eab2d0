/* Whether a state has accepted a stage since it was loaded, for a program that unloads states to save memory. */
#ifndef MUCKLE_PROTOCOL_CURRENT_H
#define MUCKLE_PROTOCOL_CURRENT_H

#include <muckle/muckle.h>

/* Such a state is no backup's, so it never starts afresh on the strength of a token. */
bool muckle_state_is_current(muckle_state *state);
void muckle_state_set_current(muckle_state *state);

#endif
