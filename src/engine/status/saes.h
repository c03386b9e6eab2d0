/* The key service in the status: its own figures, with what each SAE showed on its latest connection. */
#ifndef MUCKLE_ENGINE_STATUS_SAES_H
#define MUCKLE_ENGINE_STATUS_SAES_H

#include "engine/service/service.h"

/* A node is unhealthy for this long before an SAE's certificate expires, since only the router's operator can renew it.
 */
#define MUCKLE_SAE_EXPIRY_ALARM_HOURS 48

/* NULL without a key service. */
json_t *muckle_saes_status(const struct muckle_service *service);
/* Fails with the first cause for which a draw would not work now, or soon. `status` is from the above. */
MUCKLE_MUST_USE muckle_result muckle_saes_health(const json_t *status, muckle_error *why);
/*
 * Call it every second or so. It has the SAEs judged anew if a certificate or CRL that they rest on has expired since
 * `*last`, which starts as 0.
 */
void muckle_saes_watch_dates(struct muckle_service *service, int64_t *last);

#endif
