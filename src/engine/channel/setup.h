/* All that one reading of the configuration gives. After a reload the old one lives on for as long as it has users. */
#ifndef MUCKLE_ENGINE_CHANNEL_SETUP_H
#define MUCKLE_ENGINE_CHANNEL_SETUP_H

#include "config/settings.h"
#include "engine/channel/kme_client.h"
#include "io/dial.h"
#include "util/file_copies.h"

/* Each has connections of its own, so that a peer's stage never queues behind strangers or routers. */
enum muckle_kme_lane {
    MUCKLE_FOR_STAGE,
    MUCKLE_FOR_STRANGER,
    MUCKLE_FOR_PADS,
    MUCKLE_KME_LANES
};

struct muckle_setup {
    struct muckle_list link;
    size_t users;
    struct muckle_settings *settings;
    muckle_config *config;
    muckle_config *former_config;      /* the same with the node's former keys; NULL without them */
    const struct muckle_card *card;    /* the node's own, while it has former keys */
    struct muckle_kme_client *clients; /* one for each lane of each KME */
    struct muckle_kme_hosts *kme_hosts;
    struct muckle_dial_memory *service_memories;
    struct muckle_file_copies files; /* so that no fault in one of them holds up a CRL */
    bool node_changed; /* against the setup that it was read to replace: [node], or a file that it names */
};

/* Reads every file, so it may block. Any thread may call it. */
MUCKLE_MUST_USE muckle_result muckle_setup_load(struct muckle_setup **setup, const char *path, muckle_error *err);
/* The same, with the settings as `current` read them. */
MUCKLE_MUST_USE muckle_result muckle_setup_renew(struct muckle_setup **setup, const struct muckle_settings *current,
                                                 muckle_error *err);
/* For MUCKLE_REREAD_CRLS, all other files count as `current` read them. */
MUCKLE_MUST_USE muckle_result muckle_setup_reread(struct muckle_setup **setup, const struct muckle_setup *current,
                                                  enum muckle_reread what, muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_setup_attach(struct muckle_setup *setup, uv_loop_t *loop, muckle_error *err);
/* Whether the two differ in a peer that `after` has: in its section, its KMEs, or their files. */
bool muckle_setup_changes_peer(const struct muckle_setup *before, const struct muckle_setup *after, const char *name);
/* Takes NULL. */
void muckle_setup_free(struct muckle_setup *setup);

struct muckle_kme_client *muckle_setup_client(const struct muckle_setup *setup, const struct muckle_kme_settings *kme,
                                              enum muckle_kme_lane lane);

#endif
