/* The three places where a key can go, and how to put one there or take it away. */
#ifndef MUCKLE_DAEMON_OUTPUT_H
#define MUCKLE_DAEMON_OUTPUT_H

#include "base/base64.h"
#include "channel/node.h"
#include "io/child.h"

#define MUCKLE_OUTPUT_KEY_LEN 32

enum muckle_output_kind {
    MUCKLE_TO_WIREGUARD,
    MUCKLE_TO_FILE,
    MUCKLE_TO_COMMAND,
    MUCKLE_OUTPUT_KINDS,
};

/* `peer` may be NULL in both. */
bool muckle_output_is_set(enum muckle_output_kind kind, const struct muckle_peer_settings *peer);
bool muckle_output_is_same(enum muckle_output_kind kind, const struct muckle_peer_settings *a,
                           const struct muckle_peer_settings *b);

/* One run of a program, or one write. The owner sets the first four members, and keeps them while the task runs. */
struct muckle_task {
    struct muckle_node *node;
    struct muckle_pass pass; /* its alarm rings when there is news */
    const struct muckle_setup *setup;
    const struct muckle_peer_settings *peer;

    bool withdraw;
    char line[MUCKLE_BASE64_SIZE(MUCKLE_OUTPUT_KEY_LEN) + 1];
    char stage_id[2 * MUCKLE_STAGE_ID_LEN + 1];
    struct muckle_child *child;
    struct muckle_job job;
    bool job_started;
    muckle_error err;
};

/* With a NULL `key`, the task will withdraw: it removes the file, or gives the program a random key. */
void muckle_task_prepare(struct muckle_task *task, const uint8_t *key, const uint8_t stage_id[MUCKLE_STAGE_ID_LEN]);
/* Call these until they give true. The result is then in task->err. */
bool muckle_task_deliver(struct muckle_task *task, enum muckle_output_kind kind);
bool muckle_task_ask_wireguard(struct muckle_task *task, uint8_t own_key[MUCKLE_WIREGUARD_KEY_LEN]);
/* For a delivery that has not given true. The first cuts a running program short. */
void muckle_task_hurry(struct muckle_task *task);
/* Fails a task that still waits for its turn, and says whether it did. */
bool muckle_task_cancel(struct muckle_task *task);

bool muckle_wireguard_key_decode(uint8_t key[MUCKLE_WIREGUARD_KEY_LEN], const char *text);

#endif
