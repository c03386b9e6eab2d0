#include "io/dial.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "io/segments.h"

/* An endpoint that has failed ranks behind these, the further the later it did. */
enum rank {
    WORKED,
    UNTRIED
};

struct host {
    struct muckle_lookup_ask lookup;
    int cause; /* why its last attempt failed */
};

struct attempt {
    union muckle_endpoint to;
    struct host *host;
    struct muckle_socket *socket; /* while it is under way */
};

struct muckle_dial {
    struct muckle_network *network;
    struct muckle_alarm *alarm;
    struct muckle_dial_memory memory;
    uint64_t began, attempted_at, deadline;

    struct attempt attempts[MUCKLE_DIAL_ATTEMPTS_MAX], *winner;
    size_t attempt_count, under_way; /* all but one under way hold a spare of the network */

    size_t host_count;
    struct host hosts[];
};

static size_t index_of(const struct muckle_endpoints *list, const union muckle_endpoint *endpoint)
{
    size_t i = 0;

    while (i < list->count && !muckle_same_endpoint(&list->items[i], endpoint))
        i++;
    return i;
}

static void strike(struct muckle_endpoints *list, const union muckle_endpoint *endpoint)
{
    size_t i = index_of(list, endpoint);

    if (i < list->count)
        memmove(&list->items[i], &list->items[i + 1], (--list->count - i) * sizeof *endpoint);
}

void muckle_dial_worked(struct muckle_dial_memory *memory, const union muckle_endpoint *endpoint, bool proven)
{
    strike(&memory->failed, endpoint);
    memory->worked = *endpoint;
    memory->proven = proven;
}

void muckle_dial_failed(struct muckle_dial_memory *memory, const union muckle_endpoint *endpoint)
{
    struct muckle_endpoints *failed = &memory->failed;

    strike(failed, endpoint);
    failed->count = muckle_min(failed->count + 1, MUCKLE_ENDPOINTS_MAX);
    memmove(&failed->items[1], &failed->items[0], (failed->count - 1) * sizeof *endpoint);
    failed->items[0] = *endpoint;
}

static size_t rank_of(const struct muckle_dial_memory *memory, const union muckle_endpoint *endpoint)
{
    size_t age = index_of(&memory->failed, endpoint);

    if (age < memory->failed.count)
        return UNTRIED + MUCKLE_ENDPOINTS_MAX - age;
    return muckle_same_endpoint(&memory->worked, endpoint) ? WORKED : UNTRIED;
}

struct muckle_dial *muckle_dial_new(struct muckle_network *network, const struct muckle_address *addresses,
                                    size_t count, const struct muckle_dial_memory *memory, uint64_t deadline,
                                    struct muckle_alarm *alarm)
{
    struct muckle_dial *dial = calloc(1, sizeof *dial + count * sizeof *dial->hosts);

    if (dial == NULL)
        return NULL;
    dial->network = network;
    dial->alarm = alarm;
    dial->memory = *memory;
    dial->began = muckle_now(network->loop);
    dial->deadline = deadline;
    dial->host_count = count;
    for (size_t i = 0; i < count; i++) {
        dial->hosts[i].lookup.ask.alarm = alarm;
        dial->hosts[i].lookup.address = addresses[i];
        muckle_network_look_up(network, &dial->hosts[i].lookup);
    }
    return dial;
}

static struct muckle_socket *take_socket(struct muckle_dial *dial, struct attempt *attempt)
{
    struct muckle_socket *socket = attempt->socket;

    if (socket != NULL && --dial->under_way > 0)
        dial->network->spares++;
    attempt->socket = NULL;
    return socket;
}

static void note(struct muckle_dial *dial, struct attempt *attempt, int cause)
{
    if (cause == 0) {
        dial->winner = attempt;
    } else if (cause != EINPROGRESS) {
        attempt->host->cause = cause;
        muckle_socket_free(take_socket(dial, attempt));
        dial->attempted_at = 0;
    }
}

static void on_socket(void *owner)
{
    muckle_alarm_ring(((struct muckle_dial *)owner)->alarm);
}

/* Gives 0 or a value of errno. */
static int begin(struct muckle_dial *dial, struct attempt *attempt)
{
    const union muckle_endpoint *to = &attempt->to;
    int fd = muckle_tcp_socket(to->any.sa_family, dial->network->mark);

    if (fd < 0)
        return errno;
    if ((attempt->socket = muckle_socket_new(dial->network->loop, fd, on_socket, dial)) == NULL)
        return ENOMEM;
    if (dial->under_way++ > 0)
        dial->network->spares--;
    if (dial->memory.small_segments)
        muckle_segments_keep_small(fd);
    int cause = connect(fd, &to->any, muckle_endpoint_len(to)) == 0 ? 0 : errno;
    /* Asking again tells at once that a connection on this machine is made. */
    if (cause == EINPROGRESS)
        cause = connect(fd, &to->any, muckle_endpoint_len(to)) == 0 || errno == EISCONN ? 0 : errno;
    if (cause != EALREADY && cause != EINPROGRESS)
        return cause;
    muckle_socket_await_writable(attempt->socket);
    return EINPROGRESS;
}

static int outcome_of(const struct attempt *attempt)
{
    int cause = EINPROGRESS;

    if (attempt->socket == NULL || !attempt->socket->writable)
        return cause;
    return getsockopt(attempt->socket->fd, SOL_SOCKET, SO_ERROR, &cause, &(socklen_t){ sizeof cause }) == 0 ? cause
                                                                                                            : errno;
}

static bool was_attempted(const struct muckle_dial *dial, const union muckle_endpoint *endpoint)
{
    for (size_t i = 0; i < dial->attempt_count; i++)
        if (muckle_same_endpoint(&dial->attempts[i].to, endpoint))
            return true;
    return false;
}

static bool is_looking_up(const struct muckle_dial *dial)
{
    for (size_t i = 0; i < dial->host_count; i++)
        if (!dial->hosts[i].lookup.ask.answered)
            return true;
    return false;
}

static void consider(const struct muckle_dial *dial, struct attempt *best, struct host *host,
                     const union muckle_endpoint *to)
{
    if (!was_attempted(dial, to) &&
        (best->host == NULL || rank_of(&dial->memory, to) < rank_of(&dial->memory, &best->to)))
        *best = (struct attempt){ .to = *to, .host = host };
}

/* Its host is NULL if there is none for now. */
static struct attempt next_attempt(struct muckle_dial *dial)
{
    struct attempt best = { 0 };

    for (size_t i = 0; i < dial->host_count && dial->attempt_count < MUCKLE_DIAL_ATTEMPTS_MAX; i++) {
        struct host *host = &dial->hosts[i];
        const struct muckle_lookup_ask *lookup = &host->lookup;

        for (size_t j = 0; j < lookup->found.count; j++)
            consider(dial, &best, host, &lookup->found.items[j]);
        if (lookup->found.count == 0 && dial->memory.proven &&
            (lookup->ask.answered || muckle_alarm_due(dial->alarm, dial->began + MUCKLE_DIAL_RESORT_MS)))
            consider(dial, &best, host, &dial->memory.worked);
    }
    return best;
}

/* An endpoint that has failed lets the others get well ahead, or it would win every race against a farther one. */
static uint64_t time_for(const struct muckle_dial *dial, const struct attempt *attempt)
{
    size_t rank = rank_of(&dial->memory, &attempt->to);
    uint64_t delay = rank > UNTRIED ? MUCKLE_DIAL_RESORT_MS : MUCKLE_DIAL_STAGGER_MS;

    if (dial->under_way > 0)
        return dial->attempted_at + (dial->network->spares > 0 ? delay : MUCKLE_DIAL_RESORT_MS);
    return rank != WORKED && is_looking_up(dial) ? dial->began + delay : 0;
}

static void give_up_oldest(struct muckle_dial *dial)
{
    struct attempt *attempt = dial->attempts;

    while (attempt->socket == NULL)
        attempt++;
    note(dial, attempt, ETIMEDOUT);
}

/* True if an attempt remains to be made. */
static bool attempt_what_is_due(struct muckle_dial *dial)
{
    for (struct attempt next; dial->winner == NULL && (next = next_attempt(dial)).host != NULL;) {
        if (!muckle_alarm_due(dial->alarm, time_for(dial, &next)))
            return true;
        if (dial->under_way > 0 && dial->network->spares == 0)
            give_up_oldest(dial);
        struct attempt *attempt = &dial->attempts[dial->attempt_count++];
        *attempt = next;
        dial->attempted_at = muckle_now(dial->network->loop);
        note(dial, attempt, begin(dial, attempt));
    }
    return false;
}

static muckle_result describe_host(const struct muckle_dial *dial, const struct host *host, muckle_error *err)
{
    const struct muckle_lookup_ask *lookup = &host->lookup;
    int cause = host->cause != 0 ? host->cause : ETIMEDOUT;

    if (!lookup->ask.answered)
        return muckle_fail(err, MUCKLE_ERR_TIMEOUT, "timed out looking up the host '%s'", lookup->address.host);
    if (lookup->ask.err.code != MUCKLE_OK)
        return muckle_fail(err, MUCKLE_ERR_IO, "%s", lookup->ask.err.text);
    return muckle_fail(err, MUCKLE_ERR_IO, "cannot connect to %s: %s%s", muckle_address_text(&lookup->address).text,
                       strerror(cause), muckle_socket_advice(cause, dial->network->mark));
}

static muckle_result describe(struct muckle_dial *dial, muckle_error *err)
{
    muckle_error one, all = { 0 };

    while (dial->under_way > 0)
        give_up_oldest(dial);
    for (size_t i = 0; i < dial->host_count; i++) {
        size_t len = strlen(all.text);
        all.code = describe_host(dial, &dial->hosts[i], &one);
        if (snprintf(all.text + len, sizeof all.text - len, "%s%s", i > 0 ? "; " : "", one.text) < 0)
            break;
    }
    return muckle_fail(err, all.code, "%s", all.text);
}

muckle_result muckle_dial_poll(struct muckle_dial *dial, struct muckle_socket **socket, muckle_error *err)
{
    for (size_t i = 0; i < dial->attempt_count && dial->winner == NULL; i++)
        note(dial, &dial->attempts[i], outcome_of(&dial->attempts[i]));
    bool hope = attempt_what_is_due(dial) || dial->under_way > 0 || is_looking_up(dial);

    if (dial->winner != NULL)
        *socket = take_socket(dial, dial->winner);
    else if (!hope || muckle_alarm_due(dial->alarm, dial->deadline))
        return describe(dial, err);
    return MUCKLE_OK;
}

const union muckle_endpoint *muckle_dial_winner(const struct muckle_dial *dial)
{
    return &dial->winner->to;
}

const union muckle_endpoint *muckle_dial_attempted(const struct muckle_dial *dial, size_t index)
{
    return index < dial->attempt_count ? &dial->attempts[index].to : NULL;
}

void muckle_dial_free(struct muckle_dial *dial)
{
    if (dial == NULL)
        return;
    while (dial->under_way > 0)
        give_up_oldest(dial);
    for (size_t i = 0; i < dial->host_count; i++)
        muckle_ask_clear(&dial->hosts[i].lookup.ask);
    free(dial);
}
