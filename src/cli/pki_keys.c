/* muckle pki keygen, public and unpack. */
#include <stdio.h>

#include "ca/file_set.h"
#include "cli/pki.h"
#include "pki/issue.h"
#include "util/file.h"
#include "util/log.h"
#include "util/path.h"

/* alice.key and alice.pem give alice.pub. */
static muckle_result public_path_for(char path[PATH_MAX], const char *key_path, muckle_error *err)
{
    const char *dot = strrchr(key_path, '.');
    bool cut = dot != NULL && (strcmp(dot, ".key") == 0 || strcmp(dot, ".pem") == 0);

    return muckle_path(path, err, "%.*s.pub", (int)(cut ? (size_t)(dot - key_path) : strlen(key_path)), key_path);
}

static muckle_result keygen(const char *path, const char *algorithm, bool hybrid, muckle_error *err)
{
    MUCKLE_BUFFER key_file = { 0 }, public_file = { 0 };
    MUCKLE_KEYS keys = { 0 };
    struct muckle_file_set set = { .count = 2 };

    if (strcmp(path, "-") == 0)
        return muckle_fail(err, MUCKLE_ERR_USAGE, "private keys go to a file, not to standard output");
    MUCKLE_TRY(public_path_for(set.paths[0], path, err));
    MUCKLE_TRY(muckle_path(set.paths[1], err, "%s", path));
    MUCKLE_TRY(muckle_key_file_make(&key_file, algorithm, hybrid, err));
    MUCKLE_TRY(muckle_public_file_make(&public_file, muckle_buffer_bytes(&key_file), err));
    MUCKLE_TRY(MUCKLE_WITH_OPENSSL(err, muckle_public_file_read(&keys, muckle_buffer_bytes(&public_file), err)));
    set.contents[0] = muckle_buffer_bytes(&public_file);
    set.contents[1] = muckle_buffer_bytes(&key_file);
    MUCKLE_TRY(muckle_file_set_write(&set, err));
    muckle_log("wrote %s with the key %s; keep it here, and send %s to the CA", path, muckle_keys_label(&keys).text,
               set.paths[0]);
    return MUCKLE_OK;
}

static int run_keygen(const struct muckle_command_line *cmdline)
{
    const char *path = NULL, *algorithm = MUCKLE_NODE_ALGORITHM;
    bool plain = false;
    const struct muckle_option options[] = {
        { "algorithm", "NAME",
          "a post-quantum KEM (default ML-KEM-768), or ML-DSA-44, -65 or -87 for mode signature; add +P-384 to use "
          "that curve in place of X25519 or Ed25519",
          .text = &algorithm },
        { "plain", NULL, "leave out the classical key; for ML-KEM and ML-DSA only", .flag = &plain },
        { NULL, "KEY", "the new key file, such as alice.key", .required = true, .text = &path },
    };
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    return muckle_finish_command(cmdline, keygen(path, algorithm, !plain, &err), &err);
}

static muckle_result print_public(const char *path, struct muckle_unlocker *unlocker, muckle_error *err)
{
    MUCKLE_BUFFER key_file = { 0 }, public_file = { 0 };

    MUCKLE_TRY(muckle_pki_read_unlocked(&key_file, "private key", path, unlocker, err));
    MUCKLE_TRY(muckle_about(path, muckle_public_file_make(&public_file, muckle_buffer_bytes(&key_file), err), err));
    fwrite(public_file.data, 1, public_file.len, stdout);
    return MUCKLE_OK;
}

static int run_public(const struct muckle_command_line *cmdline)
{
    const char *path = NULL;
    MUCKLE_UNLOCKER unlocker = { 0 };
    const struct muckle_option options[] = {
        MUCKLE_UNLOCK_OPTION(&unlocker),
        { NULL, "KEY", "the key file", .required = true, .text = &path },
    };
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    return muckle_finish(print_public(path, &unlocker, &err), &err);
}

static muckle_result unpack(const struct muckle_words *paths, const char *out, struct muckle_unlocker *unlocker,
                            muckle_error *err)
{
    MUCKLE_BUFFER pem = { 0 };
    size_t keys = 0;

    for (size_t i = 0; i < paths->count; i++) {
        MUCKLE_BUFFER file = { 0 };
        MUCKLE_OBJECTS objects = { 0 };
        const char *path = paths->items[i];
        MUCKLE_TRY(muckle_pki_read_unlocked(&file, "file", path, unlocker, err));
        MUCKLE_TRY(muckle_about(
            path, muckle_objects_read(&objects, muckle_buffer_bytes(&file), MUCKLE_ERR_MALFORMED, err), err));
        if (objects.list.len == 0 || objects.count[MUCKLE_KIND_OTHER] > 0)
            return muckle_about(path, muckle_objects_lack(&objects, MUCKLE_KIND_CERTIFICATE, err), err);
        muckle_put_objects(&pem, &objects);
        keys += objects.count[MUCKLE_KIND_PRIVATE_KEY];
    }
    MUCKLE_TRY(muckle_explain(err, muckle_buffer_result(&pem)));
    if (out != NULL && strcmp(out, "-") != 0) {
        MUCKLE_TRY(muckle_make_folder_for(out, err));
        return muckle_file_write(out, muckle_buffer_bytes(&pem), keys > 0 ? MUCKLE_WRITE_NEW : MUCKLE_WRITE_PUBLIC,
                                 err);
    }
    if (keys > 0)
        return muckle_fail(err, MUCKLE_ERR_USAGE, "private keys go to a file, not to standard output; give --out");
    fwrite(pem.data, 1, pem.len, stdout);
    return MUCKLE_OK;
}

static int run_unpack(const struct muckle_command_line *cmdline)
{
    struct muckle_words paths = { 0 };
    const char *out = NULL;
    MUCKLE_UNLOCKER unlocker = { .ask = true };
    const struct muckle_option options[] = {
        { "out", "FILE", "write this new file, and not to standard output", .letter = 'o', .text = &out },
        MUCKLE_UNLOCK_OPTION(&unlocker),
        { NULL, "FILE", "PKCS#12, PKCS#7, an encrypted key, or any other PEM or DER", .required = true,
          .words = &paths },
    };
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    return muckle_finish_command(cmdline, unpack(&paths, out, &unlocker, &err), &err);
}

const struct muckle_command muckle_pki_keygen_command = {
    .name = "keygen",
    .run = run_keygen,
    .summary = "make a node's keys, and the public file for its CA",
    .details = "KEY gets mode 0600. The public file is written to the same folder, with the ending .pub. Neither is "
               "ever overwritten.",
};

const struct muckle_command muckle_pki_public_command = {
    .name = "public",
    .run = run_public,
    .summary = "print the public file of a node's keys",
};

const struct muckle_command muckle_pki_unpack_command = {
    .name = "unpack",
    .run = run_unpack,
    .summary = "convert certificate and key files into one unencrypted PEM file",
    .details = "A file with private keys gets mode 0600 and no passphrase. Nothing is overwritten.",
};
