/* A route to a peer or KME that leads into a tunnel that we key: once its key is withdrawn, no new one can be made. */
#ifndef MUCKLE_ENGINE_CHANNEL_DETOUR_H
#define MUCKLE_ENGINE_CHANNEL_DETOUR_H

#include "config/settings.h"
#include "io/network.h"

/* True if there is such a route to `to`. `why` then names it, and the repair. */
bool muckle_detour_found(const struct muckle_settings *settings, const struct sockaddr *to, muckle_error *why);
/* The same, but adds that to the text of a failure. */
bool muckle_detour_blame(const struct muckle_settings *settings, const struct sockaddr *to, muckle_error *err);

/* Where the KMEs are. libcurl keeps its look-ups to itself, so we make our own if the node keys a tunnel. */
struct muckle_kme_hosts;

/* NULL without memory. */
struct muckle_kme_hosts *muckle_kme_hosts_new(const struct muckle_settings *settings);
/* Takes NULL. */
void muckle_kme_hosts_free(struct muckle_kme_hosts *hosts);
/* For the start of a request, so that the addresses are known if it fails. */
void muckle_kme_hosts_look_up(struct muckle_kme_hosts *hosts, const struct muckle_kme_settings *kme,
                              struct muckle_network *network);
void muckle_kme_hosts_blame(struct muckle_kme_hosts *hosts, const struct muckle_kme_settings *kme, muckle_error *err);

#endif
