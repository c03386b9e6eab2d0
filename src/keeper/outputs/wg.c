#include "keeper/outputs/wg.h"

#include <errno.h>
#include <net/if.h>
#include <stdlib.h>

#include "base/base64.h"
#include "util/log.h"

#define ANSWER_MAX ((size_t)16 << 20)
#define KEY_TEXT_LEN MUCKLE_BASE64_LEN(MUCKLE_WIREGUARD_KEY_LEN)
#define REST_SLOW_MS 200
#define REST_MAX_MS 1000
#define PEERS_A_REST_MS 2
#define BATCHES_OVER 32 /* peers on the interface */
#define RETRY_FIRST_MS (10 * MUCKLE_SECOND)
#define RETRY_LAST_MS MUCKLE_HOUR

static const char *const field_names[] = {
    "preshared-keys", "latest-handshakes", "endpoints",   "persistent-keepalive",
    "allowed-ips",    "public-key",        "listen-port",
};

/* Whether wg_command can list the peers. One that was written for the first release may refuse, or print anything. */
enum ability {
    UNTRIED,
    DOUBTFUL, /* it listed nothing, as wg does for no peers. The listening port will tell */
    ABLE,
    UNABLE,
};

struct question {
    struct muckle_list waiting, served;
    struct muckle_child *child;
    uint64_t began, not_before;
    uint64_t usual; /* how long the quickest good run took */
};

struct interface {
    struct muckle_group group;
    struct question questions[MUCKLE_WG_FIELDS];
    struct muckle_list batch_queues[2];      /* by whether they install */
    size_t listed;                           /* peers in the last list */
    const struct muckle_node_settings *node; /* only compared, to notice a reload */
    enum ability ability;
    uint64_t retry_at, retry_delay;
    bool has_complained;
};

struct answer {
    enum muckle_wg_outcome outcome;
    muckle_error err;
    struct muckle_buffer text;
    char **lines; /* sorted */
    size_t count;
};

static struct muckle_wg_peer *peer_at(struct muckle_list *item)
{
    return MUCKLE_OWNER(item, struct muckle_wg_peer, member.link);
}

static struct interface *interface_of(const struct muckle_wg_peer *peer)
{
    return MUCKLE_OWNER(peer->member.group, struct interface, group);
}

static const char *name_of(const struct interface *interface)
{
    return peer_at(interface->group.members.next)->output.peer->wireguard_interface;
}

static uint64_t now_of(const struct interface *interface)
{
    return muckle_now(interface->group.outputs->loop);
}

muckle_result muckle_wg_start(struct muckle_child **child, const struct muckle_output *output,
                              struct muckle_child_call call, struct muckle_alarm *alarm, muckle_error *err)
{
    const struct muckle_texts *wg = &output->node->wg_command;
    size_t count = 0;

    while (call.argv[count] != NULL)
        count++;
    const char **argv = calloc(wg->count + count + 1, sizeof *argv);
    if (argv == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    memcpy(argv, wg->items, wg->count * sizeof *argv);
    memcpy(argv + wg->count, call.argv, count * sizeof *argv);
    call.argv = argv;
    call.capture = ANSWER_MAX;
    call.timeout = output->node->command_timeout;
    muckle_result result = muckle_child_start(child, output->outputs->loop, &call, alarm, err);
    free(argv);
    return result;
}

static int compare_lines(const void *a, const void *b)
{
    return strncmp(*(char *const *)a, *(char *const *)b, KEY_TEXT_LEN);
}

/* Each line is a public key, a tab and the value. No part of a faulty answer is quoted: it may hold keys. */
static muckle_result split_lines(struct answer *answer)
{
    char *rest = (char *)answer->text.data;

    answer->lines = calloc(answer->text.len / (KEY_TEXT_LEN + 1) + 1, sizeof *answer->lines);
    if (answer->lines == NULL)
        return muckle_explain(&answer->err, MUCKLE_ERR_MEMORY);
    for (char *line; (line = strsep(&rest, "\r\n")) != NULL;) {
        if (line[0] == '\0')
            continue;
        if (strcspn(line, "\t") != KEY_TEXT_LEN || line[KEY_TEXT_LEN] != '\t')
            return muckle_fail(&answer->err, MUCKLE_ERR_MALFORMED, "wg_command printed no list of peers");
        answer->lines[answer->count++] = line;
    }
    qsort(answer->lines, answer->count, sizeof *answer->lines, compare_lines);
    return MUCKLE_OK;
}

static bool comes_from_wg(const muckle_error *err)
{
    return strstr(err->text, "Unable to access interface") != NULL;
}

/* wg also says these words of a wireguard-go whose socket it cannot reach. That interface does exist. */
static bool says_absent(const muckle_error *err, const char *name)
{
    return comes_from_wg(err) &&
           (strstr(err->text, "No such device") != NULL || strstr(err->text, "not supported") != NULL) &&
           if_nametoindex(name) == 0 && errno == ENODEV;
}

static void read_answer(struct answer *answer, const struct interface *interface, enum muckle_wg_field field)
{
    if (answer->err.code == MUCKLE_OK && field < MUCKLE_WG_PUBLIC_KEY)
        answer->err.code = split_lines(answer);
    else if (answer->err.code == MUCKLE_OK)
        answer->text.data[strcspn((char *)answer->text.data, "\r\n")] = '\0';
    answer->outcome = answer->err.code == MUCKLE_OK ? MUCKLE_WG_VALUE : MUCKLE_WG_FAILED;
    if (answer->err.code != MUCKLE_OK && says_absent(&answer->err, name_of(interface))) {
        answer->outcome = MUCKLE_WG_NO_INTERFACE;
        muckle_error_set(&answer->err, MUCKLE_ERR_CONFIG,
                         "there is no interface %s; bring it up, or correct wireguard_interface", name_of(interface));
    }
}

/* One that refuses is asked again, ever more rarely. One that takes the question for something else is spared it. */
static void become_unable(struct interface *interface, bool refused)
{
    uint64_t delay = interface->retry_delay == 0 ? RETRY_FIRST_MS : 2 * interface->retry_delay;

    interface->ability = UNABLE;
    interface->retry_delay = delay < RETRY_LAST_MS ? delay : RETRY_LAST_MS;
    interface->retry_at = refused ? now_of(interface) + interface->retry_delay : MUCKLE_NEVER;
    if (!interface->has_complained)
        muckle_log("%s: its keys cannot be read back, so a change from outside will go unnoticed; let wg_command "
                   "run 'show %s preshared-keys' too",
                   name_of(interface), name_of(interface));
    interface->has_complained = true;
}

static void judge_ability(struct interface *interface, enum muckle_wg_field field, const struct answer *answer)
{
    const muckle_error *err = &answer->err;

    if (interface->ability == DOUBTFUL && field == MUCKLE_WG_LISTEN_PORT) {
        const char *port = (const char *)answer->text.data;
        if (err->code == MUCKLE_OK && port[0] != '\0' && port[strspn(port, "0123456789")] == '\0')
            interface->ability = ABLE;
        else
            become_unable(interface, err->code != MUCKLE_OK);
    } else if (interface->ability == UNTRIED && field == MUCKLE_WG_PRESHARED_KEYS) {
        if (err->code == MUCKLE_OK)
            interface->ability = answer->count > 0 ? ABLE : DOUBTFUL;
        else if (answer->outcome == MUCKLE_WG_NO_INTERFACE || comes_from_wg(err))
            interface->ability = ABLE;
        else if (err->code == MUCKLE_ERR_MALFORMED || strstr(err->text, "failed with status") != NULL)
            become_unable(interface, err->code != MUCKLE_ERR_MALFORMED);
    }
}

static const char *value_for(const struct answer *answer, const struct muckle_wg_peer *peer,
                             enum muckle_wg_outcome *outcome)
{
    const char *key = peer->output.peer->wireguard_peer_key;

    *outcome = answer->outcome;
    if (answer->outcome != MUCKLE_WG_VALUE)
        return answer->err.text;
    if (answer->lines == NULL)
        return (const char *)answer->text.data;
    char **line = bsearch(&key, answer->lines, answer->count, sizeof *answer->lines, compare_lines);
    *outcome = line != NULL ? MUCKLE_WG_VALUE : MUCKLE_WG_NO_PEER;
    return line != NULL ? *line + KEY_TEXT_LEN + 1 : "";
}

static void hand_out(struct interface *interface, enum muckle_wg_field field, const struct answer *answer)
{
    enum muckle_wg_outcome outcome;

    MUCKLE_EACH (item, &interface->questions[field].served) {
        struct muckle_wg_ask *ask = MUCKLE_OWNER(item, struct muckle_wg_ask, link);
        const char *text = value_for(answer, ask->peer, &ask->outcome);
        muckle_list_remove(item);
        muckle_put(&ask->text, muckle_bytes_at(text, strlen(text) + 1));
        if (ask->text.failed)
            ask->outcome = MUCKLE_WG_FAILED;
        ask->answered = true;
        ask->answered_at = now_of(interface);
        muckle_alarm_ring(ask->peer->output.alarm);
    }
    if (field != MUCKLE_WG_PRESHARED_KEYS)
        return;
    MUCKLE_EACH (item, &interface->group.members) {
        struct muckle_wg_peer *peer = peer_at(item);
        const char *text = value_for(answer, peer, &outcome);
        if (peer->in_look)
            peer->looked(peer, outcome, text);
        peer->in_look = false;
    }
}

static void tell_unable(struct interface *interface)
{
    struct question *question = &interface->questions[MUCKLE_WG_PRESHARED_KEYS];
    struct answer answer = { .outcome = MUCKLE_WG_UNABLE };

    muckle_error_set(&answer.err, MUCKLE_ERR_REFUSED, "wg_command does not answer 'show %s preshared-keys'",
                     name_of(interface));
    muckle_list_move_all(&question->served, &question->waiting);
    MUCKLE_EACH (item, &interface->group.members)
        peer_at(item)->in_look = peer_at(item)->watched;
    hand_out(interface, MUCKLE_WG_PRESHARED_KEYS, &answer);
}

/* Between two runs for one field. Whatever the field, wg fetches every peer, so long lists must leave time for others.
 */
static uint64_t rest_after(const struct interface *interface, uint64_t took)
{
    uint64_t for_time = took < REST_SLOW_MS ? took : REST_SLOW_MS;
    uint64_t for_size = muckle_min(interface->listed / PEERS_A_REST_MS, REST_MAX_MS);

    return for_time > for_size ? for_time : for_size;
}

static void conclude(struct interface *interface, enum muckle_wg_field field, struct answer *answer)
{
    struct question *question = &interface->questions[field];
    uint64_t took = now_of(interface) - question->began;

    question->child = NULL;
    read_answer(answer, interface, field);
    if (answer->err.code == MUCKLE_OK && field == MUCKLE_WG_PRESHARED_KEYS)
        interface->listed = answer->count;
    question->not_before = now_of(interface) + rest_after(interface, took);
    if (answer->err.code == MUCKLE_OK && (question->usual == 0 || took < question->usual))
        question->usual = took + 1;
    judge_ability(interface, field, answer);
    if (field == MUCKLE_WG_PRESHARED_KEYS && (interface->ability == DOUBTFUL || interface->ability == UNABLE))
        muckle_list_move_all(&question->waiting, &question->served);
    else
        hand_out(interface, field, answer);
    free(answer->lines);
    muckle_buffer_free(&answer->text);
    muckle_alarm_ring(interface->group.alarm);
}

static void begin(struct interface *interface, enum muckle_wg_field field)
{
    struct muckle_group *group = &interface->group;
    struct question *question = &interface->questions[field];
    const char *const words[] = { "show", name_of(interface), field_names[field], NULL };
    struct answer answer = { 0 };

    question->began = now_of(interface);
    muckle_list_move_all(&question->served, &question->waiting);
    if (field == MUCKLE_WG_PRESHARED_KEYS)
        MUCKLE_EACH (item, &group->members)
            peer_at(item)->in_look = peer_at(item)->watched;
    /* The newest member has the newest settings. */
    if (muckle_wg_start(&question->child, &peer_at(group->members.previous)->output,
                        (struct muckle_child_call){ .argv = words }, group->alarm, &answer.err) != MUCKLE_OK)
        conclude(interface, field, &answer);
}

static bool is_wanted(struct interface *interface, enum muckle_wg_field field)
{
    const struct question *question = &interface->questions[field];
    bool asked = !muckle_list_empty(&question->waiting);

    if (field == MUCKLE_WG_LISTEN_PORT)
        return interface->ability == DOUBTFUL;
    if (field != MUCKLE_WG_PRESHARED_KEYS)
        return asked;
    return interface->ability != DOUBTFUL && interface->ability != UNABLE &&
           (asked || muckle_alarm_due(interface->group.alarm, question->began + MUCKLE_READ_EVERY_MS));
}

/* A command that is always slow, as over ssh, is not late. */
static uint64_t late_at(const struct question *look)
{
    return look->began + (2 * look->usual > MUCKLE_READ_PATIENCE_MS ? 2 * look->usual : MUCKLE_READ_PATIENCE_MS);
}

static void run(void *owner)
{
    struct interface *interface = owner;
    struct muckle_alarm *alarm = interface->group.alarm;
    const struct muckle_node_settings *node = peer_at(interface->group.members.previous)->output.node;
    const struct question *look = &interface->questions[MUCKLE_WG_PRESHARED_KEYS];

    if (interface->ability == UNABLE && interface->retry_at != MUCKLE_NEVER &&
        (node != interface->node || muckle_alarm_due(alarm, interface->retry_at)))
        interface->ability = UNTRIED;
    interface->node = node;
    for (enum muckle_wg_field field = 0; field < MUCKLE_WG_FIELDS; field++) {
        struct question *question = &interface->questions[field];
        if (question->child == NULL && is_wanted(interface, field) && muckle_alarm_due(alarm, question->not_before))
            begin(interface, field);
        if (question->child != NULL && muckle_child_poll(question->child)) {
            struct answer answer = { 0 };
            answer.err.code = muckle_child_finish(question->child, &answer.text, &answer.err);
            conclude(interface, field, &answer);
        }
    }
    if (interface->ability == UNABLE) {
        tell_unable(interface);
        muckle_alarm_by(alarm, now_of(interface) + MUCKLE_READ_EVERY_MS);
    } else if (look->child != NULL && muckle_alarm_due(alarm, late_at(look))) {
        MUCKLE_EACH (item, &interface->group.members)
            if (peer_at(item)->output.reading != MUCKLE_UNREADABLE)
                muckle_alarm_ring(peer_at(item)->output.alarm);
    }
}

static bool open_interface(struct muckle_group *group)
{
    struct interface *interface = MUCKLE_OWNER(group, struct interface, group);

    for (size_t i = 0; i < MUCKLE_WG_FIELDS; i++) {
        muckle_list_init(&interface->questions[i].waiting);
        muckle_list_init(&interface->questions[i].served);
        interface->questions[i].began = now_of(interface);
    }
    for (size_t i = 0; i < MUCKLE_COUNT(interface->batch_queues); i++)
        muckle_list_init(&interface->batch_queues[i]);
    return true;
}

static void close_interface(struct muckle_group *group)
{
    for (size_t i = 0; i < MUCKLE_WG_FIELDS; i++)
        muckle_child_free(MUCKLE_OWNER(group, struct interface, group)->questions[i].child);
}

bool muckle_wg_join(struct muckle_wg_peer *peer)
{
    static const struct muckle_group_kind kind = { sizeof(struct interface), MUCKLE_WG_ROOM, open_interface,
                                                   close_interface, run };
    const struct muckle_texts *command = &peer->output.node->wg_command;
    MUCKLE_BUFFER name = { 0 };

    /* Another command may lead to another machine's interface of the same name. */
    muckle_put(&name, muckle_text(peer->output.peer->wireguard_interface));
    for (size_t i = 0; i < command->count; i++) {
        muckle_put(&name, muckle_text("\n"));
        muckle_put(&name, muckle_text(command->items[i]));
    }
    return !name.failed && muckle_group_join(&peer->member, peer->output.outputs, &kind, muckle_buffer_bytes(&name));
}

bool muckle_wg_ask(struct muckle_wg_peer *peer, enum muckle_wg_field field, struct muckle_wg_ask *ask)
{
    if (!ask->answered && !muckle_listed(&ask->link)) {
        ask->peer = peer;
        muckle_list_append(&interface_of(peer)->questions[field].waiting, &ask->link);
        muckle_alarm_ring(peer->member.group->alarm);
    }
    return ask->answered;
}

const char *muckle_wg_text(const struct muckle_wg_ask *ask)
{
    return ask->text.len > 0 ? (const char *)ask->text.data : "out of memory";
}

void muckle_wg_ask_clear(struct muckle_wg_ask *ask)
{
    muckle_list_remove(&ask->link);
    muckle_buffer_free(&ask->text);
    *ask = (struct muckle_wg_ask){ 0 };
}

bool muckle_wg_can_list(const struct muckle_wg_peer *peer)
{
    return interface_of(peer)->ability == ABLE;
}

/* A command of the operator's own may know only the call for one peer, or close the descriptors that hold the keys. */
struct muckle_list *muckle_wg_batch_queue(const struct muckle_wg_peer *peer)
{
    struct interface *interface = interface_of(peer);
    const struct muckle_texts *command = &peer->output.node->wg_command;
    bool is_wg = command->count == 1 && strcmp(command->items[0], "wg") == 0;

    return is_wg && interface->listed > BATCHES_OVER ? &interface->batch_queues[peer->output.keyed] : NULL;
}

bool muckle_wg_is_late(const struct muckle_wg_peer *peer)
{
    const struct question *look = &interface_of(peer)->questions[MUCKLE_WG_PRESHARED_KEYS];

    return look->child != NULL && muckle_output_now(&peer->output) >= late_at(look);
}
