/*
 * The places where a key can go. Each kind is one row of a table, in a file of its own, and nothing else knows it by
 * name. Nothing here blocks, or shares a thread or a queue with other work.
 */
#ifndef MUCKLE_KEEPER_OUTPUTS_OUTPUT_H
#define MUCKLE_KEEPER_OUTPUTS_OUTPUT_H

#include "config/settings.h"
#include "crypto/buffer.h"
#include "io/messages.h"
#include "io/workers.h"

#define MUCKLE_OUTPUT_LAST_TRIES 3 /* to withdraw a key from an output that is no longer ours to look after */

/* What reading an output back has shown. */
enum muckle_reading {
    MUCKLE_AS_LEFT,    /* it holds what we last put there */
    MUCKLE_IMPAIRED,   /* it does, and uses it, but a part of its traffic has no way. The row repairs that itself */
    MUCKLE_CHANGED,    /* it holds something else, or nothing: putting ours back will repair it */
    MUCKLE_ABSENT,     /* the place itself is gone, so it holds no key and can take none */
    MUCKLE_UNREADABLE, /* it should be readable, but has failed or is late */
    MUCKLE_WRITE_ONLY, /* there is no way to read it */
};

struct muckle_output;

/* The row's steps are called again each time the output's alarm rings, until they give true with output->err set. */
typedef bool muckle_output_step(struct muckle_output *output);

struct muckle_output_kind {
    const char *name;            /* in status and metrics */
    const char *title;           /* in the log */
    const char *const *settings; /* of a [peer], ending with NULL. The first says that it is set, and names the place */
    const char *const *node_settings; /* optional: those of the [node] that also say where the key goes */
    const char *label;                /* for the exporter */
    size_t size;                      /* of the row's own struct, which starts with a muckle_output and as zeros */

    /*
     * Optional: what is bound into the key, as the exporter's context. It is a step like the others, but may run beside
     * any of them, so it fails through `err`. With a `check_label`, the two ends compare a value made from the same
     * context: it travels under `check_number`, and `mismatch` is the error if they differ.
     */
    bool (*bind)(struct muckle_output *output, struct muckle_buffer *context, muckle_error *err);
    const char *check_label, *mismatch;
    uint8_t check_number;
    /*
     * Optional, for a row that needs facts from the other end. What `bind` gives is then its offer, which goes to the
     * peer under `check_number`, and the exporter's context is empty. The peer's offer comes here just before the key,
     * unchecked, and is empty if the peer has made none.
     */
    void (*hear_offer)(struct muckle_output *output, struct muckle_bytes offer);
    bool single_use; /* a key must never be installed again, so only a new stage repairs a lapse */

    /* Optional. Neither waits, and `close` comes only between steps, but for `bind`. */
    muckle_result (*open)(struct muckle_output *output);
    void (*close)(struct muckle_output *output);

    /* One at a time. Each ends by itself, in about command_timeout. */
    muckle_output_step *install;
    muckle_output_step *withdraw;
    /* Optional: once both ends have reported, and after each repair. The key before stays in use until it succeeds. */
    muckle_output_step *activate;

    /* Optional: called between steps, whenever the alarm rings. A row reports through muckle_output_saw(). */
    void (*read_back)(struct muckle_output *output);

    /* For a tunnel, whose row claims its area as fence/fence.h says. The first two settings tell it from all others. */
    bool fenced;
    /* Optional, and may block: before the network is up, claims what the tunnel's own files say. */
    void (*foresee)(struct muckle_output *output);
    /* Optional, for a removed peer: only reads, and ends when the tunnel is gone. `close` may interrupt it. */
    muckle_output_step *is_gone;

    /* Optional, for `muckle check`. The first looks at files, and may block. The second asks, and changes nothing. */
    muckle_result (*check)(const struct muckle_node_settings *node, const struct muckle_peer_settings *peer,
                           muckle_error *err);
    muckle_output_step *inspect;
};

extern const struct muckle_output_kind *const muckle_output_kinds[];
extern const size_t muckle_output_kind_count;

/* What the outputs on one loop share. Starts as { 0 } but for `loop`, and outlasts them. */
struct muckle_outputs {
    uv_loop_t *loop;
    struct muckle_fence *fence;        /* NULL where no output is fenced */
    void *groups;                      /* see group.h */
    struct muckle_workers *threads[2]; /* for files, made on first use: those that withdraw, and the others */
    /* Optional: hears of each output that has lost its key for good. */
    void (*emptied)(void *owner, const struct muckle_output *output);
    void *owner;
};
/* Leaves behind the threads that a disk still holds. */
void muckle_outputs_close(struct muckle_outputs *outputs);

struct muckle_output {
    const struct muckle_output_kind *kind;
    struct muckle_outputs *outputs;
    struct muckle_alarm *alarm;
    /* After a reload that leaves the row's `settings` alone, the owner points these at the new ones between steps. */
    const struct muckle_node_settings *node;
    const struct muckle_peer_settings *peer;

    /* What the output is to hold, during a step and after it. To withdraw, the key is random and `keyed` false. */
    uint8_t key[MUCKLE_OUTPUT_KEY_LEN];
    uint8_t stage_id[MUCKLE_STAGE_ID_LEN];
    uint64_t key_time;
    bool keyed;
    bool repairs; /* the step follows a change from outside */
    bool expired; /* the key to withdraw has reached its age, so the step has little time to spare */
    bool hurried; /* a withdrawal or a newer key waits: an install or activation must end within a second or so */
    uint64_t held_until; /* when the key that it had before the step reaches max_key_age; 0 for none */
    muckle_error err;

    struct muckle_fence_post *post; /* NULL with no fence */
    uint64_t oldest_time; /* optional: the key_time of an older key that it still accepts, which the lease must not
                             outlast */
    bool attended;        /* the fence has seen to that */

    enum muckle_reading reading;
    char seen[240];       /* the reading in words. With MUCKLE_AS_LEFT it is empty, or a remark for status */
    const char *mismatch; /* optional: `bind` sets it, to say more than the row's */
    bool has_new_cause;   /* it is still absent, but for another reason. The owner logs that, and clears it */
    /*
     * A reading has shown that the key was gone, if only for a moment, so the fence is closed. The owner clears it once
     * a key is in use again. A row may do so sooner, if it knows that every session is under a key of ours.
     */
    bool was_lost;
    uint64_t lapses;
    bool worn; /* a row sets it to ask for a new stage before its time */

    /* For a row with a check_number. */
    bool asks_peer_to_dial; /* the row sets it to have the peer's output set the tunnel up anew */
    bool asked_to_dial;     /* the peer's output has asked that of us. The row clears it */
};

/* `peer` may be NULL. The place is an interface, a path or the like; NULL if the peer has no such output. */
const char *muckle_output_place(const struct muckle_output_kind *kind, const struct muckle_peer_settings *peer);
bool muckle_output_is_same(const struct muckle_output *output, const struct muckle_node_settings *node,
                           const struct muckle_peer_settings *peer);
/* The row of the table of settings with this name. */
const struct muckle_ini_setting *muckle_output_setting(const struct muckle_ini_head *head, const char *name);

/* NULL without memory or threads. */
struct muckle_output *muckle_output_new(const struct muckle_output_kind *kind, struct muckle_outputs *outputs,
                                        const struct muckle_node_settings *node,
                                        const struct muckle_peer_settings *peer, struct muckle_alarm *alarm);
/* Takes NULL. */
void muckle_output_free(struct muckle_output *output);
/* Before a step. With a NULL `key`, it draws the random one of a withdrawal. */
void muckle_output_prepare(struct muckle_output *output, const uint8_t *key, const uint8_t *stage_id);

/* For rows, also at the end of a step that has changed the reading. Rings the alarm if that is news. */
void muckle_output_saw(struct muckle_output *output, enum muckle_reading reading, const char *format, ...)
    MUCKLE_PRINTF(3);
void muckle_output_as_left(struct muckle_output *output);
/* Logs and counts what was seen as a lapse. The owner does that for a reading; a row, for what a step comes upon. */
void muckle_output_lapse(struct muckle_output *output);
/* Whether this node has the lower name, so that its part of a context comes first. */
bool muckle_output_leads(const struct muckle_output *output);
uint64_t muckle_output_now(const struct muckle_output *output);

/* Blocks, on a loop of its own: runs the row's `inspect`, if it has one. */
MUCKLE_MUST_USE muckle_result muckle_output_inspect(const struct muckle_output_kind *kind,
                                                    const struct muckle_node_settings *node,
                                                    const struct muckle_peer_settings *peer, muckle_error *err);

#endif
