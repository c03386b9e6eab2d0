#include "keeper/outputs/wg_set.h"

#include <stdio.h>

#include "base/base64.h"

#define BATCH_MAX MUCKLE_CHILD_PIPES_MAX
#define LINE_LEN MUCKLE_BASE64_SIZE(MUCKLE_OUTPUT_KEY_LEN)

static struct muckle_wg_set *set_at(struct muckle_list *item)
{
    return MUCKLE_OWNER(item, struct muckle_wg_set, link);
}

static struct muckle_bytes key_line(char line[LINE_LEN], const struct muckle_output *output)
{
    muckle_base64_encode(line, MUCKLE_ARRAY(output->key));
    line[LINE_LEN - 1] = '\n';
    return muckle_bytes_at(line, LINE_LEN);
}

static void start(struct muckle_wg_set *set, struct muckle_child_call call)
{
    struct muckle_output *output = &set->peer->output;

    output->err.code = muckle_wg_start(&set->child, output, call, output->alarm, &output->err);
    set->state = MUCKLE_WG_SET_RUNNING;
}

static void start_alone(struct muckle_wg_set *set, const char *const *words)
{
    char line[LINE_LEN];

    start(set, (struct muckle_child_call){ .argv = words, .input = key_line(line, &set->peer->output) });
    muckle_wipe(line, sizeof line);
}

/* wg reads each key to the end of its file, so each has a pipe of its own. */
static void start_batch(struct muckle_wg_set *set, struct muckle_list *queue)
{
    char lines[BATCH_MAX][LINE_LEN], paths[BATCH_MAX][sizeof "/dev/fd/999"];
    struct muckle_bytes pipes[BATCH_MAX];
    const char *words[2 + 4 * BATCH_MAX + 1] = { "set", set->peer->output.peer->wireguard_interface };
    const char **word = words + 2;
    size_t count = 0;

    for (struct muckle_list *item = &set->link; item != NULL; count++) {
        const struct muckle_output *output = &set_at(item)->peer->output;
        pipes[count] = key_line(lines[count], output);
        snprintf(paths[count], sizeof paths[count], "/dev/fd/%d", (uint8_t)(MUCKLE_CHILD_FIRST_PIPE + count));
        *word++ = "peer";
        *word++ = output->peer->wireguard_peer_key;
        *word++ = "preshared-key";
        *word++ = paths[count];
        if ((item = count + 1 < BATCH_MAX ? muckle_list_take(queue) : NULL) != NULL)
            muckle_list_append(&set->carried, item);
    }
    start(set, (struct muckle_child_call){ .argv = words, .pipes = pipes, .pipe_count = count });
    muckle_wipe(lines, sizeof lines);
    MUCKLE_EACH (item, &set->carried) {
        set_at(item)->state = MUCKLE_WG_SET_CARRIED;
        set_at(item)->child = set->child;
        muckle_gate_leave(&set_at(item)->pass);
    }
}

/* One peer's fault or hurry must not fail the others, so they then try alone. A wg that hangs fails them all. */
static void end_batch(struct muckle_wg_set *set)
{
    muckle_error err = set->peer->output.err;
    bool cut_short = false;

    muckle_list_append(&set->carried, &set->link);
    MUCKLE_EACH (item, &set->carried)
        cut_short |= set_at(item)->peer->output.hurried;
    for (struct muckle_list *item; (item = muckle_list_take(&set->carried)) != NULL;) {
        struct muckle_output *output = &set_at(item)->peer->output;
        bool again = err.code == MUCKLE_ERR_TIMEOUT ? cut_short && !output->hurried : err.code != MUCKLE_OK;
        set_at(item)->state = again ? MUCKLE_WG_SET_ALONE : MUCKLE_WG_SET_ENDED;
        set_at(item)->child = NULL;
        output->err = again ? (muckle_error){ 0 } : err;
        muckle_alarm_ring(output->alarm);
    }
}

static void finish(struct muckle_wg_set *set)
{
    struct muckle_output *output = &set->peer->output;

    if (set->child != NULL)
        output->err.code = muckle_child_finish(set->child, NULL, &output->err);
    set->child = NULL;
    set->state = MUCKLE_WG_SET_ENDED;
    muckle_gate_leave(&set->pass);
    if (!muckle_list_empty(&set->carried))
        end_batch(set);
}

static void take_turn(struct muckle_wg_set *set, const char *const *words)
{
    struct muckle_list *queue = set->state == MUCKLE_WG_SET_QUEUED ? muckle_wg_batch_queue(set->peer) : NULL;

    muckle_list_remove(&set->link);
    if (set->peer->output.err.code != MUCKLE_OK)
        set->state = MUCKLE_WG_SET_ENDED;
    else if (queue != NULL && !muckle_list_empty(queue))
        start_batch(set, queue);
    else
        start_alone(set, words);
}

static bool run(struct muckle_wg_peer *peer, struct muckle_wg_set *set, const char *const *words,
                struct muckle_list *queue)
{
    struct muckle_output *output = &peer->output;

    if (set->state == MUCKLE_WG_SET_NEW) {
        *set = (struct muckle_wg_set){ queue != NULL ? MUCKLE_WG_SET_QUEUED : MUCKLE_WG_SET_ALONE, .peer = peer };
        muckle_list_init(&set->carried);
        if (queue != NULL) {
            /* The peers that one look has answered all run before this alarm rings again. */
            muckle_list_append(queue, &set->link);
            muckle_alarm_ring(output->alarm);
            return false;
        }
    }
    if ((set->state == MUCKLE_WG_SET_QUEUED || set->state == MUCKLE_WG_SET_ALONE) &&
        muckle_group_enter(peer->member.group, output, &set->pass))
        take_turn(set, words);
    if (set->child != NULL && output->hurried)
        muckle_child_hurry(set->child);
    if (set->state == MUCKLE_WG_SET_RUNNING && (set->child == NULL || muckle_child_poll(set->child)))
        finish(set);
    if (set->state != MUCKLE_WG_SET_ENDED)
        return false;
    set->state = MUCKLE_WG_SET_NEW;
    return true;
}

bool muckle_wg_set_key(struct muckle_wg_peer *peer, struct muckle_wg_set *set)
{
    const struct muckle_peer_settings *settings = peer->output.peer;
    const char *const words[] = {
        "set", settings->wireguard_interface, "peer", settings->wireguard_peer_key, "preshared-key", "/dev/stdin", NULL,
    };

    return run(peer, set, words, muckle_wg_batch_queue(peer));
}

bool muckle_wg_set_words(struct muckle_wg_peer *peer, struct muckle_wg_set *set, const char *const *words)
{
    return run(peer, set, words, NULL);
}
