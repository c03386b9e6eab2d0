/* The handshakes in tests/vectors. */
#ifndef TESTS_VECTOR_H
#define TESTS_VECTOR_H

#include "support/scene.h"

json_t *vector_load(const char *mode);
const char *text_member(const json_t *object, const char *name);
/* alice and bob as the vector's inputs describe them, at its time and with no state. `inputs` must outlive them. */
void vector_start(struct scene *s, const json_t *inputs);

#endif
