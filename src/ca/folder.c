#include "ca/folder.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>

#include "ca/file_set.h"
#include "util/file.h"
#include "util/log.h"
#include "util/passphrase.h"
#include "util/path.h"

#define VERSION_LINE "muckle-ca 1"

static muckle_result read_in(struct muckle_buffer *out, const char *folder, const char *name, unsigned flags,
                             muckle_error *err)
{
    char path[PATH_MAX];

    MUCKLE_TRY(muckle_path(path, err, "%s/%s", folder, name));
    return muckle_file_read(out, "the CA's file", path, MUCKLE_PKI_FILE_MAX, flags, err);
}

static muckle_result name_files(struct muckle_file_set *set, const char *path, muckle_error *err)
{
    return muckle_file_set_name(set, path, (const char *[]){ "cert.pem", "crl.pem", "version", "key.pem", NULL }, err);
}

muckle_result muckle_ca_folder_check_new(const char *path, muckle_error *err)
{
    struct muckle_file_set set = { 0 };
    bool empty = true;

    MUCKLE_TRY(name_files(&set, path, err));
    MUCKLE_TRY(muckle_file_set_recover(&set, err));
    DIR *folder = opendir(path);
    if (folder == NULL)
        return errno == ENOENT ? MUCKLE_OK
                               : muckle_fail(err, MUCKLE_ERR_IO, "cannot use %s: %s", path, strerror(errno));
    for (const struct dirent *entry; empty && (entry = readdir(folder)) != NULL;)
        empty = strcmp(entry->d_name, ".") == 0 || strcmp(entry->d_name, "..") == 0;
    closedir(folder);
    if (!empty)
        return muckle_fail(err, MUCKLE_ERR_IO, "%s is not empty, and a CA is never overwritten; choose a new folder",
                           path);
    return MUCKLE_OK;
}

muckle_result muckle_ca_read_first(struct muckle_x509 *cert, struct muckle_objects *objects, struct muckle_bytes file,
                                   muckle_error *err)
{
    MUCKLE_TRY(muckle_objects_expect(objects, file, MUCKLE_KIND_CERTIFICATE, err));
    return MUCKLE_WITH_OPENSSL(err,
                               muckle_x509_read(cert, muckle_objects_first(objects, MUCKLE_KIND_CERTIFICATE), err));
}

muckle_result muckle_ca_folder_create(const char *path, const struct muckle_credentials *ca,
                                      struct muckle_bytes passphrase, muckle_error *err)
{
    MUCKLE_BUFFER crl = { 0 }, sealed = { 0 };
    MUCKLE_OBJECTS objects = { 0 };
    MUCKLE_X509 cert = { 0 };
    struct muckle_file_set set = { 0 };

    MUCKLE_TRY(muckle_ca_folder_check_new(path, err));
    MUCKLE_TRY(muckle_ca_read_first(&cert, &objects, muckle_buffer_bytes(&ca->cert), err));
    /* Nodes fetch nothing, so a CRL that ran out before its CA would stop them on a day that nobody chose. */
    MUCKLE_TRY(muckle_issue_crl(&crl, ca, &(struct muckle_crl_order){ .dates = cert.dates }, err));
    if (passphrase.len > 0)
        MUCKLE_TRY(muckle_key_file_encrypt(&sealed, muckle_buffer_bytes(&ca->key), passphrase, err));
    MUCKLE_TRY(name_files(&set, path, err));
    set.contents[0] = muckle_buffer_bytes(&ca->cert);
    set.contents[1] = muckle_buffer_bytes(&crl);
    set.contents[2] = muckle_text(VERSION_LINE "\n");
    set.contents[3] = muckle_buffer_bytes(passphrase.len > 0 ? &sealed : &ca->key);
    return muckle_file_set_write(&set, err);
}

muckle_result muckle_ca_folder_record(const char *path, struct muckle_bytes chain, muckle_error *err)
{
    MUCKLE_OBJECTS objects = { 0 };
    MUCKLE_X509 cert = { 0 };
    char file[PATH_MAX];

    MUCKLE_TRY(muckle_ca_read_first(&cert, &objects, chain, err));
    MUCKLE_TRY(
        muckle_path(file, err, "%s/issued/%s.pem", path, muckle_serial_label(X509_get0_serialNumber(cert.x509)).text));
    MUCKLE_TRY(muckle_make_folder_for(file, err));
    return muckle_file_write(file, chain, MUCKLE_WRITE_PUBLIC, err);
}

void muckle_ca_folder_close(struct muckle_ca_folder *folder)
{
    muckle_credentials_free(&folder->ca);
    muckle_x509_free(&folder->cert);
    muckle_objects_free(&folder->certs);
    muckle_crl_free(&folder->crl);
    muckle_objects_free(&folder->crls);
    muckle_buffer_free(&folder->crl_file);
    if (folder->locked)
        muckle_close(&folder->lock);
}

muckle_result muckle_ca_folder_open(struct muckle_ca_folder *folder, const char *path, muckle_error *err)
{
    MUCKLE_BUFFER version = { 0 };
    muckle_result result = read_in(&version, path, "version", MUCKLE_READ_TEXT, err);

    if (result == MUCKLE_ERR_IO && (errno == ENOENT || errno == ENOTDIR))
        return muckle_fail(err, result, "%s is not the folder of a CA; make one with 'muckle pki root'", path);
    MUCKLE_TRY(result);
    char *line = (char *)version.data;
    line[strcspn(line, "\r\n")] = '\0';
    if (strcmp(line, VERSION_LINE) != 0)
        return muckle_fail(err, MUCKLE_ERR_VERSION, "%s has the version '%.32s', and this release reads '%s'", path,
                           line, VERSION_LINE);
    folder->path = path;
    MUCKLE_TRY(read_in(&folder->ca.cert, path, "cert.pem", 0, err));
    result = muckle_ca_read_first(&folder->cert, &folder->certs, muckle_buffer_bytes(&folder->ca.cert), err);
    return result == MUCKLE_OK ? MUCKLE_OK : muckle_fail_in(err, result, "%s/cert.pem", path);
}

static muckle_result get_passphrase(struct muckle_buffer *passphrase, const struct muckle_ca_folder *folder,
                                    const char *file, const char *option, muckle_error *err)
{
    char prompt[256];

    if (file != NULL)
        return muckle_passphrase_read(passphrase, file, err);
    snprintf(prompt, sizeof prompt,
             "Passphrase of '%.128s': ", muckle_name_label(X509_get_subject_name(folder->cert.x509)).text);
    if (muckle_passphrase_ask(passphrase, prompt, false, NULL) != MUCKLE_OK)
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE,
                           "%s/key.pem needs its passphrase; type it on a terminal, or use %s", folder->path, option);
    return MUCKLE_OK;
}

muckle_result muckle_ca_folder_unlock(struct muckle_ca_folder *folder, const char *passphrase_file, const char *option,
                                      muckle_error *err)
{
    MUCKLE_BUFFER passphrase = { 0 };
    MUCKLE_OBJECTS objects = { 0 };

    MUCKLE_TRY(read_in(&folder->ca.key, folder->path, "key.pem", MUCKLE_READ_PRIVATE, err));
    muckle_result result =
        muckle_objects_read(&objects, muckle_buffer_bytes(&folder->ca.key), MUCKLE_ERR_KEY_FILE, err);
    if (result == MUCKLE_OK && muckle_objects_locked(&objects)) {
        MUCKLE_TRY(get_passphrase(&passphrase, folder, passphrase_file, option, err));
        result = muckle_file_unlock(&folder->ca.key, muckle_buffer_bytes(&passphrase), err);
    }
    return result == MUCKLE_OK ? MUCKLE_OK : muckle_fail_in(err, result, "%s/key.pem", folder->path);
}

/* On the one file that is never replaced; opened for writing, as NFS demands. */
static muckle_result lock(struct muckle_ca_folder *folder, muckle_error *err)
{
    char path[PATH_MAX];

    MUCKLE_TRY(muckle_path(path, err, "%s/version", folder->path));
    folder->locked = true;
    return muckle_ca_lock(&folder->lock, path, O_RDWR, err);
}

static muckle_result read_crl(struct muckle_ca_folder *folder, muckle_error *err)
{
    MUCKLE_TRY(muckle_objects_expect(&folder->crls, muckle_buffer_bytes(&folder->crl_file), MUCKLE_KIND_CRL, err));
    MUCKLE_TRY(muckle_crl_read(&folder->crl, muckle_objects_first(&folder->crls, MUCKLE_KIND_CRL), err));
    MUCKLE_TRY(muckle_x509_check_ca(&folder->cert, err));
    return muckle_crl_check_signatures(&folder->crl, &folder->cert, err);
}

muckle_result muckle_ca_folder_take_crl(struct muckle_ca_folder *folder, bool to_change, muckle_error *err)
{
    if (to_change)
        MUCKLE_TRY(lock(folder, err));
    muckle_result result = read_in(&folder->crl_file, folder->path, "crl.pem", 0, err);
    if (result == MUCKLE_OK)
        result = MUCKLE_WITH_OPENSSL(err, read_crl(folder, err));
    if (result != MUCKLE_OK)
        return muckle_fail_in(err, result, "restore %s/crl.pem, the record of all revocations, from its latest copy",
                              folder->path);
    return MUCKLE_OK;
}

static int is_record(const struct dirent *entry)
{
    const char *dot = strrchr(entry->d_name, '.');

    return dot != NULL && entry->d_name[0] != '.' && strcmp(dot, ".pem") == 0;
}

static muckle_result visit_file(const char *folder, const char *name, muckle_issued_visitor *visit, void *context,
                                muckle_error *err)
{
    MUCKLE_BUFFER file = { 0 };
    MUCKLE_OBJECTS objects = { 0 };
    MUCKLE_X509 cert = { 0 };
    muckle_error cause;

    /* One bad file must not keep the other certificates from being revoked. */
    if (read_in(&file, folder, name, 0, &cause) == MUCKLE_OK &&
        muckle_ca_read_first(&cert, &objects, muckle_buffer_bytes(&file), &cause) == MUCKLE_OK)
        return visit(context, &cert, err);
    muckle_log("warning: skipped %s/%s, so that certificate can be revoked only by its serial number or its file: %s",
               folder, name, cause.text);
    return MUCKLE_OK;
}

muckle_result muckle_ca_folder_each(const char *folder, muckle_issued_visitor *visit, void *context, muckle_error *err)
{
    char path[PATH_MAX];
    struct dirent **entries = NULL;
    muckle_result result = MUCKLE_OK;

    MUCKLE_TRY(muckle_path(path, err, "%s/issued", folder));
    int count = scandir(path, &entries, is_record, alphasort);
    if (count < 0 && errno != ENOENT)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot read %s: %s", path, strerror(errno));
    for (int i = 0; i < count; i++) {
        if (result == MUCKLE_OK)
            result = visit_file(path, entries[i]->d_name, visit, context, err);
        free(entries[i]);
    }
    free(entries);
    return result;
}
