#include "engine/bridge/pair.h"

#include <stdlib.h>

#define TIDY_EVERY_MS 1000

static void free_pair(struct muckle_bridge_pair *pair)
{
    muckle_list_remove(&pair->link);
    muckle_alarm_free(pair->alarm);
    muckle_buffer_free(&pair->spares);
    free(pair);
}

/* New settings may name another KME, or another path. */
static void drop_stale(struct muckle_bridge_pair *pair)
{
    uint64_t now = muckle_now(pair->port->loop), read_at = pair->port->host->settings(pair->port)->read_at;
    const struct muckle_bridge_key *keys = muckle_bridge_keys(&pair->spares);
    struct muckle_buffer fresh = { 0 };

    for (size_t i = 0; pair->read_at == read_at && i < muckle_bridge_key_count(&pair->spares); i++)
        if (now < keys[i].drawn_at + MUCKLE_BRIDGE_SPARE_MS)
            muckle_put(&fresh, muckle_bytes_at(&keys[i], sizeof *keys));
    muckle_buffer_free(&pair->spares);
    pair->spares = fresh;
    pair->read_at = read_at;
}

static void tidy(void *owner)
{
    struct muckle_bridge_pair *pair = owner;
    uint64_t now = muckle_now(pair->port->loop);

    drop_stale(pair);
    if (pair->users == 0 && pair->spares.len == 0 && pair->budget.full_at <= now * 1000)
        free_pair(pair);
    else
        muckle_alarm_by(pair->alarm, now + TIDY_EVERY_MS);
}

static struct muckle_bridge_pair *find(struct muckle_bridge_port *port, const struct muckle_bridge_terms *terms)
{
    MUCKLE_EACH (item, &port->pairs) {
        struct muckle_bridge_pair *pair = MUCKLE_OWNER(item, struct muckle_bridge_pair, link);
        if (strcmp(pair->origin, terms->origin) == 0 && strcmp(pair->far, terms->far) == 0)
            return pair;
    }
    return NULL;
}

struct muckle_bridge_pair *muckle_bridge_pair_hold(struct muckle_bridge_port *port,
                                                   const struct muckle_bridge_terms *terms)
{
    struct muckle_bridge_pair *pair = find(port, terms);

    if (pair == NULL) {
        if ((pair = calloc(1, sizeof *pair)) == NULL ||
            (pair->alarm = muckle_alarm_new(port->loop, tidy, pair)) == NULL) {
            free(pair);
            return NULL;
        }
        pair->port = port;
        memcpy(pair->origin, terms->origin, sizeof pair->origin);
        memcpy(pair->far, terms->far, sizeof pair->far);
        muckle_list_append(&port->pairs, &pair->link);
        muckle_alarm_by(pair->alarm, muckle_now(port->loop) + TIDY_EVERY_MS);
    }
    pair->users++;
    return pair;
}

void muckle_bridge_pair_release(struct muckle_bridge_pair *pair, struct muckle_bytes left_over, uint64_t read_at)
{
    drop_stale(pair);
    if (read_at == pair->read_at)
        muckle_put(&pair->spares, left_over);
    pair->users--;
}

void muckle_bridge_pair_take(struct muckle_bridge_pair *pair, struct muckle_buffer *keys, size_t count)
{
    drop_stale(pair);
    size_t len = muckle_min(pair->spares.len, count * sizeof(struct muckle_bridge_key));
    muckle_put(keys, muckle_bytes_at(pair->spares.data, len));
    muckle_buffer_drop(&pair->spares, len);
}

void muckle_bridge_pairs_free(struct muckle_bridge_port *port)
{
    MUCKLE_EACH (item, &port->pairs)
        free_pair(MUCKLE_OWNER(item, struct muckle_bridge_pair, link));
}
