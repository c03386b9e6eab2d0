#include "pki/pem.h"

#include <limits.h>

#include "base/base64.h"
#include "pki/container.h"
#include "pki/der.h"
#include "pki/scan.h"

#define PEM_LINE_BYTES 48

static const struct {
    const char *label, *noun;
} kinds[] = {
    [MUCKLE_KIND_CERTIFICATE] = { "CERTIFICATE", "certificate" },
    [MUCKLE_KIND_CRL] = { "X509 CRL", "CRL" },
    [MUCKLE_KIND_PRIVATE_KEY] = { "PRIVATE KEY", "private key" },
    [MUCKLE_KIND_ENCRYPTED_KEY] = { "ENCRYPTED PRIVATE KEY", "private key under a passphrase" },
    [MUCKLE_KIND_PUBLIC_KEY] = { "PUBLIC KEY", "public key" },
    [MUCKLE_KIND_REQUEST] = { "CERTIFICATE REQUEST", "certificate request (PKCS#10)" },
    [MUCKLE_KIND_PKCS12] = { "PKCS12", "PKCS#12 file under a passphrase" },
    [MUCKLE_KIND_PKCS7] = { "PKCS7", "PKCS#7 bundle" },
    [MUCKLE_KIND_SEC1] = { "EC PRIVATE KEY", "private key" },
    [MUCKLE_KIND_ODD_CERTIFICATE] = { "X509 CERTIFICATE", "certificate" },
};

/* What other writers call them (RFC 7468). */
static const struct {
    const char *label;
    enum muckle_kind kind;
} aliases[] = {
    { "X.509 CERTIFICATE", MUCKLE_KIND_ODD_CERTIFICATE },
    { "NEW CERTIFICATE REQUEST", MUCKLE_KIND_REQUEST },
    { "CMS", MUCKLE_KIND_PKCS7 },
    { "PKCS #7 SIGNED DATA", MUCKLE_KIND_PKCS7 },
    { "CERTIFICATE CHAIN", MUCKLE_KIND_PKCS7 },
};

void muckle_objects_free(struct muckle_objects *objects)
{
    muckle_buffer_free(&objects->list);
}

void muckle_objects_add(struct muckle_objects *objects, enum muckle_kind kind, struct muckle_bytes der)
{
    muckle_put_int(&objects->list, kind, 1);
    muckle_put_sized(&objects->list, der, 4);
    objects->count[kind]++;
}

bool muckle_objects_next(const struct muckle_objects *objects, enum muckle_kind kind, size_t *at,
                         struct muckle_bytes *der)
{
    struct muckle_reader r = muckle_reader_of(muckle_buffer_bytes(&objects->list));

    for (muckle_read(&r, *at); muckle_der_more(&r);) {
        uint64_t found = muckle_read_int(&r, 1);
        *der = muckle_read_sized(&r, 4);
        *at = objects->list.len - r.left;
        if (found == kind)
            return true;
    }
    return false;
}

struct muckle_bytes muckle_objects_first(const struct muckle_objects *objects, enum muckle_kind kind)
{
    struct muckle_bytes der;

    return muckle_objects_next(objects, kind, &(size_t){ 0 }, &der) ? der : MUCKLE_NO_BYTES;
}

enum muckle_kind muckle_kind_of_label(const char *label)
{
    for (enum muckle_kind kind = 0; kind < MUCKLE_KIND_OTHER; kind++)
        if (strcmp(label, kinds[kind].label) == 0)
            return kind;
    for (size_t i = 0; i < MUCKLE_COUNT(aliases); i++)
        if (strcmp(label, aliases[i].label) == 0)
            return aliases[i].kind;
    return MUCKLE_KIND_OTHER;
}

static muckle_result read_with(struct muckle_opener *opener, struct muckle_bytes file, bool plain_first)
{
    MUCKLE_OBJECTS found = { 0 };

    MUCKLE_TRY(muckle_scan(&found, file, opener->code, opener->err));
    opener->objects->version = found.version;
    opener->objects->empty = file.len == 0;
    opener->objects->plain = found.count[MUCKLE_KIND_CERTIFICATE] > 0;
    for (struct muckle_reader r = muckle_reader_of(muckle_buffer_bytes(&found.list)); muckle_der_more(&r);) {
        enum muckle_kind kind = (enum muckle_kind)muckle_read_int(&r, 1);
        struct muckle_bytes der = muckle_read_sized(&r, 4);
        if (plain_first && opener->objects->plain && kind >= MUCKLE_KIND_PKCS12 && kind != MUCKLE_KIND_OTHER) {
            opener->objects->unopened = true;
            continue;
        }
        muckle_result result = muckle_container_open(opener, kind, der);
        MUCKLE_TRY(result == MUCKLE_ERR_MEMORY ? muckle_explain(opener->err, result) : result);
    }
    return muckle_explain(opener->err, muckle_buffer_result(&opener->objects->list));
}

muckle_result muckle_objects_read(struct muckle_objects *objects, struct muckle_bytes file, muckle_result code,
                                  muckle_error *err)
{
    return read_with(&(struct muckle_opener){ .objects = objects, .code = code, .err = err }, file, false);
}

static muckle_result code_for(enum muckle_kind kind)
{
    return kind == MUCKLE_KIND_CERTIFICATE || kind == MUCKLE_KIND_CRL ? MUCKLE_ERR_CERTIFICATE : MUCKLE_ERR_KEY_FILE;
}

muckle_result muckle_objects_expect(struct muckle_objects *objects, struct muckle_bytes file, enum muckle_kind kind,
                                    muckle_error *err)
{
    struct muckle_opener opener = { .objects = objects, .code = code_for(kind), .err = err };

    MUCKLE_TRY(read_with(&opener, file, kind == MUCKLE_KIND_CERTIFICATE));
    return objects->count[kind] > 0 ? MUCKLE_OK : muckle_objects_lack(objects, kind, err);
}

muckle_result muckle_objects_lack(const struct muckle_objects *objects, enum muckle_kind kind, muckle_error *err)
{
    muckle_result code = code_for(kind);
    struct muckle_bytes other = muckle_objects_first(objects, MUCKLE_KIND_OTHER);

    if (objects->count[MUCKLE_KIND_PKCS12] > 0 || (kind == MUCKLE_KIND_PRIVATE_KEY && muckle_objects_locked(objects)))
        return muckle_fail(err, code,
                           "the %s is encrypted; give its passphrase (--passphrase-file, or key_passphrase_file for a "
                           "node), or decrypt it with 'muckle pki unpack'",
                           objects->count[MUCKLE_KIND_PKCS12] > 0 ? "PKCS#12 file" : "private key");
    if (objects->count[MUCKLE_KIND_OTHER] > 0)
        return muckle_fail(err, code,
                           "the file holds what is not supported: %.*s; export it as X.509, "
                           "PKCS#7, PKCS#8 or PKCS#12, encrypted with AES-CBC if at all",
                           (int)other.len, (const char *)other.data);
    for (enum muckle_kind found = 0; found < MUCKLE_KIND_OTHER; found++)
        if (objects->count[found] > 0)
            return muckle_fail(err, code, "the file holds no %s, but a %s", kinds[kind].noun, kinds[found].noun);
    return muckle_fail(err, code, "the file %s; expected a %s, as PEM or DER",
                       objects->empty ? "is empty" : "holds nothing that can be read", kinds[kind].noun);
}

bool muckle_objects_locked(const struct muckle_objects *objects)
{
    return objects->count[MUCKLE_KIND_ENCRYPTED_KEY] + objects->count[MUCKLE_KIND_PKCS12] > 0;
}

muckle_result muckle_file_unlock(struct muckle_buffer *file, struct muckle_bytes passphrase, muckle_error *err)
{
    MUCKLE_OBJECTS locked = { 0 }, objects = { 0 };
    struct muckle_opener opener = {
        .objects = &objects, .passphrase = passphrase, .code = MUCKLE_ERR_KEY_FILE, .err = err
    };

    MUCKLE_TRY(muckle_objects_read(&locked, muckle_buffer_bytes(file), MUCKLE_ERR_KEY_FILE, err));
    if (!muckle_objects_locked(&locked))
        return MUCKLE_OK;
    if (passphrase.len == 0 || passphrase.len > INT_MAX)
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE, "the passphrase is empty or too long");
    MUCKLE_TRY(read_with(&opener, muckle_buffer_bytes(file), false));
    muckle_buffer_free(file);
    muckle_put_objects(file, &objects);
    return muckle_explain(err, muckle_buffer_result(file));
}

static void put_marker(struct muckle_buffer *out, const char *start, struct muckle_bytes label)
{
    muckle_put(out, muckle_text(start));
    muckle_put(out, label);
    muckle_put(out, muckle_text("-----\n"));
}

void muckle_put_pem(struct muckle_buffer *out, enum muckle_kind kind, struct muckle_bytes der)
{
    /* What is not supported keeps its name, for whoever misses it to report. */
    struct muckle_bytes label = kind == MUCKLE_KIND_OTHER ? der : muckle_text(kinds[kind].label);

    put_marker(out, "-----BEGIN ", label);
    for (size_t at = 0; kind != MUCKLE_KIND_OTHER && at < der.len; at += PEM_LINE_BYTES) {
        size_t len = muckle_min(PEM_LINE_BYTES, der.len - at);
        uint8_t *line = muckle_buffer_grow(out, MUCKLE_BASE64_SIZE(len));
        if (line == NULL)
            return;
        muckle_base64_encode((char *)line, muckle_bytes_at(der.data + at, len));
        line[MUCKLE_BASE64_LEN(len)] = '\n';
    }
    put_marker(out, "-----END ", label);
}

void muckle_put_objects(struct muckle_buffer *out, const struct muckle_objects *objects)
{
    struct muckle_bytes der;

    for (enum muckle_kind kind = 0; kind <= MUCKLE_KIND_OTHER; kind++)
        for (size_t at = 0; muckle_objects_next(objects, kind, &at, &der);)
            muckle_put_pem(out, kind, der);
}
