/* The daemon's engine: a link to each peer, the forwards, and the means to watch and reload it. */
#ifndef MUCKLE_ENGINE_DAEMON_H
#define MUCKLE_ENGINE_DAEMON_H

#include "engine/boot.h"
#include "engine/channel/listener.h"
#include "engine/forward/forwards.h"
#include "engine/link/link.h"
#include "engine/service/key_service.h"
#include "engine/watch.h"

/* The keeper reads first, since it must know a low port before the engine asks for it. */
enum muckle_reload_phase {
    MUCKLE_RELOAD_IDLE,
    MUCKLE_RELOAD_KEEPER_READS,
    MUCKLE_RELOAD_READING,
    MUCKLE_RELOAD_KEEPER_COMMITS,
};

/* Starts as { 0 } but for its lists and alarms. */
struct muckle_reload {
    enum muckle_reload_phase phase;
    struct muckle_ask keeper; /* its alarm is for muckle_daemon_reload_on() */
    unsigned races;           /* readings in a row in which the two processes found different settings */
    bool wanted;
    enum muckle_reread what;         /* of the running one */
    bool renewal_failed;             /* `failure` is of one that kept the settings as they were read */
    struct muckle_list asks, served; /* for the next reload, and for the running one */
    struct muckle_job job;
    muckle_error failure;        /* of the last one */
    struct muckle_list rechecks; /* of links */
    struct muckle_alarm *alarm;  /* for muckle_daemon_recheck() */

    struct muckle_setup *setup; /* the job has these while it runs */
    struct muckle_forwards forwards;
    struct muckle_key_service keys;
    struct muckle_expiries expiries;
    struct muckle_buffer changes; /* see muckle_list_changes() */
    bool *deleted;                /* after a failure; see muckle_settings_deleted_peers() */
    muckle_error err;
};

struct muckle_daemon {
    struct muckle_node *node;
    struct muckle_keeper_client keeper;
    unsigned lacks; /* of its confinement */
    struct muckle_listener *listener;
    struct muckle_tunnels tunnels;
    struct muckle_forwards forwards;
    struct muckle_key_service keys;
    struct muckle_control *control;
    struct muckle_job removal; /* of its socket */
    struct muckle_metrics *metrics;
    struct muckle_reload reload;
    struct muckle_watch watch;
    struct muckle_expiries expiries;
    struct muckle_alarm *rounds;
    int64_t saes_dated_at; /* for muckle_saes_watch_dates() */
    uv_signal_t signals[3];
    size_t signal_count;
    bool stopping;
};

/* The engine. Returns after SIGTERM or SIGINT, or fails when the keeper dies. */
MUCKLE_MUST_USE muckle_result muckle_daemon_run(struct muckle_boot *boot, muckle_error *err);
/* Reads the configuration again, off the loop, and takes over all of it or none. `ask` may be NULL. */
void muckle_daemon_reload(struct muckle_daemon *daemon, struct muckle_ask *ask);
/* The same for the files that the settings name: no edit of the settings is taken up. False if now is no time for it.
 */
bool muckle_daemon_renew(struct muckle_daemon *daemon, enum muckle_reread what);
/* Goes on after an answer of the keeper. */
void muckle_daemon_reload_on(void *owner);
/* Has the next few peers checked under the last reload's configuration. */
void muckle_daemon_recheck(void *owner);

#endif
