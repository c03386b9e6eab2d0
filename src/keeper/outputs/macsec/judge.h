/* What we make of an interface as the kernel shows it. */
#ifndef MUCKLE_KEEPER_OUTPUTS_MACSEC_JUDGE_H
#define MUCKLE_KEEPER_OUTPUTS_MACSEC_JUDGE_H

#include "keeper/outputs/macsec/device.h"

/* Fails, with the repair, for an interface that must get no key of ours. */
MUCKLE_MUST_USE muckle_result muckle_macsec_judge(const struct muckle_macsec_device *device, const char *name,
                                                  muckle_error *err);
bool muckle_macsec_is_empty(const struct muckle_macsec_device *device);
/* In words, how the keys differ from those that we `left`; NULL if they do not. */
const char *muckle_macsec_difference(const struct muckle_macsec_device *now, const struct muckle_macsec_device *left);
/* Whether the sending association has used half of its packet numbers. */
bool muckle_macsec_is_worn(const struct muckle_macsec_device *device);

#endif
