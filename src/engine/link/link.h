/* The daemon's standing connection to one peer, whose stages key the outputs. See docs/protocol-link.md. */
#ifndef MUCKLE_ENGINE_LINK_LINK_H
#define MUCKLE_ENGINE_LINK_LINK_H

#include "engine/bridge/path.h"
#include "engine/channel/channel.h"
#include "engine/link/keyring.h"
#include "engine/link/redial.h"
#include "engine/link/twin.h"
#include "engine/service/supply.h"
#include "engine/status/expiry.h"
#include "io/backoff.h"
#include "protocol/kept.h"
#include "util/saved_error.h"

/* What follows a stage, until both ends have said how their outputs took its keys. */
enum muckle_link_phase {
    MUCKLE_LINK_SETTLED,
    MUCKLE_LINK_UNCONFIRMED,
    MUCKLE_LINK_EXPORTING,
    MUCKLE_LINK_INSTALLING,
    MUCKLE_LINK_REPORTED,
    MUCKLE_LINK_ACTIVATING,
};

/* Starts as { 0 } for each connection. */
struct muckle_link_talk {
    struct muckle_buffer in, out;
    uint64_t heard_at, pinged_at; /* the second is 0 once there is an answer */

    enum muckle_link_phase phase;
    uint64_t accepted_at, deadline;
    struct muckle_saved_error failure; /* of this rekey, at either end */
    bool failed_late;                  /* after our report, so the peer does not know */
    bool peer_reported;
    struct muckle_checks peer_checks;

    /* An end whose output has no place asks for the next stage itself, once it has one. */
    bool will_ask, peer_will_ask;
    /* Between rekeys: whether an end has told the other that an output lacks the key. */
    bool told_lapsed, peer_lapsed;
};

struct muckle_link {
    struct muckle_remote *remote;
    struct muckle_alarm *alarm;
    struct muckle_keyring *keyring;
    struct muckle_supply supply;
    struct muckle_link_bridge bridge;

    struct muckle_channel *channel; /* the established one that keys the outputs */
    struct muckle_link_talk talk;
    struct muckle_kept_stage kept;     /* what the outputs' keys rest on */
    char kind[MUCKLE_KIND_MAX + 1];    /* of its networks' keys, as the settings were then */
    bool unchecked;                    /* that has yet to pass under a new configuration */
    struct muckle_kept_stage replaced; /* an unlike one before it, while an output may still hold its key */
    struct muckle_list recheck;        /* in the reload's queue */
    struct muckle_twin twin;
    struct muckle_notice expiry_notice;

    struct muckle_channel *dialing;
    struct muckle_pass pass; /* for the node's `dialing` */
    uint64_t dialed_at;
    struct muckle_redial redial;
    struct muckle_backoff ousted, asks;
    bool stopped;

    bool rekeyed;    /* the last rekey succeeded at both ends, and its connection stands */
    unsigned jitter; /* how much of its move to its place in the interval is still to come */
    struct muckle_saved_error why;
    char *apart; /* why a recent connection of the peer found no common state; or NULL */
    uint64_t apart_until;
    uint64_t stages, failures;
};

/* Both work on remote->keying. The first does nothing if the link exists, and the second nothing if it does not. */
MUCKLE_MUST_USE muckle_result muckle_link_make(struct muckle_remote *remote, struct muckle_keeper_client *keeper,
                                               muckle_error *err);
void muckle_link_free(struct muckle_remote *remote);

/* Takes a connection whose first stage was accepted just now. */
void muckle_link_adopt(struct muckle_link *link, struct muckle_channel *channel);
/* Both ends hold the connection's latest stage, whose keys now go to the outputs. */
void muckle_link_keep_stage(struct muckle_link *link);
/* Someone failed a handshake in the peer's name. It changes nothing, but may be why the link is down. */
void muckle_link_hear_of(struct muckle_link *link, const muckle_error *err, bool verified);
/* After muckle_channels_reconfigure(). The peer's chain is checked anew at the second, or at its next stage. */
void muckle_link_reconfigure(struct muckle_link *link);
void muckle_link_recheck(struct muckle_link *link);
/* After a reset of the peer's state. */
void muckle_link_start_over(struct muckle_link *link);
/* It dials the peer no more. */
void muckle_link_stop(struct muckle_link *link);
/* The peer is not allowed the keys that it has. */
void muckle_link_revoke_keys(struct muckle_link *link);
/* The peer is up unless this fails. */
muckle_result muckle_link_health(const struct muckle_link *link, muckle_error *err);

/* link_talk.c: what the two ends tell each other. */
void muckle_link_talk_begin(struct muckle_link *link);
/* For a link that has its connection. */
void muckle_link_talk_say(struct muckle_link *link, unsigned type, struct muckle_bytes body);
void muckle_link_talk_ping(struct muckle_link *link);
/* True if it did something. `*settled` says that a rekey has just ended, with its result in talk.failure. */
bool muckle_link_talk(struct muckle_link *link, bool *settled);
/* Whether a ping has gone unanswered for so long that we cannot vouch for the peer. */
bool muckle_link_talk_is_silent(const struct muckle_link *link);
void muckle_link_talk_clear(struct muckle_link *link);

#endif
