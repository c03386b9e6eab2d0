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

/* Xors F(secret, "key", context || 1) || F(secret, "key", context || 2) || ... onto `key`. */
static muckle_result expand_onto(struct muckle_prf *prf, uint8_t *key, size_t len, const struct muckle_key *secret,
                                 struct muckle_buffer *context)
{
    MUCKLE_WIPED struct muckle_key block = { 0 };

    muckle_put_int(context, 0, 1);
    MUCKLE_TRY(muckle_buffer_result(context));
    for (size_t at = 0; at < len; at += MUCKLE_HASH_LEN) {
        context->data[context->len - 1]++;
        MUCKLE_TRY(muckle_f(prf, &block, muckle_key_bytes(secret), "key", muckle_buffer_bytes(context)));
        for (size_t i = 0; i < muckle_min(len - at, MUCKLE_HASH_LEN); i++)
            key[at + i] ^= block.bytes[i];
    }
    return MUCKLE_OK;
}

static void put_size_and_parties(struct muckle_buffer *context, const struct muckle_terms *terms)
{
    muckle_put_int(context, terms->len, 2);
    muckle_put_sized(context, muckle_text(terms->master_node), 1);
    muckle_put_sized(context, muckle_text(terms->slave_node), 1);
    muckle_put_sized(context, muckle_text(terms->master), 1);
    muckle_put_sized(context, muckle_text(terms->slave), 1);
}

muckle_result muckle_derive_key(struct muckle_prf *prf, uint8_t *key, const struct muckle_key *S,
                                const struct muckle_terms *terms, const uint8_t id[MUCKLE_UUID_LEN])
{
    MUCKLE_BUFFER context = { 0 };

    muckle_put_int(&context, terms->serial, 8);
    muckle_put(&context, muckle_bytes_at(id, MUCKLE_UUID_LEN));
    put_size_and_parties(&context, terms);
    memset(key, 0, terms->len);
    return expand_onto(prf, key, terms->len, S, &context);
}

muckle_result muckle_derive_order_secret(struct muckle_key *K, const struct muckle_key *S,
                                         const struct muckle_terms *terms)
{
    MUCKLE_BUFFER context = { 0 };
    MUCKLE_PRF prf = { 0 };

    muckle_put_int(&context, terms->serial, 8);
    muckle_put(&context, MUCKLE_ARRAY(terms->seed));
    muckle_put_int(&context, terms->count, 1);
    put_size_and_parties(&context, terms);
    MUCKLE_TRY(muckle_buffer_result(&context));
    return muckle_f(&prf, K, muckle_key_bytes(S), "order", muckle_buffer_bytes(&context));
}

/* The MAC stops a relay from giving the two ends different pads. A hides it from one who can compute anything. */
muckle_result muckle_derive_check(uint8_t check[MUCKLE_CHECK_LEN], const struct muckle_key *K,
                                  struct muckle_bytes names, struct muckle_bytes pads,
                                  const uint8_t A[MUCKLE_CHECK_LEN])
{
    MUCKLE_WIPED struct muckle_key mac = { 0 };
    MUCKLE_BUFFER message = { 0 };
    MUCKLE_PRF prf = { 0 };

    muckle_put(&message, names);
    muckle_put(&message, pads);
    MUCKLE_TRY(muckle_buffer_result(&message));
    MUCKLE_TRY(muckle_f(&prf, &mac, muckle_key_bytes(K), "check", muckle_buffer_bytes(&message)));
    for (size_t i = 0; i < MUCKLE_CHECK_LEN; i++)
        check[i] = mac.bytes[i] ^ A[i];
    return MUCKLE_OK;
}

muckle_result muckle_derive_onto_pad(struct muckle_prf *prf, uint8_t *Q, size_t len, const struct muckle_key *K,
                                     const uint8_t id[MUCKLE_UUID_LEN], struct muckle_bytes name)
{
    MUCKLE_BUFFER context = { 0 };

    muckle_put(&context, muckle_bytes_at(id, MUCKLE_UUID_LEN));
    muckle_put_sized(&context, name, 2);
    return expand_onto(prf, Q, len, K, &context);
}
