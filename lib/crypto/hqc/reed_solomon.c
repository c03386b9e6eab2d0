/* The field arithmetic works on rows of 32 elements, by shifts and masks: a table of logarithms would be indexed by
 * secrets. A row holds a locator polynomial (delta < 32), or one value for each symbol of the message (k <= 32). */
#include "crypto/hqc/reed_solomon.h"

#include <string.h>

#include "crypto/machine/secret.h"
#include "crypto/machine/vector.h"

enum {
    ROW = 32,
    MAX_CHECKS = 2 * ROW,
    MODULUS = 0x1D, /* alpha^8 = alpha^4 + alpha^3 + alpha^2 + 1 */
    ORDER = 255,    /* of alpha */
};

struct row {
    vec_u8 half[2];
};

_Static_assert(sizeof(struct row) == ROW, "a row is two vectors");

KERNEL_INLINE struct row load(const uint8_t *elements)
{
    return (struct row){ { *(const vec_u8 *)elements, *(const vec_u8 *)(elements + ROW / 2) } };
}

KERNEL_INLINE void store(uint8_t *elements, struct row a)
{
    *(vec_u8 *)elements = a.half[0];
    *(vec_u8 *)(elements + ROW / 2) = a.half[1];
}

KERNEL_INLINE struct row repeat(uint8_t element)
{
    vec_u8 half = (vec_u8){ 0 } + element;
    return (struct row){ { half, half } };
}

KERNEL_INLINE struct row add(struct row a, struct row b)
{
    return (struct row){ { a.half[0] ^ b.half[0], a.half[1] ^ b.half[1] } };
}

KERNEL_INLINE vec_u8 mask_top_bit(vec_u8 x)
{
    return (vec_u8)((vec_i8)x >> 7);
}

/* Element by element. */
KERNEL_INLINE struct row multiply(struct row a, struct row b)
{
    struct row product = { 0 };

    UNROLLED
    for (unsigned bit = 0; bit < 8; bit++) {
        UNROLLED
        for (size_t i = 0; i < 2; i++) {
            vec_u8 times_alpha = (product.half[i] + product.half[i]) ^ (mask_top_bit(product.half[i]) & MODULUS);

            product.half[i] = times_alpha ^ (mask_top_bit(b.half[i]) & a.half[i]);
            b.half[i] += b.half[i];
        }
    }
    return product;
}

/* a^254: the inverse of each element, and zero for zero. */
static struct row invert(struct row a)
{
    struct row inverse = repeat(1);

    for (unsigned i = 1; i < 8; i++) {
        a = multiply(a, a);
        inverse = multiply(inverse, a);
    }
    return inverse;
}

KERNEL_INLINE uint8_t dot(struct row a, struct row b)
{
    struct row product = multiply(a, b);
    vec_u64 words = (vec_u64)(product.half[0] ^ product.half[1]);
    uint64_t sum = words[0] ^ words[1];

    sum ^= sum >> 32;
    sum ^= sum >> 16;
    return (uint8_t)(sum ^ sum >> 8);
}

KERNEL_INLINE struct row select_row(uint32_t mask, struct row if_set, struct row if_clear)
{
    struct row change = add(if_set, if_clear);

    change.half[0] &= (uint8_t)mask;
    change.half[1] &= (uint8_t)mask;
    return add(if_clear, change);
}

/* A polynomial of `count` coefficients, at 32 points. */
static struct row evaluate(const uint8_t *coefficients, size_t count, struct row points)
{
    struct row value = { 0 };

    while (count-- > 0) {
        value = add(multiply(points, value), repeat(coefficients[count]));
    }
    return value;
}

void muckle_hqc_rs_encode(const struct muckle_hqc_params *params, uint8_t *codeword, const uint8_t *m)
{
    const size_t checks = 2 * params->delta;
    uint8_t rest[MUCKLE_HQC_MAX_K + MAX_CHECKS] = { 0 };

    memcpy(rest + checks, m, params->k);
    for (size_t i = params->k; i-- > 0;) { /* long division by g */
        struct row quotient = repeat(rest[checks + i]);

        for (size_t j = 0; j < checks; j += ROW) {
            store(rest + i + j, add(load(rest + i + j), multiply(quotient, load(params->g + j))));
        }
    }
    memcpy(codeword, rest, checks);
    memcpy(codeword + checks, m, params->k);
}

/* The syndromes backwards and then zeros, so that S_(r+1), S_r, ... is one row for every r. */
struct syndromes {
    uint8_t reversed[MAX_CHECKS + ROW];
};

/* The coefficient of Y^r in lambda(Y) (S_1 + S_2 Y + ...). */
KERNEL_INLINE uint8_t convolve(struct row lambda, const struct syndromes *syndromes, size_t r)
{
    return dot(lambda, load(syndromes->reversed + MAX_CHECKS - 1 - r));
}

/* Berlekamp-Massey without inversions. It gives a multiple of the locator, which has the same roots and error values.
 */
static struct row find_locator(const struct syndromes *syndromes, size_t checks)
{
    struct row lambda = { { { 1 } } };
    uint8_t previous[1 + ROW] = { 0, 1 }; /* the locator before it last grew, times Y for each step since */
    uint32_t previous_discrepancy = 1;
    uint32_t length = 0;

    for (uint32_t r = 0; r < checks; r++) {
        uint8_t discrepancy = convolve(lambda, syndromes, r);
        uint32_t grows = muckle_ct_mask_nonzero(discrepancy) & ~muckle_ct_mask_less(r, 2 * length);
        struct row shifted = load(previous);

        store(previous + 1, select_row(grows, lambda, shifted));
        lambda = add(multiply(lambda, repeat((uint8_t)previous_discrepancy)), multiply(shifted, repeat(discrepancy)));
        previous_discrepancy = muckle_ct_select(grows, discrepancy, previous_discrepancy);
        length = muckle_ct_select(grows, r + 1 - length, length);
    }
    return lambda;
}

/* Forney's formula at each point: omega / lambda' where lambda is zero, and zero elsewhere. */
static struct row find_errors(struct row locator, const struct syndromes *syndromes, size_t delta, struct row points)
{
    uint8_t lambda[ROW];
    uint8_t derivative[ROW] = { 0 };
    uint8_t omega[ROW];

    store(lambda, locator);
    for (size_t i = 0; i < delta; i++) { /* omega's degree is below the number of errors */
        derivative[i] = i % 2 == 0 ? lambda[i + 1] : 0;
        omega[i] = convolve(locator, syndromes, i);
    }
    struct row errors = multiply(evaluate(omega, delta, points), invert(evaluate(derivative, delta, points)));
    struct row value = evaluate(lambda, delta + 1, points);
    for (size_t i = 0; i < 2; i++) {
        errors.half[i] &= ~mask_top_bit(value.half[i] | -value.half[i]);
    }
    return errors;
}

void muckle_hqc_rs_decode(const struct muckle_hqc_params *params, uint8_t *m, const uint8_t *received)
{
    const size_t checks = 2 * params->delta;
    uint8_t inverse_powers[ORDER] = { 1 }; /* alpha^-j, which is alpha^(255 - j) */
    struct syndromes syndromes = { 0 };
    uint8_t errors[ROW];

    for (size_t j = ORDER - 1, power = 1; j > 0; j--) {
        power = (power << 1 ^ (power >> 7) * MODULUS) & 0xFF;
        inverse_powers[j] = (uint8_t)power;
    }
    for (size_t last = ROW; last < checks + ROW; last += ROW) { /* S_last down to S_(last - 31) */
        store(syndromes.reversed + MAX_CHECKS - last,
              evaluate(received, params->n1, load(inverse_powers + ORDER - last)));
    }
    struct row locator = find_locator(&syndromes, checks);
    store(errors, find_errors(locator, &syndromes, params->delta, load(inverse_powers + checks)));
    for (size_t i = 0; i < params->k; i++) {
        m[i] = received[checks + i] ^ errors[i];
    }
}
