/* What `muckle check` finds in strongSwan's files, since VICI does not show it. */
#ifndef MUCKLE_KEEPER_OUTPUTS_IPSEC_EXAMINE_H
#define MUCKLE_KEEPER_OUTPUTS_IPSEC_EXAMINE_H

#include "keeper/outputs/ipsec/charon.h"

/* Takes muckle_ipsec_section(). */
#define MUCKLE_BREAKS_FIRST                                                                                           \
    "charon has make_before_break off, so each new key interrupts the traffic; add the line '%s { make_before_break " \
    "= yes }' at the end of strongswan.conf, and restart strongSwan"

/* Where the settings of a charon of this name are. */
const char *muckle_ipsec_section(const char *daemon);
/* After a look. It blocks, logs its warnings, and adds any fault to the one that `err` may hold already. */
MUCKLE_MUST_USE muckle_result muckle_ipsec_examine(const struct muckle_charon *charon, muckle_error *err);

#endif
