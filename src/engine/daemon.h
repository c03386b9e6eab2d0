/* The daemon: a link to each peer, the forwards, and the means to watch and reload it. */
#ifndef MUCKLE_ENGINE_DAEMON_H
#define MUCKLE_ENGINE_DAEMON_H

#include "engine/channel/listener.h"
#include "engine/forward/forwards.h"
#include "engine/link/link.h"
#include "engine/service/key_service.h"
#include "engine/watch.h"
#include "keeper/ledger.h"

/* Starts as { 0 } but for its lists. */
struct muckle_reload {
    bool wanted;
    bool renews, renewal_failed; /* the running one keeps the settings as they were read; `failure` is of such a one */
    struct muckle_list asks, served; /* for the next reload, and for the running one */
    struct muckle_job job;
    muckle_error failure;        /* of the last one */
    struct muckle_list rechecks; /* of links */
    struct muckle_alarm *alarm;  /* for muckle_daemon_recheck() */

    struct muckle_setup *setup; /* the job has these while it runs */
    struct muckle_forwards forwards;
    struct muckle_key_service keys;
    struct muckle_expiries expiries;
    muckle_error err;
};

struct muckle_daemon {
    struct muckle_node *node;
    struct muckle_outputs outputs;
    struct muckle_listener *listener;
    struct muckle_tunnels tunnels;
    struct muckle_forwards forwards;
    struct muckle_key_service keys;
    struct muckle_control *control;
    struct muckle_job removal; /* of its socket */
    struct muckle_metrics *metrics;
    struct muckle_reload reload;
    struct muckle_watch watch;
    struct muckle_ledger ledger;
    struct muckle_expiries expiries;
    struct muckle_alarm *rounds;
    uv_signal_t signals[3];
    size_t signal_count;
    bool stopping;
};

/* Returns after SIGTERM or SIGINT. */
MUCKLE_MUST_USE muckle_result muckle_daemon_run(const char *config_path, muckle_error *err);
/* Reads the configuration again, off the loop, and takes over all of it or none. `ask` may be NULL. */
void muckle_daemon_reload(struct muckle_daemon *daemon, struct muckle_ask *ask);
/* The same for the files that the settings name: no edit of the settings is taken up. False if now is no time for it.
 */
bool muckle_daemon_renew(struct muckle_daemon *daemon);
/* Has the next few peers checked under the last reload's configuration. */
void muckle_daemon_recheck(void *owner);

#endif
