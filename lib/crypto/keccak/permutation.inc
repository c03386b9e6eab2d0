/* Keccak-f[1600] (FIPS 202, 3.2 and 3.3), for a lane that is an integer or a vector of the lanes of several states.
 * The including file defines LANE, NAME(x) and for x86 vectors LANE_IS_VECTOR, and gets NAME(permute). It may do so
 * again for another LANE. Where it has better instructions than the compiler finds, it defines XOR3 and CHI, or ROTATE.
 */

#ifndef XOR3
#define XOR3(a, b, c) ((a) ^ (b) ^ (c))
#define CHI(a, b, c) ((a) ^ (~(b) & (c)))
#endif
#ifndef ROTATE
#define ROTATE_LANE(x, bits) ((x) << (bits) | (x) >> (64U - (bits)) % 64)
#define ROTATE ROTATE_LANE
#endif

/* Lane (x, y) is at index x + 5y. */
KERNEL_INLINE void NAME(round)(LANE *out, const LANE *in, uint64_t round_constant)
{
    static const uint8_t rho[5][5] = {
        { 0, 1, 62, 28, 27 },  { 36, 44, 6, 55, 20 }, { 3, 10, 43, 25, 39 },
        { 41, 45, 15, 21, 8 }, { 18, 2, 61, 56, 14 },
    };
    LANE parity[5];
    LANE effect[5];

    UNROLLED
    for (size_t x = 0; x < 5; x++) {
        parity[x] = XOR3(XOR3(in[x], in[x + 5], in[x + 10]), in[x + 15], in[x + 20]);
    }
    UNROLLED
    for (size_t x = 0; x < 5; x++) {
        effect[x] = parity[(x + 4) % 5] ^ ROTATE(parity[(x + 1) % 5], 1U);
    }
    UNROLLED
    for (size_t y = 0; y < 5; y++) {
        LANE plane[5];

        UNROLLED
        for (size_t x = 0; x < 5; x++) { /* theta and rho, on the lane that pi moves to (x, y) */
            size_t from = (x + 3 * y) % 5;
            LANE lane = in[from + 5 * x] ^ effect[from];
            plane[x] = ROTATE(lane, rho[x][from]);
#ifdef LANE_IS_VECTOR /* finishing each lane here, in a register, saves some spills */
            __asm__ volatile("" : "+v"(plane[x]));
#endif
        }
        UNROLLED
        for (size_t x = 0; x < 5; x++) {
            out[x + 5 * y] = CHI(plane[x], plane[(x + 1) % 5], plane[(x + 2) % 5]);
        }
    }
    out[0] ^= round_constant;
}

KERNEL_INLINE void NAME(permute)(LANE *state)
{
    LANE other[MUCKLE_KECCAK_LANES];

    for (size_t round = 0; round < MUCKLE_KECCAK_ROUNDS; round += 2) {
        NAME(round)(other, state, muckle_keccak_round_constants[round]);
        NAME(round)(state, other, muckle_keccak_round_constants[round + 1]);
    }
}

#undef LANE
#undef LANE_IS_VECTOR
#undef NAME
#undef ROTATE
