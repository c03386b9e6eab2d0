/* A CA on disk: `version`, cert.pem, key.pem, crl.pem, and issued/SERIAL.pem for all that it has signed. */
#ifndef MUCKLE_CA_FOLDER_H
#define MUCKLE_CA_FOLDER_H

#include <limits.h>

#include "ca/dates.h"
#include "pki/crl.h"
#include "pki/issue.h"
#include "pki/pem.h"

/* Refuses a folder that exists and is not empty. */
MUCKLE_MUST_USE muckle_result muckle_ca_folder_check_new(const char *path, muckle_error *err);
/* Writes a new folder. Its CRL is empty, and lasts as long as the CA. With no passphrase, the key is stored as it is.
 */
MUCKLE_MUST_USE muckle_result muckle_ca_folder_create(const char *path, const struct muckle_credentials *ca,
                                                      struct muckle_bytes passphrase, muckle_error *err);
/* Notes the lowest certificate of a chain that this CA has issued, so that it can be revoked by name or serial. */
MUCKLE_MUST_USE muckle_result muckle_ca_folder_record(const char *path, struct muckle_bytes chain, muckle_error *err);

/* The first certificate of a file. It borrows from `objects`. */
MUCKLE_MUST_USE muckle_result muckle_ca_read_first(struct muckle_x509 *cert, struct muckle_objects *objects,
                                                   struct muckle_bytes file, muckle_error *err);

/* It starts as { 0 }. */
struct muckle_ca_folder {
    const char *path;
    struct muckle_credentials ca; /* the key comes with muckle_ca_folder_unlock() */
    struct muckle_objects certs;
    struct muckle_x509 cert;
    struct muckle_buffer crl_file; /* these three come with muckle_ca_folder_take_crl() */
    struct muckle_objects crls;
    struct muckle_crl crl;
    bool locked;
    int lock;
};
#define MUCKLE_CA_FOLDER MUCKLE_DEFER(muckle_ca_folder_close) struct muckle_ca_folder
void muckle_ca_folder_close(struct muckle_ca_folder *folder);

MUCKLE_MUST_USE muckle_result muckle_ca_folder_open(struct muckle_ca_folder *folder, const char *path,
                                                    muckle_error *err);
/* If the key has a passphrase and no file is named, asks on the terminal. `option` is the way to name one. */
MUCKLE_MUST_USE muckle_result muckle_ca_folder_unlock(struct muckle_ca_folder *folder, const char *passphrase_file,
                                                      const char *option, muckle_error *err);
/* Reads the CRL. With `to_change`, other commands that would change it wait until the folder is closed. */
MUCKLE_MUST_USE muckle_result muckle_ca_folder_take_crl(struct muckle_ca_folder *folder, bool to_change,
                                                        muckle_error *err);

/* Calls `visit` for each certificate that is recorded in the folder, until one call fails. It warns of bad files. */
typedef muckle_result muckle_issued_visitor(void *context, const struct muckle_x509 *cert, muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_ca_folder_each(const char *folder, muckle_issued_visitor *visit, void *context,
                                                    muckle_error *err);

#endif
