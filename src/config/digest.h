/* Tells whether two processes have read the same settings. It guards against an edit between the two, not an attack. */
#ifndef MUCKLE_CONFIG_DIGEST_H
#define MUCKLE_CONFIG_DIGEST_H

#include "config/settings.h"

uint64_t muckle_settings_digest(const struct muckle_settings *settings);

#endif
