/*
 * Shares out the process's descriptors. Whatever rekeying may need at worst is reserved first. The rest
 * goes to what outsiders can open: forwarded connections, strangers and lingering sockets. See docs/limits.md.
 */
#ifndef MUCKLE_ENGINE_CHANNEL_DESCRIPTORS_H
#define MUCKLE_ENGINE_CHANNEL_DESCRIPTORS_H

#include "config/settings.h"

struct muckle_caps {
    size_t forwarded, strangers, lingering;
    bool cut; /* below what the settings allow */
};

struct muckle_descriptors {
    size_t inherited, key_service;

    size_t limit, reserve, wanted; /* `wanted` is the limit at which nothing is cut */
    struct muckle_caps caps;
    bool reported;
};

/* Counts those that are open already. */
void muckle_descriptors_init(struct muckle_descriptors *descriptors);
/* Reads the limit anew, and raises the soft one to the hard. */
void muckle_descriptors_share_out(struct muckle_descriptors *descriptors, const struct muckle_settings *settings);
/* Logs the caps if they are cut, once for each sharing out. */
void muckle_descriptors_report(struct muckle_descriptors *descriptors);

#endif
