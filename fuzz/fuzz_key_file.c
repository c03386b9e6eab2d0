/* A key file or a public file. Those seeds that have a passphrase have "sample". */
#include <stdlib.h>

#include <openssl/err.h>

#include "pki/asn1.h"
#include "pki/keyfile.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    MUCKLE_BUFFER file = { 0 }, made = { 0 };
    MUCKLE_KEYS keys = { 0 };
    muckle_error err = { 0 };

    muckle_put(&file, muckle_bytes_at(data, size));
    if (muckle_file_unlock(&file, muckle_text("sample"), &err) != MUCKLE_OK && err.text[0] == '\0')
        abort();
    err = (muckle_error){ 0 };
    struct muckle_bytes input = muckle_buffer_bytes(&file);
    /* Keys that can be read have a public file that can. */
    bool is_private = muckle_public_file_make(&made, input, &err) == MUCKLE_OK;
    struct muckle_bytes public_file = is_private ? muckle_buffer_bytes(&made) : input;
    if (MUCKLE_WITH_OPENSSL(&err, muckle_public_file_read(&keys, public_file, &err)) == MUCKLE_OK) {
        if (muckle_keys_public(&keys, MUCKLE_POST_QUANTUM).type.name == NULL)
            abort();
    } else if (is_private || err.text[0] == '\0') {
        abort();
    }
    if (ERR_peek_error() != 0)
        abort();
    return 0;
}
