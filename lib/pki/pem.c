#include "pki/pem.h"

#include <openssl/evp.h>

#include "base/base64.h"
#include "pki/der.h"

#define PEM_LINE_BYTES 48
#define LABEL_MAX 64

static const struct {
    const char *label, *noun;
} kinds[] = {
    [MUCKLE_KIND_CERTIFICATE] = { "CERTIFICATE", "certificate" },
    [MUCKLE_KIND_CRL] = { "X509 CRL", "CRL" },
    [MUCKLE_KIND_PRIVATE_KEY] = { "PRIVATE KEY", "private key" },
    [MUCKLE_KIND_ENCRYPTED_KEY] = { "ENCRYPTED PRIVATE KEY", "private key under a passphrase" },
    [MUCKLE_KIND_PUBLIC_KEY] = { "PUBLIC KEY", "public key" },
    [MUCKLE_KIND_OTHER] = { "", "format that is not read here, such as PKCS#7, PKCS#12, an RSA key or a request; "
                                "convert it to X.509 or PKCS#8 with openssl" },
};

void muckle_objects_free(struct muckle_objects *objects)
{
    muckle_buffer_free(&objects->list);
}

static void add(struct muckle_objects *objects, enum muckle_kind kind, struct muckle_bytes der)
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

/* Only a CRL has a time at the top of its TBS, and a request has fewer fields than a certificate. */
static enum muckle_kind kind_of_signed(struct muckle_bytes tbs)
{
    size_t sequences = 0;

    for (struct muckle_reader r = muckle_reader_of(tbs); muckle_der_more(&r);) {
        uint8_t tag = muckle_der_next(&r).tag;
        if (tag == MUCKLE_DER_UTC_TIME || tag == MUCKLE_DER_GENERAL_TIME)
            return MUCKLE_KIND_CRL;
        sequences += tag == MUCKLE_DER_SEQUENCE;
    }
    return sequences > 2 ? MUCKLE_KIND_CERTIFICATE : MUCKLE_KIND_OTHER;
}

static enum muckle_kind kind_of_der(struct muckle_bytes content)
{
    struct muckle_reader r = muckle_reader_of(content);
    struct muckle_der first = muckle_der_next(&r), second = muckle_der_next(&r), third = muckle_der_next(&r);

    if (first.tag == MUCKLE_DER_INTEGER && second.tag == MUCKLE_DER_SEQUENCE && third.tag == MUCKLE_DER_OCTETS)
        return MUCKLE_KIND_PRIVATE_KEY;
    if (first.tag != MUCKLE_DER_SEQUENCE)
        return MUCKLE_KIND_OTHER;
    if (second.tag == MUCKLE_DER_BITS)
        return MUCKLE_KIND_PUBLIC_KEY;
    if (second.tag == MUCKLE_DER_OCTETS)
        return MUCKLE_KIND_ENCRYPTED_KEY;
    return third.tag == MUCKLE_DER_BITS ? kind_of_signed(first.content) : MUCKLE_KIND_OTHER;
}

/* Takes a DER object if one comes next. Text may start with '0' too, but only UTF-16 has a long length behind it. */
static bool take_der(struct muckle_objects *objects, struct muckle_reader *r, bool utf16)
{
    if (r->left < 2 || r->next[0] != MUCKLE_DER_SEQUENCE)
        return false;
    bool binary = !utf16 && r->next[1] >= 0x80 && r->next[1] <= 0x84;
    struct muckle_reader ahead = *r;
    struct muckle_der object = muckle_der_next(&ahead);
    enum muckle_kind kind = kind_of_der(object.content);

    if (!binary && kind == MUCKLE_KIND_OTHER)
        return false;
    add(objects, kind, object.whole);
    *r = ahead;
    return true;
}

/* PEM is ASCII, so leaving out the zero bytes reads UTF-16 and UTF-32 of either byte order. Gives 0 at the end. */
static char take_char(struct muckle_reader *r)
{
    char c = 0;

    while (c == 0 && muckle_der_more(r))
        c = (char)muckle_read_int(r, 1);
    return c;
}

static bool take_text(struct muckle_reader *r, const char *text)
{
    struct muckle_reader ahead = *r;

    if (r->left == 0 || r->next[0] != (uint8_t)text[0])
        return false;
    for (; *text != '\0'; text++)
        if (take_char(&ahead) != *text)
            return false;
    *r = ahead;
    return true;
}

static void skip_blanks(struct muckle_reader *r)
{
    while (muckle_der_more(r) && (r->next[0] == 0 || strchr(" \t\r\n", r->next[0]) != NULL))
        muckle_read(r, 1);
}

static enum muckle_kind take_label(struct muckle_reader *r)
{
    char label[LABEL_MAX] = "";

    for (size_t len = 0; !take_text(r, "-----");) {
        char c = (char)muckle_read_int(r, 1);
        if (r->failed || len == sizeof label - 1) {
            r->failed = true;
            break;
        }
        if (c != 0)
            label[len++] = c;
    }
    for (enum muckle_kind kind = 0; kind < MUCKLE_KIND_OTHER; kind++)
        if (strcmp(label, kinds[kind].label) == 0)
            return kind;
    return MUCKLE_KIND_OTHER;
}

static bool decode(struct muckle_objects *objects, enum muckle_kind kind, const struct muckle_buffer *base64)
{
    MUCKLE_BUFFER der = { 0 };
    size_t len = base64->len, padding = 0;

    if (base64->failed || muckle_buffer_grow(&der, len + 1) == NULL) {
        objects->list.failed = true;
        return true;
    }
    if (len == 0 || len % 4 != 0 || EVP_DecodeBlock(der.data, base64->data, (int)len) < 0)
        return false;
    while (padding < 2 && base64->data[len - 1 - padding] == '=')
        padding++;
    add(objects, kind, muckle_bytes_at(der.data, len / 4 * 3 - padding));
    return true;
}

/* What follows "-----BEGIN ". */
static bool take_block(struct muckle_objects *objects, struct muckle_reader *r)
{
    MUCKLE_BUFFER base64 = { 0 };
    enum muckle_kind kind = take_label(r);

    for (skip_blanks(r); !take_text(r, "-----END "); skip_blanks(r)) {
        if (!muckle_der_more(r) || take_text(r, "-----BEGIN "))
            return false;
        /* Web pages and mail leave no-break spaces, in UTF-8 or as one byte. */
        if (!take_text(r, "\xc2\xa0") && !take_text(r, "\xa0"))
            muckle_put(&base64, muckle_read(r, 1));
    }
    if (take_label(r) != kind || r->failed)
        return false;
    if (kind != MUCKLE_KIND_OTHER)
        return decode(objects, kind, &base64);
    add(objects, kind, MUCKLE_NO_BYTES);
    return true;
}

/* The inside of a certificate or CRL. Passed over as text, a CRL would lose its revocations without a word. */
static bool starts_signed(const struct muckle_reader *r)
{
    struct muckle_reader ahead = *r;
    struct muckle_reader tbs = muckle_der_enter(&ahead);

    return !tbs.failed && muckle_der_next(&ahead).tag == MUCKLE_DER_SEQUENCE &&
           muckle_der_next(&ahead).tag == MUCKLE_DER_BITS;
}

static unsigned take_number(struct muckle_reader *r)
{
    unsigned number = 0;

    for (char c; number < 1000 && (c = take_char(r)) >= '0' && c <= '9';)
        number = number * 10 + (unsigned)(c - '0');
    return number;
}

muckle_result muckle_objects_read(struct muckle_objects *objects, struct muckle_bytes file, muckle_result code,
                                  muckle_error *err)
{
    struct muckle_reader r = muckle_reader_of(file);
    bool in_text = false, utf16 = file.len > 0 && file.data[0] >= 0xfe;

    if (file.len > MUCKLE_PKI_FILE_MAX)
        return muckle_fail(err, MUCKLE_ERR_LIMIT, "the file has %zu bytes, and the limit is %zu", file.len,
                           MUCKLE_PKI_FILE_MAX);
    for (skip_blanks(&r); muckle_der_more(&r); skip_blanks(&r)) {
        if (!in_text && take_der(objects, &r, utf16))
            continue;
        if (take_text(&r, "-----BEGIN ")) {
            if (!take_block(objects, &r))
                return muckle_fail(err, code, "a PEM block is damaged or cut short; copy the file again");
            in_text = false;
        } else if (take_text(&r, "-----END ")) {
            return muckle_fail(err, code, "a PEM block has lost its BEGIN line; copy the file again");
        } else if (take_text(&r, MUCKLE_PUBLIC_HEADING)) {
            objects->version = take_number(&r);
        } else {
            if (starts_signed(&r))
                return muckle_fail(err, code, "a DER object is damaged, or has text before it; save it as PEM");
            muckle_read(&r, 1);
            in_text = true;
        }
    }
    if (r.failed)
        return muckle_fail(err, code, "a DER object is damaged or cut short; copy the file again, as binary");
    return muckle_explain(err, muckle_buffer_result(&objects->list));
}

muckle_result muckle_objects_expect(struct muckle_objects *objects, struct muckle_bytes file, enum muckle_kind kind,
                                    muckle_error *err)
{
    bool key = kind != MUCKLE_KIND_CERTIFICATE && kind != MUCKLE_KIND_CRL;
    muckle_result code = key ? MUCKLE_ERR_KEY_FILE : MUCKLE_ERR_CERTIFICATE;

    MUCKLE_TRY(muckle_objects_read(objects, file, code, err));
    if (objects->count[kind] > 0)
        return MUCKLE_OK;
    if (kind == MUCKLE_KIND_PRIVATE_KEY && objects->count[MUCKLE_KIND_ENCRYPTED_KEY] > 0)
        return muckle_fail(err, code,
                           "the private key is encrypted, and a node takes no passphrase; decrypt each key with "
                           "'openssl pkey' into a file of mode 0600");
    for (enum muckle_kind found = 0; found <= MUCKLE_KIND_OTHER; found++)
        if (objects->count[found] > 0)
            return muckle_fail(err, code, "the file holds no %s, but a %s", kinds[kind].noun, kinds[found].noun);
    return muckle_fail(err, code, "the file %s; expected a %s, as PEM or DER",
                       file.len == 0 ? "is empty" : "holds nothing that can be read", kinds[kind].noun);
}

static void put_marker(struct muckle_buffer *out, const char *start, enum muckle_kind kind)
{
    muckle_put(out, muckle_text(start));
    muckle_put(out, muckle_text(kinds[kind].label));
    muckle_put(out, muckle_text("-----\n"));
}

void muckle_put_pem(struct muckle_buffer *out, enum muckle_kind kind, struct muckle_bytes der)
{
    put_marker(out, "-----BEGIN ", kind);
    for (size_t at = 0; at < der.len; at += PEM_LINE_BYTES) {
        size_t len = muckle_min(PEM_LINE_BYTES, der.len - at);
        uint8_t *line = muckle_buffer_grow(out, MUCKLE_BASE64_SIZE(len));
        if (line == NULL)
            return;
        muckle_base64_encode((char *)line, muckle_bytes_at(der.data + at, len));
        line[MUCKLE_BASE64_LEN(len)] = '\n';
    }
    put_marker(out, "-----END ", kind);
}
