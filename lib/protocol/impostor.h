/* For the demo and the tests: a node that runs the real code with a certificate whose private key it lacks. */
#ifndef MUCKLE_PROTOCOL_IMPOSTOR_H
#define MUCKLE_PROTOCOL_IMPOSTOR_H

#include <muckle/muckle.h>

#include "pki/identity.h"

/* Replaces one half (MUCKLE_POST_QUANTUM or MUCKLE_CLASSICAL) of each of the node's private keys by a new key. */
MUCKLE_MUST_USE muckle_result muckle_impostor_lose_key(muckle_config *config, size_t half, muckle_error *err);

#endif
