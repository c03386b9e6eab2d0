/* The extensions for seeding and binding in m1 and m2, and the IDs by which they name states. */
#include "protocol/continuity.h"

#define M1_OPEN 1U
#define M2_OFFER_TAKEN 1U
#define M2_BINDS_OLDER 1U
#define M2_FORMER_TAKEN 2U
#define M2_RESEEDS 4U

muckle_result muckle_seed(struct muckle_prf *prf, struct muckle_key *seed, const struct muckle_key *SecState)
{
    return muckle_f(prf, seed, muckle_key_bytes(SecState), "seed", MUCKLE_NO_BYTES);
}

muckle_result muckle_offer(struct muckle_prf *prf, struct muckle_key *offer, const struct muckle_chains *chains)
{
    muckle_key_wipe(offer);
    if (chains->outbound.len > 0 || chains->inbound[MUCKLE_NEWER].len == 0)
        return MUCKLE_OK;
    return muckle_seed(prf, offer, &chains->inbound[MUCKLE_NEWER]);
}

muckle_result muckle_state_id(struct muckle_prf *prf, uint8_t id[MUCKLE_STAGE_ID_LEN],
                              const struct muckle_key *SecState)
{
    struct muckle_key full;

    MUCKLE_TRY(muckle_f(prf, &full, muckle_key_bytes(SecState), "state id", MUCKLE_NO_BYTES));
    memcpy(id, full.bytes, MUCKLE_STAGE_ID_LEN);
    return MUCKLE_OK;
}

muckle_result muckle_continuity_write_m1(const struct muckle_continuity *continuity, struct muckle_prf *prf,
                                         struct muckle_buffer *extensions)
{
    const struct muckle_chains *chains = &continuity->chains;
    MUCKLE_WIPED struct muckle_key offer = { 0 };
    uint8_t seeding[1 + MUCKLE_STAGE_ID_LEN] = { continuity->open ? M1_OPEN : 0 };
    uint8_t binding[MUCKLE_INBOUND_STATES + 1][MUCKLE_STAGE_ID_LEN];
    size_t count = 0;

    MUCKLE_TRY(muckle_offer(prf, &offer, chains));
    if (offer.len > 0)
        MUCKLE_TRY(muckle_state_id(prf, seeding + 1, &offer));
    muckle_extension_write(extensions, MUCKLE_EXTENSION_SEEDING,
                           muckle_bytes_at(seeding, offer.len > 0 ? sizeof seeding : 1));
    if (!continuity->binds)
        return MUCKLE_OK;
    for (; count < MUCKLE_INBOUND_STATES; count++)
        MUCKLE_TRY(muckle_state_id(prf, binding[count], &chains->inbound[count]));
    if (chains->former.len > 0)
        MUCKLE_TRY(muckle_state_id(prf, binding[count++], &chains->former));
    muckle_extension_write(extensions, MUCKLE_EXTENSION_BINDING, muckle_bytes_at(binding, count * sizeof *binding));
    return MUCKLE_OK;
}

static struct muckle_bytes read_optional_id(struct muckle_reader *value, struct muckle_reader *body)
{
    struct muckle_bytes id = muckle_read(value, value->left > 0 ? MUCKLE_STAGE_ID_LEN : 0);

    body->failed |= !muckle_read_all(value);
    return id;
}

bool muckle_continuity_read_m1(struct muckle_continuity *continuity, struct muckle_bytes extensions,
                               struct muckle_reader *body)
{
    struct muckle_reader value;

    if ((continuity->binds = muckle_extension_find(extensions, MUCKLE_EXTENSION_BINDING, &value, body))) {
        for (size_t i = 0; i < MUCKLE_INBOUND_STATES; i++)
            continuity->inbound_ids[i] = muckle_read(&value, MUCKLE_STAGE_ID_LEN);
        continuity->former_id = read_optional_id(&value, body);
    }
    if (!muckle_extension_find(extensions, MUCKLE_EXTENSION_SEEDING, &value, body))
        return false;
    uint64_t flags = muckle_read_int(&value, 1);
    continuity->open = flags == M1_OPEN;
    continuity->offer_id = read_optional_id(&value, body);
    body->failed |= flags > M1_OPEN;
    return true;
}

void muckle_continuity_write_m2(const struct muckle_continuity *continuity, struct muckle_buffer *extensions)
{
    uint8_t seeding[] = { continuity->uses == MUCKLE_USES_OFFER ? M2_OFFER_TAKEN : 0 };
    uint8_t binding[] = { (continuity->bound == MUCKLE_OLDER ? M2_BINDS_OLDER : 0) |
                          (continuity->uses == MUCKLE_USES_FORMER ? M2_FORMER_TAKEN : 0) |
                          (continuity->reseeds ? M2_RESEEDS : 0) };

    if (continuity->answered)
        muckle_extension_write(extensions, MUCKLE_EXTENSION_SEEDING, MUCKLE_ARRAY(seeding));
    if (continuity->binds)
        muckle_extension_write(extensions, MUCKLE_EXTENSION_BINDING, MUCKLE_ARRAY(binding));
}

static unsigned read_flags(struct muckle_bytes extensions, enum muckle_extension type, unsigned known, bool *found,
                           struct muckle_reader *body)
{
    struct muckle_reader value;

    if (!(*found = muckle_extension_find(extensions, type, &value, body)))
        return 0;
    unsigned flags = (unsigned)muckle_read_int(&value, 1);
    body->failed |= !muckle_read_all(&value) || (flags & ~known) != 0;
    return flags;
}

void muckle_continuity_read_m2(struct muckle_continuity *continuity, bool afresh, struct muckle_bytes extensions,
                               struct muckle_reader *body)
{
    bool asked = continuity->binds;
    unsigned seeding = read_flags(extensions, MUCKLE_EXTENSION_SEEDING, M2_OFFER_TAKEN, &continuity->answered, body);
    unsigned binding = read_flags(extensions, MUCKLE_EXTENSION_BINDING, M2_BINDS_OLDER | M2_FORMER_TAKEN | M2_RESEEDS,
                                  &continuity->binds, body);

    continuity->reseeds = (binding & M2_RESEEDS) != 0;
    continuity->bound = binding & M2_BINDS_OLDER ? MUCKLE_OLDER : MUCKLE_NEWER;
    continuity->uses = afresh                      ? MUCKLE_USES_NONE
                       : seeding & M2_OFFER_TAKEN  ? MUCKLE_USES_OFFER
                       : binding & M2_FORMER_TAKEN ? MUCKLE_USES_FORMER
                                                   : MUCKLE_USES_OUTBOUND;
    body->failed |= (continuity->binds && !asked) || (afresh && (seeding | binding) != 0) ||
                    (seeding != 0 && (binding & M2_FORMER_TAKEN)) ||
                    (continuity->reseeds && (binding & M2_BINDS_OLDER));
}
