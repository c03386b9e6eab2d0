#define OPENSSL_SUPPRESS_DEPRECATED
#include "support/dice.h"

#include <stdlib.h>

#include <openssl/rand.h>

#include "crypto/library.h"

static void (*drawer)(uint8_t *out, size_t len);
static uint64_t position;

static int bytes(unsigned char *out, int len)
{
    drawer(out, (size_t)len);
    return 1;
}

void dice_use(void (*draw)(uint8_t *out, size_t len))
{
    static const RAND_METHOD method = { .bytes = bytes };

    drawer = draw;
    if (muckle_algorithms() == NULL || !RAND_set_rand_method(draw != NULL ? &method : RAND_OpenSSL()))
        abort();
}

void dice_fix(uint64_t seed)
{
    position = seed;
    dice_use(dice_draw);
}

/* A linear congruential generator: it need only repeat, and allocate nothing. */
void dice_draw(uint8_t *out, size_t len)
{
    for (size_t i = 0; i < len; i++) {
        position = position * 6364136223846793005U + 1442695040888963407U;
        out[i] = (uint8_t)(position >> 56);
    }
}
