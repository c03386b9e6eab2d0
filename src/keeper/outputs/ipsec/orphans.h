/*
 * A charon that is killed leaves its SAs in the kernel, where they carry traffic until they expire. The next charon
 * knows nothing of these orphans, so we delete them ourselves.
 */
#ifndef MUCKLE_KEEPER_OUTPUTS_IPSEC_ORPHANS_H
#define MUCKLE_KEEPER_OUTPUTS_IPSEC_ORPHANS_H

#include "keeper/outputs/ipsec/selector.h"

/*
 * Lists in `found` the kernel's SAs that a policy within these flows would use, but for the SPIs in `known`, which are
 * 4 bytes each. For a flow with an open remote selector, only SAs with `gateway` count. Both functions give 0 or errno.
 */
MUCKLE_MUST_USE int muckle_orphans_find(struct muckle_buffer *found, const struct muckle_buffer *flows,
                                        const struct muckle_selector *gateway, struct muckle_bytes known);
/* Deletes those whose SPIs are still not `known`, and counts them. */
MUCKLE_MUST_USE int muckle_orphans_delete(size_t *count, const struct muckle_buffer *found, struct muckle_bytes known);

#endif
