/* The key service's own section and certificate, which the first `muckle sae add` makes. */
#ifndef MUCKLE_SITE_SAE_SERVER_H
#define MUCKLE_SITE_SAE_SERVER_H

#include "site/draft.h"
#include "site/saes.h"

MUCKLE_MUST_USE muckle_result muckle_sae_server_put_section(struct muckle_buffer *out,
                                                            const struct muckle_sae_order *order, muckle_error *err);
/* `s` has that section. It keeps a CA and a certificate that are in the folder already. */
MUCKLE_MUST_USE muckle_result muckle_sae_server_make(struct muckle_draft *draft, const struct muckle_settings *s,
                                                     const char *folder, const struct muckle_sae_order *order,
                                                     muckle_error *err);
/* Fails if the key service is not as the order's options say. */
MUCKLE_MUST_USE muckle_result muckle_sae_server_check(const struct muckle_settings *s,
                                                      const struct muckle_sae_order *order, muckle_error *err);

#endif
