#include "engine/service/derive.h"

#include "keyapi/request.h"

#define ID_LABEL "muckle key id 1"

muckle_result muckle_derive_id(uint8_t id[MUCKLE_UUID_LEN], const uint8_t seed[MUCKLE_SEED_LEN], size_t index)
{
    uint8_t input[sizeof ID_LABEL + MUCKLE_SEED_LEN + 1] = ID_LABEL;
    struct muckle_hash hash;

    memcpy(input + sizeof ID_LABEL, seed, MUCKLE_SEED_LEN);
    input[sizeof input - 1] = (uint8_t)index;
    MUCKLE_TRY(muckle_digest(&hash, MUCKLE_ARRAY(input)));
    memcpy(id, hash.bytes, MUCKLE_UUID_LEN);
    muckle_key_id_mark(id);
    return MUCKLE_OK;
}

muckle_result muckle_derive_key(struct muckle_prf *prf, uint8_t *key, const struct muckle_key *secret,
                                const struct muckle_terms *terms, const uint8_t id[MUCKLE_UUID_LEN])
{
    MUCKLE_BUFFER context = { 0 };
    MUCKLE_WIPED struct muckle_key block = { 0 };

    muckle_put_int(&context, terms->serial, 8);
    muckle_put(&context, muckle_bytes_at(id, MUCKLE_UUID_LEN));
    muckle_put_int(&context, terms->len, 2);
    muckle_put_sized(&context, muckle_text(terms->master_node), 1);
    muckle_put_sized(&context, muckle_text(terms->slave_node), 1);
    muckle_put_sized(&context, muckle_text(terms->master), 1);
    muckle_put_sized(&context, muckle_text(terms->slave), 1);
    muckle_put_int(&context, 0, 1);
    MUCKLE_TRY(muckle_buffer_result(&context));
    for (size_t at = 0; at < terms->len; at += MUCKLE_HASH_LEN) {
        context.data[context.len - 1]++;
        MUCKLE_TRY(muckle_f(prf, &block, muckle_key_bytes(secret), "key", muckle_buffer_bytes(&context)));
        memcpy(key + at, block.bytes, muckle_min(terms->len - at, MUCKLE_HASH_LEN));
    }
    return MUCKLE_OK;
}
