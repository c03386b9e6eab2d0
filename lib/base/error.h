/* Failing with a cause, and passing failures up. */
#ifndef MUCKLE_BASE_ERROR_H
#define MUCKLE_BASE_ERROR_H

#include <stdarg.h>

#include <muckle/error.h>

#define MUCKLE_MUST_USE __attribute__((warn_unused_result))
#define MUCKLE_PRINTF(format_at) __attribute__((format(printf, format_at, (format_at) + 1)))
#define MUCKLE_VPRINTF(format_at) __attribute__((format(printf, format_at, 0)))
#define MUCKLE_COUNT(array) (sizeof(array) / sizeof((array)[0]))

/* Calls release(&variable) when the variable's scope ends. */
#define MUCKLE_DEFER(release) __attribute__((cleanup(release)))

#define MUCKLE_TRY(call)              \
    do {                              \
        muckle_result tried = (call); \
        if (tried != MUCKLE_OK)       \
            return tried;             \
    } while (0)

/* Fills err, which may be NULL. Control characters and broken UTF-8 are escaped, so any text is safe to pass. */
void muckle_error_set(muckle_error *err, muckle_result code, const char *format, ...) MUCKLE_PRINTF(3);
void muckle_error_vset(muckle_error *err, muckle_result code, const char *format, va_list args) MUCKLE_VPRINTF(3);
/* Puts "<context>: " before the text that err holds. */
void muckle_error_prefix(muckle_error *err, const char *format, ...) MUCKLE_PRINTF(2);

/* Both give `code`, which they evaluate more than once. As macros, they show the analyser that a failure stays one. */
#define muckle_fail(err, code, ...) (muckle_error_set((err), (code), __VA_ARGS__), (muckle_result)(code))
#define muckle_fail_in(err, code, ...) (muckle_error_prefix((err), __VA_ARGS__), (muckle_result)(code))

/* A phrase for the code, such as "certificate revoked"; NULL if this release does not know it. */
const char *muckle_result_text(muckle_result code);

/* Passes a result on, and gives a failure that has no text of its own the phrase for its code. */
static inline muckle_result muckle_explain(muckle_error *err, muckle_result code)
{
    return code == MUCKLE_OK ? MUCKLE_OK : muckle_fail(err, code, "%s", muckle_result_text(code));
}

#endif
