#include "base/error.h"

#include <stdarg.h>
#include <stdio.h>

#include "base/text.h"

static const char *const phrases[] = {
    [MUCKLE_OK] = "no error",
    [MUCKLE_ERR_USAGE] = "wrong call",
    [MUCKLE_ERR_MEMORY] = "out of memory",
    [MUCKLE_ERR_INTERNAL] = "internal failure",
    [MUCKLE_ERR_IO] = "input or output failed",
    [MUCKLE_ERR_CONFIG] = "wrong configuration",
    [MUCKLE_ERR_KEY_FILE] = "unusable key",
    [MUCKLE_ERR_LIMIT] = "limit exceeded",
    [MUCKLE_ERR_TIMEOUT] = "timed out",
    [MUCKLE_ERR_BUSY] = "busy",
    [MUCKLE_ERR_MALFORMED] = "malformed message",
    [MUCKLE_ERR_TRUNCATED] = "stream cut",
    [MUCKLE_ERR_VERSION] = "unsupported version",
    [MUCKLE_ERR_SUITE] = "suite mismatch",
    [MUCKLE_ERR_UNKNOWN_PEER] = "unknown peer",
    [MUCKLE_ERR_REFUSED] = "refused",
    [MUCKLE_ERR_AUTH] = "authentication failed",
    [MUCKLE_ERR_CERTIFICATE] = "unusable certificate",
    [MUCKLE_ERR_UNTRUSTED] = "untrusted certificate",
    [MUCKLE_ERR_EXPIRED] = "certificate expired or not yet valid",
    [MUCKLE_ERR_REVOKED] = "certificate revoked",
    [MUCKLE_ERR_WRONG_PEER] = "wrong peer",
    [MUCKLE_ERR_QKD] = "no QKD key",
    [MUCKLE_ERR_QKD_POLICY] = "QKD policies differ",
    [MUCKLE_ERR_QKD_MISMATCH] = "QKD keys differ",
    [MUCKLE_ERR_QKD_REUSED] = "QKD key used before",
    [MUCKLE_ERR_CONTINUITY] = "no common state",
    [MUCKLE_ERR_STATE] = "damaged state",
    [MUCKLE_ERR_SUPERSEDED] = "superseded by a later stage",
    [MUCKLE_ERR_RESUMPTION] = "cannot resume",
};

const char *muckle_result_text(muckle_result code)
{
    return (size_t)code < MUCKLE_COUNT(phrases) ? phrases[code] : NULL;
}

void muckle_error_vset(muckle_error *err, muckle_result code, const char *format, va_list args)
{
    char raw[sizeof err->text];

    if (err == NULL)
        return;
    vsnprintf(raw, sizeof raw, format, args);
    err->code = code;
    err->from_peer = false;
    muckle_escape(err->text, sizeof err->text, muckle_text(raw));
}

void muckle_error_set(muckle_error *err, muckle_result code, const char *format, ...)
{
    va_list args;

    va_start(args, format);
    muckle_error_vset(err, code, format, args);
    va_end(args);
}

void muckle_error_prefix(muckle_error *err, const char *format, ...)
{
    char context[sizeof err->text];
    va_list args;

    if (err == NULL)
        return;
    va_start(args, format);
    vsnprintf(context, sizeof context, format, args);
    va_end(args);
    bool from_peer = err->from_peer;
    muckle_error_set(err, err->code, "%s: %s", context, err->text);
    err->from_peer = from_peer;
}
