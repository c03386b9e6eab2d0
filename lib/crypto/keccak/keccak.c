#include "crypto/keccak/keccak.h"

#include "crypto/keccak/kernels.h"
#include "crypto/machine/endian.h"

/* The domain bits with the first bit of the padding, and the padding's last bit. */
enum {
    SHA3_SUFFIX = 0x06,
    SHAKE_SUFFIX = 0x1F,
    PADDING_END = 0x80,
};

const uint64_t muckle_keccak_round_constants[MUCKLE_KECCAK_ROUNDS] = {
    0x0000000000000001, 0x0000000000008082, 0x800000000000808A, 0x8000000080008000, 0x000000000000808B,
    0x0000000080000001, 0x8000000080008081, 0x8000000000008009, 0x000000000000008A, 0x0000000000000088,
    0x0000000080008009, 0x000000008000000A, 0x000000008000808B, 0x800000000000008B, 0x8000000000008089,
    0x8000000000008003, 0x8000000000008002, 0x8000000000000080, 0x000000000000800A, 0x800000008000000A,
    0x8000000080008081, 0x8000000000008080, 0x0000000080000001, 0x8000000080008008,
};

static uint64_t byte_in_lane(uint8_t byte, size_t position)
{
    return (uint64_t)byte << (8 * (position % 8));
}

/* How many whole lanes can move at once: none unless the position is at the start of one. */
static size_t whole_lanes(const struct muckle_keccak *sponge, size_t len)
{
    size_t room = sponge->rate - sponge->position;
    return sponge->position % 8 != 0 ? 0 : (len < room ? len : room) / 8;
}

static void add_lanes(uint64_t *lanes, const uint8_t *in, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        lanes[i] ^= muckle_load_le64(in + 8 * i);
    }
}

static void permute_if_full(struct muckle_keccak *sponge, struct muckle_keccak_passenger *passenger)
{
    if (sponge->position < sponge->rate) {
        return;
    }
    if (passenger != NULL && (size_t)(passenger->end - passenger->next) >= passenger->sponge.rate) {
        add_lanes(passenger->sponge.lanes, passenger->next, passenger->sponge.rate / 8);
        passenger->next += passenger->sponge.rate;
        sponge->kernels->permute_pair(sponge->lanes, passenger->sponge.lanes);
    } else {
        sponge->kernels->permute(sponge->lanes);
    }
    sponge->position = 0;
}

void muckle_keccak_init(struct muckle_keccak *sponge, enum muckle_cpu_path path, enum muckle_keccak_function function)
{
    static const struct {
        uint8_t rate, suffix;
    } functions[] = {
        [MUCKLE_SHAKE128] = { MUCKLE_SHAKE128_RATE, SHAKE_SUFFIX },
        [MUCKLE_SHAKE256] = { 136, SHAKE_SUFFIX },
        [MUCKLE_SHA3_256] = { 136, SHA3_SUFFIX },
        [MUCKLE_SHA3_512] = { 72, SHA3_SUFFIX },
    };

    *sponge = (struct muckle_keccak){
        .kernels = MUCKLE_CPU_SELECT(path, muckle_keccak),
        .rate = functions[function].rate,
        .suffix = functions[function].suffix,
    };
}

void muckle_keccak_absorb(struct muckle_keccak *sponge, const uint8_t *in, size_t len)
{
    for (size_t done = 0; done < len;) {
        uint64_t *lane = &sponge->lanes[sponge->position / 8];
        size_t step = 8 * whole_lanes(sponge, len - done);

        add_lanes(lane, in + done, step / 8);
        if (step == 0) {
            *lane ^= byte_in_lane(in[done], sponge->position);
            step = 1;
        }
        done += step;
        sponge->position += step;
        permute_if_full(sponge, NULL);
    }
}

void muckle_keccak_finish(struct muckle_keccak *sponge)
{
    sponge->lanes[sponge->position / 8] ^= byte_in_lane(sponge->suffix, sponge->position);
    sponge->lanes[sponge->rate / 8 - 1] ^= byte_in_lane(PADDING_END, sponge->rate - 1);
    sponge->position = sponge->rate;
}

void muckle_keccak_squeeze(struct muckle_keccak *sponge, uint8_t *out, size_t len)
{
    muckle_keccak_squeeze_with(sponge, out, len, NULL);
}

void muckle_keccak_squeeze_with(struct muckle_keccak *sponge, uint8_t *out, size_t len,
                                struct muckle_keccak_passenger *passenger)
{
    for (size_t done = 0; done < len;) {
        permute_if_full(sponge, passenger);
        const uint64_t *lane = &sponge->lanes[sponge->position / 8];
        size_t step = 8 * whole_lanes(sponge, len - done);

        for (size_t i = 0; i < step / 8; i++) {
            muckle_store_le64(out + done + 8 * i, lane[i]);
        }
        if (step == 0) {
            out[done] = (uint8_t)(*lane >> (8 * (sponge->position % 8)));
            step = 1;
        }
        done += step;
        sponge->position += step;
    }
}

struct muckle_keccak *muckle_keccak_catch_up(struct muckle_keccak_passenger *passenger)
{
    muckle_keccak_absorb(&passenger->sponge, passenger->next, (size_t)(passenger->end - passenger->next));
    passenger->next = passenger->end;
    return &passenger->sponge;
}

void muckle_shake128_x8(enum muckle_cpu_path path, uint8_t *out, size_t stride, size_t len, const uint8_t *in)
{
    _Alignas(64) struct muckle_keccak_x8 states = { 0 };

    for (size_t i = 0; i < 8; i++, in += MUCKLE_SHAKE128_X8_INPUT_BYTES) {
        states.lanes[0][i] = muckle_load_le64(in);
        states.lanes[1][i] = muckle_load_le64(in + 8);
        states.lanes[2][i] = muckle_load_le16(in + 16) | byte_in_lane(SHAKE_SUFFIX, MUCKLE_SHAKE128_X8_INPUT_BYTES);
        states.lanes[MUCKLE_SHAKE128_LANES - 1][i] = byte_in_lane(PADDING_END, MUCKLE_SHAKE128_RATE - 1);
    }
    MUCKLE_CPU_SELECT(path, muckle_keccak)->squeeze_x8(out, stride, len, &states);
}
