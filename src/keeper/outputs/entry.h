/* An output written down as JSON, with all that it takes to withdraw its key and no configuration. It holds no key. */
#ifndef MUCKLE_KEEPER_OUTPUTS_ENTRY_H
#define MUCKLE_KEEPER_OUTPUTS_ENTRY_H

#include <jansson.h>

#include "keeper/outputs/sweep.h"

/* NULL without memory, or if a path or command is not UTF-8. */
json_t *muckle_entry_new(const struct muckle_output_kind *kind, const struct muckle_node_settings *node,
                         const struct muckle_peer_settings *peer);
/* Equal for two entries of one output. Takes NULL, and gives NULL without memory; free() it. */
char *muckle_entry_identity(const json_t *entry);
/* The same for two entries of one tunnel, whichever peer has it: by the row's first two settings. */
char *muckle_entry_tunnel(const json_t *entry);

/* Settings with every default, to make entries into outputs again. */
MUCKLE_MUST_USE muckle_result muckle_entry_blank(struct muckle_settings **blank, muckle_error *err);
/* Sets the kind and the settings of `model`, which borrow from the other two. False if the entry is damaged. */
bool muckle_entry_read(struct muckle_output *model, const json_t *entry, struct muckle_settings *blank);

#endif
