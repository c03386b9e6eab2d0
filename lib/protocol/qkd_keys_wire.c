/* The extension for mixing, by which m1 names a key in each of several QKD networks, and m2 confirms them. */
#include "protocol/handshake.h"

void muckle_mixing_write_m1(const struct muckle_qkd_keys *keys, struct muckle_buffer *extensions)
{
    static const uint8_t blank_binder[MUCKLE_HASH_LEN];
    MUCKLE_BUFFER value = { 0 };

    if (!keys->mixes)
        return;
    muckle_put_sized(&value, muckle_text(keys->named[0].network->name), 1);
    for (size_t i = 1; i < keys->count; i++) {
        muckle_put_sized(&value, muckle_text(keys->named[i].network->name), 1);
        muckle_put_sized(&value, muckle_text(keys->named[i].id), 1);
        muckle_put(&value, MUCKLE_ARRAY(blank_binder));
    }
    muckle_extension_write(extensions, MUCKLE_EXTENSION_MIXING, muckle_buffer_bytes(&value));
    extensions->failed |= value.failed;
}

static size_t entry_len(const struct muckle_named_key *key)
{
    return 1 + strlen(key->network->name) + 1 + strlen(key->id) + MUCKLE_HASH_LEN;
}

muckle_result muckle_mixing_bind_m1(struct muckle_handshake *hs, struct muckle_buffer *body)
{
    const struct muckle_qkd_keys *keys = &hs->qkd;
    size_t end = body->len;

    MUCKLE_TRY(muckle_buffer_result(body));
    for (size_t i = 1; i < keys->count; i++)
        end -= entry_len(&keys->named[i]);
    for (size_t i = 1; i < keys->count; i++) {
        struct muckle_key binder;

        end += entry_len(&keys->named[i]);
        MUCKLE_TRY(muckle_binder(hs, i, muckle_bytes_at(body->data, end - MUCKLE_HASH_LEN), &binder));
        muckle_copy(body->data + end - MUCKLE_HASH_LEN, muckle_key_bytes(&binder));
    }
    return MUCKLE_OK;
}

static bool add_key(struct muckle_qkd_keys *keys, struct muckle_bytes name, struct muckle_bytes id,
                    struct muckle_bytes binder)
{
    char lower[MUCKLE_NAME_MAX + 1];

    if (keys->count == MUCKLE_QKD_NETWORKS_MAX || !muckle_is_key_id(id) ||
        (keys->mixes && !muckle_is_name(name, MUCKLE_NAME_MAX)))
        return false;
    muckle_lower(lower, name);
    for (size_t i = 0; i < keys->count; i++)
        if (muckle_same_name(keys->named[i].name, lower))
            return false;
    keys->named[keys->count] = (struct muckle_named_key){ .name = name, .binder = binder };
    muckle_copy(keys->named[keys->count++].id, id);
    return true;
}

void muckle_mixing_read_m1(struct muckle_qkd_keys *keys, struct muckle_bytes key_id, struct muckle_bytes extensions,
                           struct muckle_reader *body)
{
    struct muckle_reader value = { 0 };

    keys->mixes = muckle_extension_find(extensions, MUCKLE_EXTENSION_MIXING, &value, body);
    if (keys->mixes || key_id.len > 0)
        body->failed |= !add_key(keys, muckle_read_sized(&value, keys->mixes ? 1 : 0), key_id, MUCKLE_NO_BYTES);
    while (value.left > 0 && !body->failed) {
        struct muckle_bytes name = muckle_read_sized(&value, 1), id = muckle_read_sized(&value, 1);
        struct muckle_bytes binder = muckle_read(&value, MUCKLE_HASH_LEN);

        body->failed |= value.failed || !add_key(keys, name, id, binder);
    }
}

/* The first key has its flag in m2 itself. */
void muckle_mixing_write_m2(const struct muckle_handshake *hs, struct muckle_buffer *extensions)
{
    uint8_t further[] = { (uint8_t)(muckle_qkd_keys_used(hs) >> 1) };

    if (hs->qkd.mixes)
        muckle_extension_write(extensions, MUCKLE_EXTENSION_MIXING, MUCKLE_ARRAY(further));
}

unsigned muckle_mixing_read_m2(const struct muckle_qkd_keys *keys, struct muckle_bytes extensions,
                               struct muckle_reader *body)
{
    struct muckle_reader value;

    if (!muckle_extension_find(extensions, MUCKLE_EXTENSION_MIXING, &value, body))
        return 0;
    unsigned used = (unsigned)muckle_read_int(&value, 1) << 1;
    body->failed |= !keys->mixes || !muckle_read_all(&value) || used >> keys->count != 0;
    return used;
}
