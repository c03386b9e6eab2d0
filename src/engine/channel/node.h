/* What the connections of one process share: the loop, the threads, the configuration and the peers. */
#ifndef MUCKLE_ENGINE_CHANNEL_NODE_H
#define MUCKLE_ENGINE_CHANNEL_NODE_H

#include "engine/channel/cards.h"
#include "engine/channel/descriptors.h"
#include "engine/channel/hub.h"
#include "engine/channel/setup.h"
#include "engine/channel/store.h"
#include "io/dial.h"
#include "io/linger.h"

#define MUCKLE_CHUNK ((size_t)2 * MUCKLE_RECORD_MAX) /* bytes of data in one read */
#define MUCKLE_WIRE_CHUNK (MUCKLE_CHUNK + 1024)      /* and room for that much in records */
#define MUCKLE_OPENING_MAX 32                        /* resumed handshakes that we start with one peer at a time */
#define MUCKLE_DISK_THREADS 64
#define MUCKLE_READING_THREADS 4
#define MUCKLE_DISK_GRACE_MS 2000

/* A peer at run time. It outlives reloads, and even its own removal, so that a name never has two writers. */
struct muckle_remote {
    struct muckle_list link;
    struct muckle_node *node;
    char name[MUCKLE_NAME_MAX + 1];
    const struct muckle_peer_settings *settings; /* in the node's setup; NULL while the peer is not configured */
    uint64_t removed_at; /* uv_hrtime(); no settings that were read before this let the peer in */
    struct muckle_card_news cards;

    struct muckle_store *store;
    struct muckle_gate turn;    /* for a stage of ours that moves the chain or draws a QKD key */
    struct muckle_gate opening; /* for the other first stages */
    struct muckle_list channels, fetches, draws, qkd_networks;
    struct muckle_pad_store *pads;
    struct muckle_spare_keys *spare_keys;
    struct muckle_dial_memory memory;
    unsigned qkd_haste;         /* how often the peer has given up while we waited for the KME */
    struct muckle_origin *home; /* the listener's, of its last authenticated connection */
    bool in_window;             /* one of its connections stands for it in the node's `answering` */
    bool resumes;               /* a forward has used its state, which therefore stays in memory */

    /* The newest stage of the daemon's link that both ends hold. */
    bool has_parent;
    uint8_t parent[MUCKLE_STAGE_ID_LEN];
    struct muckle_list parent_asks;

    struct muckle_link *keying; /* the daemon's link */
    size_t forwarded;           /* the daemon's open tunnels */
};

struct muckle_node {
    uv_loop_t *loop; /* its own, but for the simulated peers of a benchmark, which share one */
    uv_loop_t own_loop;
    uv_prepare_t before_poll;
    uv_signal_t reaper;
    struct muckle_alarm *clock_watch;
    bool (*done)(void *owner);
    void *owner;
    uint64_t give_up_at;

    struct muckle_setup *setup;
    struct muckle_list old_setups;
    struct muckle_state_folder folder;
    struct muckle_workers *crypto, *disk;
    struct muckle_workers *reading;         /* for the configuration, which must be read while the state disk hangs */
    struct muckle_network *outward, *local; /* for peers and KMEs; for services and our other ports */
    struct muckle_descriptors descriptors;
    struct muckle_broker *broker;
    struct muckle_qkd_networks *qkd_networks; /* the broker makes and frees them */
    struct muckle_share brief_work;           /* of the loop's time */

    struct muckle_remote **remotes; /* in the order of the settings */
    struct muckle_list all_remotes;
    void *remotes_by_name; /* the same, as a tree */
    struct muckle_list channels;
    struct muckle_lingering lingering;

    uint32_t jitters;                      /* given out so far */
    struct muckle_gate dialing, answering; /* for the first stages of links that we begin, and that peers do */

    /* Shared by all connections, each of which copies out only what it cannot use at once. */
    uint8_t wire_chunk[MUCKLE_WIRE_CHUNK], data_chunk[MUCKLE_CHUNK];
};

/* A daemon is `exclusive`: it shares its state folder with no other process. Free `*node` after a failure too. */
MUCKLE_MUST_USE muckle_result muckle_node_new(struct muckle_node **node, const char *path, bool exclusive,
                                              muckle_error *err);
/* The same for a setup and a folder that are open already. It takes both over. */
MUCKLE_MUST_USE muckle_result muckle_node_adopt(struct muckle_node **node, struct muckle_setup *setup,
                                                struct muckle_state_folder *folder, muckle_error *err);
/* The first step of that, on zeros, for one who brings the loop and the threads. */
void muckle_node_init(struct muckle_node *node, uv_loop_t *loop);
/* Runs the loop until done(owner) holds, and no connection is left. Files then get MUCKLE_DISK_GRACE_MS. */
void muckle_node_run(struct muckle_node *node, bool (*done)(void *owner), void *owner);
void muckle_node_free(struct muckle_node **node);

/* The first half of a change of setup, which may fail and changes nothing that shows. Free `*remotes` to back out. */
MUCKLE_MUST_USE muckle_result muckle_node_prepare(struct muckle_node *node, struct muckle_setup *setup,
                                                  struct muckle_remote ***remotes, muckle_error *err);
/* Takes over both. */
void muckle_node_commit(struct muckle_node *node, struct muckle_setup *setup, struct muckle_remote **remotes);

/* Keeps `count` descriptors for the key service from forwards and strangers, in place of its last reserve. */
void muckle_node_reserve(struct muckle_node *node, size_t count);

bool muckle_same_addresses(const struct muckle_addresses *a, const struct muckle_addresses *b);
/* Why one of its ports is not listening yet, or NULL. */
const char *muckle_node_awaits(const struct muckle_node *node);

/* NULL for a name that is not configured. */
struct muckle_remote *muckle_node_remote(const struct muckle_node *node, const char *name);
/* Also one that a reload has removed. */
struct muckle_remote *muckle_node_any_remote(const struct muckle_node *node, const char *name);
/* Ties between two peers go to the one with the lower name. */
bool muckle_node_outranks(const struct muckle_remote *remote);

static inline const struct muckle_node_settings *muckle_node_settings(const struct muckle_node *node)
{
    return node->setup->settings->node;
}

/* Between muckle_node_commit() and the loop's next turn: the setup that a reload has replaced. */
static inline const struct muckle_setup *muckle_node_former_setup(const struct muckle_node *node)
{
    return MUCKLE_OWNER(node->old_setups.previous, struct muckle_setup, link);
}

static inline bool muckle_remote_is_removed(const struct muckle_remote *remote)
{
    return remote->settings == NULL || remote->removed_at > remote->node->setup->settings->read_at;
}

static inline bool muckle_node_is_hub(const struct muckle_node *node)
{
    return node->setup->settings->peer_count > MUCKLE_HUB_PEERS;
}

static inline uint64_t muckle_node_now(const struct muckle_node *node)
{
    return muckle_now(node->loop);
}

#endif
