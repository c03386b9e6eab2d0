#include "util/passphrase.h"

#include <fcntl.h>
#include <unistd.h>

#include <openssl/ui.h>

#include "crypto/library.h"
#include "util/file.h"
#include "util/unicode.h"

static muckle_result keep(struct muckle_buffer *out, const char *line, muckle_error *err)
{
    size_t len = strcspn(line, "\r\n");

    if (len == 0)
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE, "the passphrase is empty");
    if (len > MUCKLE_PASSPHRASE_LINE_MAX)
        return muckle_fail(err, MUCKLE_ERR_LIMIT, "the passphrase is longer than %d bytes", MUCKLE_PASSPHRASE_LINE_MAX);
    muckle_put(out, muckle_bytes_at(line, len));
    return muckle_end_with_nul(out, err);
}

muckle_result muckle_passphrase_read(struct muckle_buffer *out, const char *path, muckle_error *err)
{
    MUCKLE_BUFFER file = { 0 };

    MUCKLE_TRY(muckle_file_read(&file, "passphrase file", path, 8192, MUCKLE_READ_PRIVATE | MUCKLE_READ_TEXT, err));
    return muckle_about(path, keep(out, (const char *)file.data, err), err);
}

muckle_result muckle_passphrase_ask(struct muckle_buffer *out, const char *prompt, bool confirm, muckle_error *err)
{
    char typed[MUCKLE_PASSPHRASE_LINE_MAX + 1] = "", again[sizeof typed];
    int terminal = open("/dev/tty", O_RDWR | O_CLOEXEC);
    muckle_result result;

    if (terminal < 0)
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE,
                           "a passphrase is needed, and there is no terminal to ask on; use --passphrase-file");
    close(terminal);
    if (muckle_algorithms() != NULL && UI_UTIL_read_pw(typed, again, MUCKLE_PASSPHRASE_LINE_MAX, prompt, confirm) == 0)
        result = keep(out, typed, err);
    else
        result =
            muckle_fail(err, MUCKLE_ERR_KEY_FILE, "no passphrase was given%s", confirm ? ", or the two differ" : "");
    muckle_wipe(typed, sizeof typed);
    muckle_wipe(again, sizeof again);
    return result;
}
