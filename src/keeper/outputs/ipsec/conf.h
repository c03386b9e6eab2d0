/* VICI does not show charon's settings, so `muckle check --live` reads strongswan.conf for the one that matters. */
#ifndef MUCKLE_KEEPER_OUTPUTS_IPSEC_CONF_H
#define MUCKLE_KEEPER_OUTPUTS_IPSEC_CONF_H

#include <stdbool.h>

#include "base/error.h"

/*
 * For the charon at the other end of `fd`, whose section is `daemon`. `*value` comes in as the default of its version.
 * It blocks, and fails if a file cannot be read.
 */
MUCKLE_MUST_USE muckle_result muckle_ipsec_makes_before_break(bool *value, int fd, const char *daemon,
                                                              muckle_error *err);

#endif
