#include "qkd/used.h"

#include <pthread.h>
#include <stdlib.h>

#include <gnutls/crypto.h>

#include "base/error.h"
#include "base/text.h"

enum {
    FIRST_KEYS = 64,
    MOST_KEYS = MUCKLE_QKD_USED_KEYS / 8,
    SLOTS_PER_KEY = 3, /* for its two marks */
};

/* A hash set that is filled once, and dropped whole when the newer ones hold enough. An empty slot is 0. */
struct muckle_qkd_used_table {
    struct muckle_qkd_used_table *older;
    size_t keys, room;
    uint64_t slots[];
};

/* One for the process, so that two KMEs' marks can be compared, and no KME can choose a slot. */
static uint8_t secret[32];
static bool has_secret;

static void make_secret(void)
{
    has_secret = gnutls_rnd(GNUTLS_RND_KEY, secret, sizeof secret) == 0;
}

static bool mark_of(uint64_t *mark, struct muckle_bytes data)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    uint8_t mac[32];

    if (pthread_once(&once, make_secret) != 0 || !has_secret ||
        gnutls_hmac_fast(GNUTLS_MAC_SHA256, secret, sizeof secret, data.data, data.len, mac) < 0)
        return false;
    memcpy(mark, mac, sizeof *mark);
    muckle_wipe(mac, sizeof mac);
    *mark += *mark == 0;
    return true;
}

/* Some KMEs count their IDs from the same start on each link, and in each direction. */
static bool mark_of_id(uint64_t *mark, const struct muckle_qkd_query *query, const char *id)
{
    char text[sizeof(muckle_qkd_id) + MUCKLE_SAE_ID_MAX + 32];
    int len = snprintf(text, sizeof text, "%s ID of call %d with %s", id, (int)query->call, query->peer);

    if (muckle_parse_uuid(NULL, muckle_text(id)))
        for (size_t i = 0; i < MUCKLE_QKD_ID_LEN; i++)
            text[i] |= 0x20; /* to lower case */
    return mark_of(mark, muckle_bytes_at(text, muckle_min((size_t)len, sizeof text)));
}

/* The one that holds the mark, or else the empty one where it belongs. */
static size_t slot_of(const struct muckle_qkd_used_table *table, uint64_t mark)
{
    size_t size = table->room * SLOTS_PER_KEY, at = (size_t)(mark % size);

    while (table->slots[at] != 0 && table->slots[at] != mark)
        at = at + 1 < size ? at + 1 : 0;
    return at;
}

static bool has(const struct muckle_qkd_used *used, uint64_t mark)
{
    for (const struct muckle_qkd_used_table *table = used->newest; table != NULL; table = table->older)
        if (table->slots[slot_of(table, mark)] != 0)
            return true;
    return false;
}

static void free_tables(struct muckle_qkd_used_table **first)
{
    while (*first != NULL) {
        struct muckle_qkd_used_table *table = *first;
        *first = table->older;
        free(table);
    }
}

static bool make_room(struct muckle_qkd_used *used)
{
    struct muckle_qkd_used_table *full = used->newest, **surplus = &used->newest;

    if (full != NULL && full->keys < full->room)
        return true;
    for (size_t kept = 0; *surplus != NULL && kept < MUCKLE_QKD_USED_KEYS; surplus = &(*surplus)->older)
        kept += (*surplus)->keys;
    free_tables(surplus);
    size_t room = full != NULL ? muckle_min(4 * full->room, MOST_KEYS) : FIRST_KEYS;
    struct muckle_qkd_used_table *table = calloc(1, sizeof *table + room * SLOTS_PER_KEY * sizeof *table->slots);
    if (table == NULL)
        return false;
    table->older = full;
    table->room = room;
    used->newest = table;
    return true;
}

muckle_result muckle_qkd_used_add(struct muckle_qkd_used *used, const struct muckle_qkd_query *query,
                                  const struct muckle_qkd_used *const *others, size_t other_count, muckle_error *err)
{
    for (size_t i = 0; i < query->number; i++) {
        const char *id = query->ids[i];
        struct muckle_bytes start =
            muckle_bytes_at(query->keys + i * query->key_len, muckle_min(query->key_len, MUCKLE_QKD_KEY_LEN_MIN));
        uint64_t id_mark, key_mark;

        if (!mark_of_id(&id_mark, query, id) || !mark_of(&key_mark, start))
            return muckle_explain(err, MUCKLE_ERR_INTERNAL);
        if (has(used, id_mark))
            return muckle_fail(
                err, MUCKLE_ERR_QKD_REUSED,
                "gave out key %s a second time; have it repaired, because a QKD key must be used only once", id);
        if (has(used, key_mark))
            return muckle_fail(err, MUCKLE_ERR_QKD_REUSED,
                               "gave out the same key a second time, under the new ID %s; have it repaired, because a "
                               "QKD key must be used only once",
                               id);
        for (size_t k = 0; k < other_count; k++)
            if (has(others[k], key_mark))
                return muckle_fail(err, MUCKLE_ERR_QKD_REUSED,
                                   "gave out as %s the same key as another of the peer's KMEs; each must be in a "
                                   "network of its own",
                                   id);
        if (!make_room(used))
            return muckle_explain(err, MUCKLE_ERR_MEMORY);
        struct muckle_qkd_used_table *table = used->newest;
        table->slots[slot_of(table, id_mark)] = id_mark;
        table->slots[slot_of(table, key_mark)] = key_mark;
        table->keys++;
    }
    return MUCKLE_OK;
}

void muckle_qkd_used_free(struct muckle_qkd_used *used)
{
    free_tables(&used->newest);
}
