/* One node of the simulated network, as a source of keys. */
#ifndef MUCKLE_KME_SOURCE_H
#define MUCKLE_KME_SOURCE_H

#include "kme/network.h"

/* The source's user. */
struct muckle_kme_desk {
    struct muckle_kme_network *network;
    size_t node;
};

/* It ends every request at once, and leaves `replied` and `turned_away` to whoever serves it. */
extern const struct muckle_keyapi_source muckle_kme_source;

#endif
