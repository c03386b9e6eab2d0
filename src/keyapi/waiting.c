#include "keyapi/waiting.h"

#include <search.h>

#include "keyapi/routes.h"

/* A key starts with its ID. */
static int compare_ids(const void *a, const void *b)
{
    return memcmp(a, b, MUCKLE_UUID_LEN);
}

static struct muckle_waiting_key *key_at(struct muckle_list *item)
{
    return MUCKLE_OWNER(item, struct muckle_waiting_key, by_age);
}

static void count_key(struct muckle_waiting *waiting, const struct muckle_waiting_key *key, int change)
{
    waiting->count += (size_t)change;
    key->master->as_master += (size_t)change;
    if (key->slave != NULL)
        key->slave->as_slave += (size_t)change;
    if (key->pile != NULL)
        key->pile->count += (size_t)change;
}

bool muckle_waiting_add(struct muckle_waiting *waiting, const struct muckle_waiting_key *head, struct muckle_bytes key)
{
    struct muckle_waiting_key *copy = muckle_alloc(sizeof *copy + key.len);

    if (copy == NULL)
        return false;
    *copy = *head;
    if (waiting->by_id == NULL)
        muckle_list_init(&waiting->by_age);
    void *const *place = tsearch(copy, &waiting->by_id, compare_ids);
    if (place == NULL || *place != copy) {
        muckle_release(copy, sizeof *copy);
        return false;
    }
    copy->len = key.len;
    muckle_copy(copy->bytes, key);
    muckle_list_append(&waiting->by_age, &copy->by_age);
    if (copy->pile != NULL)
        muckle_list_append(&copy->pile->keys, &copy->by_pile);
    count_key(waiting, copy, 1);
    return true;
}

struct muckle_waiting_key *muckle_waiting_find(const struct muckle_waiting *waiting, const uint8_t id[MUCKLE_UUID_LEN])
{
    void *const *place = tfind(id, &waiting->by_id, compare_ids);

    return place != NULL ? *place : NULL;
}

void muckle_waiting_remove(struct muckle_waiting *waiting, struct muckle_waiting_key *key)
{
    tdelete(key, &waiting->by_id, compare_ids);
    muckle_list_remove(&key->by_age);
    muckle_list_remove(&key->by_pile);
    if (key->sent == NULL)
        count_key(waiting, key, -1);
    muckle_release(key, sizeof *key + key->len);
}

size_t muckle_waiting_remove_if(struct muckle_waiting *waiting,
                                bool (*goes)(const void *user, const struct muckle_waiting_key *key), const void *user)
{
    size_t before = waiting->count;

    if (waiting->by_id == NULL)
        return 0;
    MUCKLE_EACH (item, &waiting->by_age)
        if (goes == NULL || goes(user, key_at(item)))
            muckle_waiting_remove(waiting, key_at(item));
    return before - waiting->count;
}

size_t muckle_waiting_remove_from(struct muckle_waiting *waiting, struct muckle_pile *pile,
                                  bool (*goes)(const void *user, const struct muckle_waiting_key *key),
                                  const void *user)
{
    size_t before = waiting->count;

    MUCKLE_EACH (item, &pile->keys) {
        struct muckle_waiting_key *key = MUCKLE_OWNER(item, struct muckle_waiting_key, by_pile);
        if (goes == NULL || goes(user, key))
            muckle_waiting_remove(waiting, key);
    }
    return before - waiting->count;
}

uint64_t muckle_waiting_expire(struct muckle_waiting *waiting, uint64_t now, uint64_t lifetime)
{
    while (waiting->by_id != NULL) {
        struct muckle_waiting_key *oldest = key_at(waiting->by_age.next);
        if (oldest->drawn_at + lifetime > now)
            return oldest->drawn_at + lifetime;
        muckle_waiting_remove(waiting, oldest);
    }
    return UINT64_MAX;
}

static bool may_give(struct muckle_key_request *request, const struct muckle_waiting_key *key, enum muckle_claim claim)
{
    if (claim == MUCKLE_CLAIM_UNKNOWN)
        return MUCKLE_BAD_REQUEST(request, "one or more keys specified are not found on KME");
    if (claim == MUCKLE_CLAIM_OTHERS) {
        muckle_request_refuse(request, MUCKLE_HTTP_UNAUTHORIZED, "the key is meant for another SAE");
        return false;
    }
    if (key->len < request->len)
        return MUCKLE_BAD_REQUEST(request, "the key has %zu bits, and not %zu; ask for one size at both ends",
                                  8 * key->len, 8 * request->len);
    return true;
}

void muckle_waiting_deliver(struct muckle_waiting *waiting, struct muckle_key_request *request, muckle_claim_fn *judge,
                            const void *user)
{
    struct muckle_waiting_key *keys[MUCKLE_REQUEST_KEYS_MAX];
    size_t count = request->count;

    for (size_t i = 0; i < count; i++) {
        keys[i] = muckle_waiting_find(waiting, request->ids[i]);
        bool waits = keys[i] != NULL && keys[i]->sent == NULL;
        if (!may_give(request, keys[i], waits ? judge(user, keys[i]) : MUCKLE_CLAIM_UNKNOWN))
            return;
        for (size_t earlier = 0; earlier < i; earlier++) {
            if (keys[earlier] == keys[i]) {
                muckle_request_refuse(request, MUCKLE_HTTP_BAD_REQUEST, "a key_ID is given twice");
                return;
            }
        }
        muckle_request_add_key(request, i, muckle_bytes_at(keys[i]->bytes, keys[i]->len));
    }
    if (!muckle_request_give_keys(request))
        return;
    request->taken_from = waiting;
    for (size_t i = 0; i < count; i++) {
        keys[i]->sent = request;
        count_key(waiting, keys[i], -1);
    }
}

/* A key may have expired or been revoked since it was sent. */
void muckle_waiting_settle(struct muckle_waiting *waiting, const struct muckle_key_request *request)
{
    for (size_t i = 0; i < request->count; i++) {
        struct muckle_waiting_key *key = muckle_waiting_find(waiting, request->ids[i]);
        if (key == NULL || key->sent != request)
            continue;
        if (request->lost) {
            key->sent = NULL;
            count_key(waiting, key, 1);
        } else {
            muckle_waiting_remove(waiting, key);
        }
    }
}
