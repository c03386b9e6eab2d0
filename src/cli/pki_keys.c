/* muckle pki keygen and public. */
#include <stdio.h>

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
    char public_path[PATH_MAX];

    if (strcmp(path, "-") == 0)
        return muckle_fail(err, MUCKLE_ERR_USAGE, "private keys go to a file, not to standard output");
    MUCKLE_TRY(public_path_for(public_path, path, err));
    MUCKLE_TRY(muckle_key_file_make(&key_file, algorithm, hybrid, err));
    MUCKLE_TRY(muckle_public_file_make(&public_file, muckle_buffer_bytes(&key_file), err));
    MUCKLE_TRY(MUCKLE_WITH_OPENSSL(err, muckle_public_file_read(&keys, muckle_buffer_bytes(&public_file), err)));
    MUCKLE_TRY(muckle_make_folder_for(path, err));
    MUCKLE_TRY(muckle_file_write(path, muckle_buffer_bytes(&key_file), MUCKLE_WRITE_NEW, err));
    muckle_result result = muckle_file_write(public_path, muckle_buffer_bytes(&public_file), MUCKLE_WRITE_PUBLIC, err);
    if (result != MUCKLE_OK) {
        /* The new key must not stay beside another key's public file. */
        MUCKLE_TRY(muckle_file_remove(path, err));
        return result;
    }
    struct muckle_public key = muckle_keys_public(&keys, MUCKLE_POST_QUANTUM);
    muckle_log("wrote %s with the key %s; keep it here, and send %s to the CA", path, muckle_public_label(&key).text,
               public_path);
    return MUCKLE_OK;
}

static int run_keygen(const struct muckle_call *call)
{
    const char *path = NULL, *algorithm = MUCKLE_NODE_ALGORITHM;
    bool plain = false;
    const struct muckle_option options[] = {
        { "algorithm", "NAME", "a post-quantum KEM (default ML-KEM-768), or ML-DSA-44, -65 or -87 for mode signature",
          .text = &algorithm },
        { "plain", NULL, "leave out the classical key; for ML-KEM and ML-DSA only", .flag = &plain },
        { NULL, "KEY", "the new key file, such as alice.key", .required = true, .text = &path },
    };
    muckle_error err;

    MUCKLE_PARSE(call, options);
    return muckle_finish_call(call, keygen(path, algorithm, !plain, &err), &err);
}

static muckle_result print_public(const char *path, muckle_error *err)
{
    MUCKLE_BUFFER key_file = { 0 }, public_file = { 0 };

    MUCKLE_TRY(muckle_pki_read(&key_file, "private key", path, err));
    MUCKLE_TRY(muckle_about(path, muckle_public_file_make(&public_file, muckle_buffer_bytes(&key_file), err), err));
    fwrite(public_file.data, 1, public_file.len, stdout);
    return MUCKLE_OK;
}

static int run_public(const struct muckle_call *call)
{
    const char *path = NULL;
    const struct muckle_option options[] = { { NULL, "KEY", "the key file", .required = true, .text = &path } };
    muckle_error err;

    MUCKLE_PARSE(call, options);
    return muckle_finish(print_public(path, &err), &err);
}

const struct muckle_command muckle_pki_keygen_command = {
    .name = "keygen",
    .run = run_keygen,
    .summary = "make a node's keys, and the public file for its CA",
    .details = "KEY gets mode 0600. The public file goes beside it, ending in .pub. Neither is ever overwritten.",
};

const struct muckle_command muckle_pki_public_command = {
    .name = "public",
    .run = run_public,
    .summary = "print the public file of a node's keys",
};
