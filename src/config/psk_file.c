#include "config/psk_file.h"

#include <ctype.h>

#include <muckle/muckle.h>

#include "base/base64.h"
#include "crypto/library.h"
#include "util/file.h"

#define TAG "muckle-psk-"
#define TAG_V1 TAG "v1:"
#define FILE_MAX 16384
#define REPAIR "; make one with: muckle psk FILE"

muckle_result muckle_psk_generate(struct muckle_buffer *out, muckle_error *err)
{
    uint8_t key[MUCKLE_PSK_MIN];
    char text[MUCKLE_BASE64_SIZE(sizeof key)];

    MUCKLE_TRY(muckle_explain(err, muckle_random(key, sizeof key)));
    muckle_base64_encode(text, MUCKLE_ARRAY(key));
    muckle_put(out, muckle_text(TAG_V1));
    muckle_put(out, muckle_text(text));
    muckle_put(out, muckle_text("\n"));
    muckle_wipe(key, sizeof key);
    muckle_wipe(text, sizeof text);
    return muckle_explain(err, muckle_buffer_result(out));
}

static const char *skip_comments(const char *text)
{
    while (isspace((unsigned char)*text) || *text == '#')
        text += *text == '#' ? strcspn(text, "\r\n") : 1;
    return text;
}

/* Hex digits are base64 digits too, and would give another key than their writer meant. */
static bool is_hex(const char *text)
{
    return text[strspn(text, "0123456789abcdefABCDEF \t\r\n")] == '\0';
}

muckle_result muckle_psk_parse(struct muckle_buffer *out, const char *text, muckle_error *err)
{
    uint8_t key[MUCKLE_PSK_MAX];
    size_t len;

    text = skip_comments(text);
    if (*text == '\0')
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE, "the PSK is empty" REPAIR);
    if (strncmp(text, TAG_V1, strlen(TAG_V1)) == 0)
        text += strlen(TAG_V1);
    else if (strncmp(text, TAG, strlen(TAG)) == 0)
        return muckle_fail(err, MUCKLE_ERR_VERSION, "the PSK is in a later format than version 1; upgrade muckle");
    else if (is_hex(text))
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE, "the PSK looks like hex, but must be base64" REPAIR);
    size_t text_len = strcspn(text, "#");
    bool decoded = *skip_comments(text + text_len) == '\0' &&
                   muckle_base64_decode(key, sizeof key, &len, muckle_bytes_at(text, text_len));
    if (decoded && len >= MUCKLE_PSK_MIN)
        muckle_put(out, muckle_bytes_at(key, len));
    muckle_wipe(key, sizeof key);
    if (!decoded)
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE, "the PSK is not %d to %d bytes in base64" REPAIR, MUCKLE_PSK_MIN,
                           MUCKLE_PSK_MAX);
    if (len < MUCKLE_PSK_MIN)
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE, "the PSK is too short, with %zu of at least %d bytes" REPAIR, len,
                           MUCKLE_PSK_MIN);
    return muckle_explain(err, muckle_buffer_result(out));
}

muckle_result muckle_psk_read(struct muckle_buffer *out, const char *path, muckle_error *err)
{
    MUCKLE_BUFFER file = { 0 };

    MUCKLE_TRY(muckle_file_read(&file, "PSK file", path, FILE_MAX, MUCKLE_READ_PRIVATE | MUCKLE_READ_TEXT, err));
    muckle_result result = muckle_psk_parse(out, (const char *)file.data, err);
    return muckle_about(path, result, err);
}
