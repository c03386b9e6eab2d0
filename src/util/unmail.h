/* Undoes what mail programs do to a text in which white space does not count. */
#ifndef MUCKLE_UTIL_UNMAIL_H
#define MUCKLE_UTIL_UNMAIL_H

#include "crypto/buffer.h"

/*
 * Appends the printable ASCII of `mail`, without white space, quote marks, HTML and quoted-printable. So the text that
 * is to survive must do without these characters: = < > & | #
 */
void muckle_unmail(struct muckle_buffer *out, struct muckle_bytes mail);
/* The same for each part of the mail that is in base64. */
void muckle_unmail_base64(struct muckle_buffer *out, struct muckle_bytes mail);

#endif
