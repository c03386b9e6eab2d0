/* What every cmocka test starts with. */
#ifndef TESTS_SUPPORT_H
#define TESTS_SUPPORT_H

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>
#include <jansson.h>

#include "base/error.h"
#include "crypto/buffer.h"

#define assert_ok(call) assert_int_equal((call), MUCKLE_OK)
#define assert_contains(text, part) check_contains((text), (part), __FILE__, __LINE__)
void check_contains(const char *text, const char *part, const char *file, int line);

/* Both return a static path. Without the outside vectors, the first ends the test program as skipped. */
const char *vectors_path(const char *name);
const char *source_path(const char *name);

struct muckle_buffer load_file(const char *path);
json_t *load_json(const char *path);
struct muckle_buffer from_hex(const char *hex);
/* The bytes of a member that holds hex. */
struct muckle_buffer hex_member(const json_t *object, const char *name);

#endif
