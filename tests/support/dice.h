/* Fixed randomness. It replaces libcrypto's generator from outside, so the library has no switch for it. */
#ifndef TESTS_DICE_H
#define TESTS_DICE_H

#include <stddef.h>
#include <stdint.h>

/* From now on every draw in this process goes to `draw`. NULL brings libcrypto's generator back. */
void dice_use(void (*draw)(uint8_t *out, size_t len));
/* Restarts the stream of dice_draw(), and uses it. */
void dice_fix(uint64_t seed);
void dice_draw(uint8_t *out, size_t len);

#endif
