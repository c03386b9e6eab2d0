/* Files as people save them: any mix of PEM and DER objects, in any Unicode encoding, with text around them. */
#ifndef MUCKLE_PKI_PEM_H
#define MUCKLE_PKI_PEM_H

#include "crypto/buffer.h"

#define MUCKLE_PKI_FILE_MAX ((size_t)4 << 20) /* bytes */

enum muckle_kind {
    MUCKLE_KIND_CERTIFICATE,
    MUCKLE_KIND_CRL,
    MUCKLE_KIND_PRIVATE_KEY,
    MUCKLE_KIND_ENCRYPTED_KEY,
    MUCKLE_KIND_PUBLIC_KEY,
    MUCKLE_KIND_OTHER,
};

/* The DER objects of one file. It starts as { 0 }. */
struct muckle_objects {
    struct muckle_buffer list;
    size_t count[MUCKLE_KIND_OTHER + 1];
    unsigned version; /* from the first line of a public file; otherwise 0 */
};
#define MUCKLE_OBJECTS MUCKLE_DEFER(muckle_objects_free) struct muckle_objects
void muckle_objects_free(struct muckle_objects *objects);

#define MUCKLE_PUBLIC_HEADING "Muckle public keys, version "

/* Gives `code` for a file that is damaged. */
MUCKLE_MUST_USE muckle_result muckle_objects_read(struct muckle_objects *objects, struct muckle_bytes file,
                                                  muckle_result code, muckle_error *err);
/* The same, and also for a file with no object of this kind. */
MUCKLE_MUST_USE muckle_result muckle_objects_expect(struct muckle_objects *objects, struct muckle_bytes file,
                                                    enum muckle_kind kind, muckle_error *err);

/* Steps through the objects of one kind. `at` starts as 0. */
bool muckle_objects_next(const struct muckle_objects *objects, enum muckle_kind kind, size_t *at,
                         struct muckle_bytes *der);
/* Empty if there is none. */
struct muckle_bytes muckle_objects_first(const struct muckle_objects *objects, enum muckle_kind kind);

void muckle_put_pem(struct muckle_buffer *out, enum muckle_kind kind, struct muckle_bytes der);

#endif
