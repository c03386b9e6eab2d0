#include "protocol/seeding.h"

#define M1_OPEN 1U
#define M2_TAKEN 1U

muckle_result muckle_seed(struct muckle_prf *prf, struct muckle_key *seed, const struct muckle_key *SecState)
{
    return muckle_f(prf, seed, muckle_key_bytes(SecState), "seed", MUCKLE_NO_BYTES);
}

muckle_result muckle_state_id(struct muckle_prf *prf, uint8_t id[MUCKLE_STAGE_ID_LEN],
                              const struct muckle_key *SecState)
{
    struct muckle_key full;

    MUCKLE_TRY(muckle_f(prf, &full, muckle_key_bytes(SecState), "state id", MUCKLE_NO_BYTES));
    memcpy(id, full.bytes, MUCKLE_STAGE_ID_LEN);
    return MUCKLE_OK;
}

void muckle_seeding_write_m1(const struct muckle_seeding *seeding, struct muckle_buffer *body)
{
    uint8_t value[1 + sizeof seeding->offer_id] = { seeding->open ? M1_OPEN : 0 };

    memcpy(value + 1, seeding->offer_id, sizeof seeding->offer_id);
    if (seeding->shown)
        muckle_extension_write(body, MUCKLE_EXTENSION_SEEDING,
                               muckle_bytes_at(value, seeding->offered ? sizeof value : 1));
    else
        muckle_no_extensions_write(body);
}

void muckle_seeding_read_m1(struct muckle_seeding *seeding, struct muckle_reader *body)
{
    struct muckle_reader value;

    if (!(seeding->shown = muckle_extension_read(body, MUCKLE_EXTENSION_SEEDING, &value)))
        return;
    uint64_t flags = muckle_read_int(&value, 1);
    seeding->open = (flags & M1_OPEN) != 0;
    if ((seeding->offered = value.left > 0))
        muckle_copy(seeding->offer_id, muckle_read(&value, sizeof seeding->offer_id));
    body->failed |= !muckle_read_all(&value) || flags > M1_OPEN;
}

void muckle_seeding_write_m2(const struct muckle_seeding *seeding, struct muckle_buffer *body)
{
    uint8_t value[] = { seeding->taken ? M2_TAKEN : 0 };

    if (seeding->answered)
        muckle_extension_write(body, MUCKLE_EXTENSION_SEEDING, MUCKLE_ARRAY(value));
    else
        muckle_no_extensions_write(body);
}

void muckle_seeding_read_m2(struct muckle_seeding *seeding, struct muckle_reader *body)
{
    struct muckle_reader value;

    if (!(seeding->answered = muckle_extension_read(body, MUCKLE_EXTENSION_SEEDING, &value)))
        return;
    uint64_t flags = muckle_read_int(&value, 1);
    seeding->taken = (flags & M2_TAKEN) != 0;
    body->failed |=
        !muckle_read_all(&value) || flags > M2_TAKEN || !seeding->shown || (seeding->taken && !seeding->offered);
}
