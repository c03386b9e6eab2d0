/* Files as people save them: any mix of PEM and DER objects, in any Unicode encoding, with text around them. */
#ifndef MUCKLE_PKI_PEM_H
#define MUCKLE_PKI_PEM_H

#include "crypto/buffer.h"

#define MUCKLE_PKI_FILE_MAX ((size_t)4 << 20) /* bytes */
#define MUCKLE_PEM_LABEL_MAX 128

enum muckle_kind {
    MUCKLE_KIND_CERTIFICATE,
    MUCKLE_KIND_CRL,
    MUCKLE_KIND_PRIVATE_KEY,
    MUCKLE_KIND_ENCRYPTED_KEY,
    MUCKLE_KIND_PUBLIC_KEY,
    MUCKLE_KIND_REQUEST,
    MUCKLE_KIND_PKCS12, /* stays one only while its passphrase is missing */
    MUCKLE_KIND_PKCS7,  /* these three give way to what they hold */
    MUCKLE_KIND_SEC1,
    MUCKLE_KIND_ODD_CERTIFICATE, /* under an old label, or with none */
    MUCKLE_KIND_OTHER,           /* not supported; in place of DER it has its name, as text */
};

/* The DER objects of one file. It starts as { 0 }. */
struct muckle_objects {
    struct muckle_buffer list;
    size_t count[MUCKLE_KIND_OTHER + 1];
    bool empty;       /* the file had no bytes */
    bool plain;       /* it has a certificate as DER or as a CERTIFICATE block */
    bool unopened;    /* and a container beside it was passed over */
    unsigned version; /* from the first line of a public file; otherwise 0 */
};
#define MUCKLE_OBJECTS MUCKLE_DEFER(muckle_objects_free) struct muckle_objects
void muckle_objects_free(struct muckle_objects *objects);

#define MUCKLE_PUBLIC_HEADING "Muckle public keys, version "

void muckle_objects_add(struct muckle_objects *objects, enum muckle_kind kind, struct muckle_bytes der);

/* Opens the containers that need no passphrase. Gives `code` for a file that is damaged. */
MUCKLE_MUST_USE muckle_result muckle_objects_read(struct muckle_objects *objects, struct muckle_bytes file,
                                                  muckle_result code, muckle_error *err);
/*
 * The same, and also for a file with no object of this kind. Asked for certificates, it opens nothing beside plain
 * ones, so that a stored file of roots never trusts more than its plain certificates.
 */
MUCKLE_MUST_USE muckle_result muckle_objects_expect(struct muckle_objects *objects, struct muckle_bytes file,
                                                    enum muckle_kind kind, muckle_error *err);
/* Always fails, and says what the file holds in place of this kind. */
MUCKLE_MUST_USE muckle_result muckle_objects_lack(const struct muckle_objects *objects, enum muckle_kind kind,
                                                  muckle_error *err);
/* What cannot be read may be a CRL whose label or first bytes are damaged, and skipping it would undo its revocations.
 */
static inline bool muckle_objects_may_hide_crl(const struct muckle_objects *objects)
{
    return objects->count[MUCKLE_KIND_OTHER] + objects->count[MUCKLE_KIND_REQUEST] +
               objects->count[MUCKLE_KIND_PKCS12] >
           0;
}
/* Whether some of the file is under a passphrase. */
bool muckle_objects_locked(const struct muckle_objects *objects);
/* Rewrites such a file as plain PEM, and leaves any other as it is. */
MUCKLE_MUST_USE muckle_result muckle_file_unlock(struct muckle_buffer *file, struct muckle_bytes passphrase,
                                                 muckle_error *err);

/* Steps through the objects of one kind. `at` starts as 0. */
bool muckle_objects_next(const struct muckle_objects *objects, enum muckle_kind kind, size_t *at,
                         struct muckle_bytes *der);
/* Empty if there is none. */
struct muckle_bytes muckle_objects_first(const struct muckle_objects *objects, enum muckle_kind kind);

enum muckle_kind muckle_kind_of_label(const char *label);
void muckle_put_pem(struct muckle_buffer *out, enum muckle_kind kind, struct muckle_bytes der);
void muckle_put_objects(struct muckle_buffer *out, const struct muckle_objects *objects);

#endif
