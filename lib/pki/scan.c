#include "pki/scan.h"

#include <openssl/evp.h>

#include "base/encoding.h"
#include "pki/der.h"

#define BARE_START_CHARS 8                       /* enough for a header and the tag behind it */
#define BARE_CHARS_MAX (8 * MUCKLE_PKI_FILE_MAX) /* to try in one file, whose false starts may overlap */

/* Files that are known by their first bytes, only to be named. */
static const struct {
    const char *start, *name;
} strangers[] = {
    { "\xfe\xed\xfe\xed", "a Java key store (JKS)" },
    { "\xce\xce\xce\xce", "a Java key store (JCEKS)" },
    { "PK\x03\x04", "a ZIP archive" },
};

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
    return sequences > 2 ? MUCKLE_KIND_CERTIFICATE : sequences == 2 ? MUCKLE_KIND_REQUEST : MUCKLE_KIND_OTHER;
}

static enum muckle_kind kind_of_der(struct muckle_bytes content)
{
    struct muckle_reader r = muckle_reader_of(content);
    struct muckle_der first = muckle_der_next(&r), second = muckle_der_next(&r), third = muckle_der_next(&r);

    if (first.tag == MUCKLE_DER_INTEGER && second.tag == MUCKLE_DER_SEQUENCE && third.tag == MUCKLE_DER_OCTETS)
        return MUCKLE_KIND_PRIVATE_KEY;
    if (first.tag == MUCKLE_DER_INTEGER && second.tag == MUCKLE_DER_OCTETS)
        return MUCKLE_KIND_SEC1;
    if (first.tag != MUCKLE_DER_SEQUENCE)
        return MUCKLE_KIND_OTHER;
    if (second.tag == MUCKLE_DER_BITS)
        return MUCKLE_KIND_PUBLIC_KEY;
    if (second.tag == MUCKLE_DER_OCTETS)
        return MUCKLE_KIND_ENCRYPTED_KEY;
    return third.tag == MUCKLE_DER_BITS ? kind_of_signed(first.content) : MUCKLE_KIND_OTHER;
}

static bool starts_with(struct muckle_reader r, const char *start)
{
    return r.left >= strlen(start) && memcmp(r.next, start, strlen(start)) == 0;
}

/* A reader of all that follows the header of a SEQUENCE in BER; it is empty if none comes next. */
static struct muckle_reader inside(struct muckle_reader r)
{
    uint64_t tag = muckle_read_int(&r, 1), len = muckle_read_int(&r, 1);

    muckle_read(&r, len > 0x80 ? (size_t)len - 0x80 : 0);
    return r.failed || tag != MUCKLE_DER_SEQUENCE ? muckle_reader_of(MUCKLE_NO_BYTES) : r;
}

/* By their first bytes, since these two may be BER. PKCS#12 is the version 3, and then PKCS#7. */
static enum muckle_kind kind_of_container(struct muckle_reader r)
{
    static const char pkcs7_arc[] = "\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x07", version_3[] = "\x02\x01\x03";
    struct muckle_reader fields = inside(r);

    if (!starts_with(fields, version_3))
        return starts_with(fields, pkcs7_arc) ? MUCKLE_KIND_PKCS7 : MUCKLE_KIND_OTHER;
    muckle_read(&fields, strlen(version_3));
    return starts_with(inside(fields), pkcs7_arc) ? MUCKLE_KIND_PKCS12 : MUCKLE_KIND_OTHER;
}

static const char *name_of_der(struct muckle_bytes content)
{
    struct muckle_reader r = muckle_reader_of(content);

    muckle_der_read(&r, MUCKLE_DER_INTEGER);
    muckle_der_read(&r, MUCKLE_DER_INTEGER);
    return r.failed ? "a DER object of an unknown format" : "an RSA key (PKCS#1) or a DSA key";
}

/* Takes a DER object if one comes next. Text may start with '0' too, but has no long length behind it. */
static bool take_der(struct muckle_objects *objects, struct muckle_reader *r)
{
    if (r->left < 2 || r->next[0] != MUCKLE_DER_SEQUENCE)
        return false;
    enum muckle_kind kind = kind_of_container(*r);
    if (kind != MUCKLE_KIND_OTHER) {
        muckle_objects_add(objects, kind, muckle_ber_next(r));
        return true;
    }
    bool binary = r->next[1] >= 0x80 && r->next[1] <= 0x84;
    struct muckle_reader ahead = *r;
    struct muckle_der object = muckle_der_next(&ahead);
    kind = kind_of_der(object.content);
    if (!binary && kind == MUCKLE_KIND_OTHER)
        return false;
    muckle_objects_add(objects, kind,
                       kind == MUCKLE_KIND_OTHER ? muckle_text(name_of_der(object.content)) : object.whole);
    *r = ahead;
    return true;
}

static bool take_text(struct muckle_reader *r, const char *text)
{
    bool found = starts_with(*r, text);

    if (found)
        muckle_read(r, strlen(text));
    return found;
}

static void skip_blanks(struct muckle_reader *r)
{
    while (muckle_der_more(r) && (r->next[0] == 0 || strchr(" \t\r\n", r->next[0]) != NULL))
        muckle_read(r, 1);
}

static void take_label(char label[MUCKLE_PEM_LABEL_MAX], struct muckle_reader *r)
{
    size_t len = 0;

    while (!r->failed && !take_text(r, "-----")) {
        char c = (char)muckle_read_int(r, 1);
        if (len == MUCKLE_PEM_LABEL_MAX - 1)
            r->failed = true;
        else
            label[len++] = c;
    }
    label[len] = '\0';
}

/* False for what is not base64. A lack of memory shows in `der`. */
static bool decode(struct muckle_buffer *der, const struct muckle_buffer *base64)
{
    size_t len = base64->len, padding = 0;

    if (base64->failed || muckle_buffer_grow(der, len + 1) == NULL)
        return der->failed = true;
    if (len == 0 || len % 4 != 0 || EVP_DecodeBlock(der->data, base64->data, (int)len) < 0)
        return false;
    while (padding < 2 && base64->data[len - 1 - padding] == '=')
        padding++;
    der->len = len / 4 * 3 - padding;
    return true;
}

static void add_block(struct muckle_objects *objects, enum muckle_kind kind, const struct muckle_buffer *der)
{
    /* Microsoft's CA calls its PKCS#7 a CERTIFICATE. */
    if ((kind == MUCKLE_KIND_CERTIFICATE || kind == MUCKLE_KIND_ODD_CERTIFICATE) &&
        kind_of_container(muckle_reader_of(muckle_buffer_bytes(der))) == MUCKLE_KIND_PKCS7)
        kind = MUCKLE_KIND_PKCS7;
    muckle_objects_add(objects, kind, muckle_buffer_bytes(der));
    objects->list.failed |= der->failed;
}

/* What follows "-----BEGIN ". */
static bool take_block(struct muckle_objects *objects, struct muckle_reader *r)
{
    MUCKLE_BUFFER base64 = { 0 }, der = { 0 };
    char label[MUCKLE_PEM_LABEL_MAX], end[MUCKLE_PEM_LABEL_MAX];

    take_label(label, r);
    for (skip_blanks(r); !take_text(r, "-----END "); skip_blanks(r)) {
        if (!muckle_der_more(r) || take_text(r, "-----BEGIN "))
            return false;
        /* Web pages and mail leave no-break spaces, in UTF-8 or as one byte. */
        if (!take_text(r, "\xc2\xa0") && !take_text(r, "\xa0"))
            muckle_put(&base64, muckle_read(r, 1));
    }
    take_label(end, r);
    enum muckle_kind kind = muckle_kind_of_label(label);
    if (r->failed || muckle_kind_of_label(end) != kind)
        return false;
    if (starts_with(muckle_reader_of(muckle_buffer_bytes(&base64)), "Proc-Type:"))
        muckle_objects_add(objects, MUCKLE_KIND_OTHER,
                           muckle_text("a key encrypted in OpenSSL's traditional form (Proc-Type)"));
    else if (kind != MUCKLE_KIND_OTHER && !decode(&der, &base64))
        return false;
    else if (kind != MUCKLE_KIND_OTHER)
        add_block(objects, kind, &der);
    else if (strcmp(label, "EC PARAMETERS") != 0) /* they only repeat the curve of the key that follows */
        muckle_objects_add(objects, kind, muckle_text(label));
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

/* Gives 0 where the base64 ends. */
static char take_base64_char(struct muckle_reader *r)
{
    skip_blanks(r);
    char c = (char)(muckle_der_more(r) ? r->next[0] : 0);
    if (!((c >= 'A' && c <= 'Z') || (c >= 'a' && c <= 'z') || (c >= '0' && c <= '9') || c == '+' || c == '/'))
        return '\0';
    muckle_read(r, 1);
    return c;
}

/* Decodes up to `max` characters, and gives their number. Padding ends them, but need not be there. */
static size_t peek_base64(struct muckle_buffer *der, struct muckle_reader r, size_t max)
{
    MUCKLE_BUFFER base64 = { 0 };
    size_t len = 0;

    for (char c; len < max && (c = take_base64_char(&r)) != 0; len++)
        muckle_put_int(&base64, (uint8_t)c, 1);
    muckle_put(&base64, muckle_bytes_at("AAA", (4 - len % 4) % 4));
    der->len = decode(der, &base64) && !der->failed ? len * 3 / 4 : 0;
    return len;
}

/* MUCKLE_KIND_OTHER for all but a certificate, a CRL or a bundle of them. */
static enum muckle_kind kind_of_bare(struct muckle_bytes object)
{
    static const char signed_data[] = "\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x07\x02";
    struct muckle_reader r = muckle_reader_of(object);

    if (starts_with(inside(r), signed_data))
        return MUCKLE_KIND_PKCS7;
    enum muckle_kind kind = kind_of_der(muckle_der_read(&r, MUCKLE_DER_SEQUENCE));
    if (kind == MUCKLE_KIND_CERTIFICATE)
        return MUCKLE_KIND_ODD_CERTIFICATE;
    return kind == MUCKLE_KIND_CRL ? kind : MUCKLE_KIND_OTHER;
}

/* Takes base64 amid other text, as far as it decodes to signed objects. "MI" is the start of a long SEQUENCE. */
static bool take_bare(struct muckle_objects *objects, struct muckle_reader *r, size_t *tried)
{
    MUCKLE_BUFFER start = { 0 }, der = { 0 };
    struct muckle_reader ahead = *r;
    size_t taken = 0;

    if (!take_text(&ahead, "MI"))
        return false;
    peek_base64(&start, *r, BARE_START_CHARS);
    ahead = inside(muckle_reader_of(muckle_buffer_bytes(&start)));
    if (starts_with(ahead, "\x30") || starts_with(ahead, "\x06"))
        *tried += peek_base64(&der, *r, SIZE_MAX);
    objects->list.failed |= start.failed || der.failed;
    for (ahead = muckle_reader_of(muckle_buffer_bytes(&der)); muckle_der_more(&ahead);) {
        struct muckle_bytes object = muckle_ber_next(&ahead);
        enum muckle_kind kind = kind_of_bare(object);
        if (kind == MUCKLE_KIND_OTHER)
            break;
        muckle_objects_add(objects, kind, object);
        taken += object.len;
    }
    for (size_t chars = (taken * 4 + 2) / 3; chars > 0; chars--)
        take_base64_char(r);
    return taken > 0;
}

static unsigned take_number(struct muckle_reader *r)
{
    unsigned number = 0;

    for (char c; number < 1000 && muckle_der_more(r) && (c = (char)muckle_read_int(r, 1)) >= '0' && c <= '9';)
        number = number * 10 + (unsigned)(c - '0');
    return number;
}

static muckle_result scan(struct muckle_objects *objects, struct muckle_bytes file, muckle_result code,
                          muckle_error *err)
{
    struct muckle_reader r = muckle_reader_of(file);
    bool in_text = false, has_zeros = false;
    size_t tried = 0;

    for (size_t i = 0; i < MUCKLE_COUNT(strangers); i++)
        if (starts_with(r, strangers[i].start)) {
            muckle_objects_add(objects, MUCKLE_KIND_OTHER, muckle_text(strangers[i].name));
            muckle_read(&r, r.left);
        }
    for (skip_blanks(&r); muckle_der_more(&r); skip_blanks(&r)) {
        if (!in_text && take_der(objects, &r))
            continue;
        if (take_text(&r, "-----BEGIN ")) {
            if (!take_block(objects, &r))
                return muckle_fail(err, code, "a PEM block is damaged or cut short; copy the file again");
            in_text = false;
        } else if (take_text(&r, "-----END ")) {
            return muckle_fail(err, code, "a PEM block has lost its BEGIN line; copy the file again");
        } else if (take_text(&r, MUCKLE_PUBLIC_HEADING)) {
            objects->version = take_number(&r);
        } else if (tried > BARE_CHARS_MAX) {
            return muckle_fail(err, MUCKLE_ERR_LIMIT, "the file holds too much base64 outside PEM blocks; take it out");
        } else if (!take_bare(objects, &r, &tried)) {
            if (starts_signed(&r))
                return muckle_fail(err, code, "a DER object is damaged, or has text before it; save it as PEM");
            muckle_read(&r, 1);
            in_text = true;
            /* To pass over UTF-16 that was appended to a file could lose a CRL. A string of C may end with a NUL. */
            has_zeros |= r.left > 1 && r.next[0] == 0;
        }
    }
    if (r.failed)
        return muckle_fail(err, code, "a DER object is damaged or cut short; copy the file again, as binary");
    if (has_zeros)
        return muckle_fail(err, code, MUCKLE_ZEROS_IN_TEXT);
    return muckle_explain(err, muckle_buffer_result(&objects->list));
}

/* EST and the web pages of some CAs give base64 with no BEGIN line. A file of nothing else may hold any object. */
static muckle_result scan_file(struct muckle_objects *objects, struct muckle_bytes file, muckle_result code,
                               muckle_error *err)
{
    MUCKLE_BUFFER base64 = { 0 }, der = { 0 };
    struct muckle_reader r = muckle_reader_of(file);

    skip_blanks(&r);
    for (bool bare = starts_with(r, "M"); bare && muckle_der_more(&r); skip_blanks(&r))
        muckle_put(&base64, muckle_read(&r, 1));
    MUCKLE_TRY(muckle_explain(err, muckle_buffer_result(&base64)));
    if (!starts_with(muckle_reader_of(muckle_buffer_bytes(&base64)), "MI") || !decode(&der, &base64))
        return scan(objects, file, code, err);
    MUCKLE_TRY(muckle_explain(err, muckle_buffer_result(&der)));
    return scan(objects, muckle_buffer_bytes(&der), code, err);
}

muckle_result muckle_scan(struct muckle_objects *objects, struct muckle_bytes file, muckle_result code,
                          muckle_error *err)
{
    MUCKLE_BUFFER text = { 0 };

    if (file.len > MUCKLE_PKI_FILE_MAX)
        return muckle_fail(err, MUCKLE_ERR_LIMIT, "the file has %zu bytes, and the limit is %zu", file.len,
                           MUCKLE_PKI_FILE_MAX);
    if (!muckle_has_bom(file))
        return scan_file(objects, file, code, err);
    if (muckle_buffer_grow(&text, MUCKLE_UTF8_ROOM(file.len)) == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    if (muckle_decode_by_bom(text.data, &text.len, file, err) != MUCKLE_OK)
        return muckle_fail_in(err, code, "cannot read the text");
    return scan_file(objects, muckle_buffer_bytes(&text), code, err);
}
