/* The files that [key_service] and [sae ID] name. */
#ifndef MUCKLE_CONFIG_LOAD_KEY_SERVICE_H
#define MUCKLE_CONFIG_LOAD_KEY_SERVICE_H

#include "config/checkup.h"
#include "keyapi/tls.h"

/* Leaves `*tls` NULL without a key service. Release it after a failure too. */
MUCKLE_MUST_USE muckle_result muckle_load_key_service(struct muckle_tls **tls, const struct muckle_settings *settings,
                                                      muckle_error *err);
/* Loads them, and reports. */
MUCKLE_MUST_USE muckle_result muckle_checkup_key_service(struct muckle_checkup *c, muckle_error *err);

#endif
