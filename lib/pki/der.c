#include "pki/der.h"

#define LONG_FORM 0x80
#define LENGTH_BYTES_MAX 4
#define HIGH_TAG 0x1f

static size_t length_bytes(size_t len)
{
    size_t width = 0;

    for (size_t rest = len < LONG_FORM ? 0 : len; rest > 0; rest >>= 8)
        width++;
    return width;
}

static size_t read_length(struct muckle_reader *r)
{
    size_t first = (size_t)muckle_read_int(r, 1);

    if (first < LONG_FORM)
        return first;
    size_t width = first - LONG_FORM;
    size_t len = (size_t)muckle_read_int(r, muckle_min(width, LENGTH_BYTES_MAX));
    if (width == 0 || width != length_bytes(len))
        r->failed = true;
    return len;
}

struct muckle_der muckle_der_next(struct muckle_reader *r)
{
    struct muckle_reader start = *r;
    uint8_t tag = (uint8_t)muckle_read_int(r, 1);
    struct muckle_bytes content = muckle_read(r, read_length(r));

    if (tag == 0 || (tag & HIGH_TAG) == HIGH_TAG)
        r->failed = true;
    if (r->failed)
        return (struct muckle_der){ 0 };
    return (struct muckle_der){ tag, muckle_bytes_at(start.next, start.left - r->left), content };
}

struct muckle_bytes muckle_ber_next(struct muckle_reader *r)
{
    struct muckle_reader start = *r;
    size_t open = 0;

    do {
        uint64_t tag = muckle_read_int(r, 1), len = muckle_read_int(r, 1);
        if (len == LONG_FORM)
            open++;
        else if (len > LONG_FORM + LENGTH_BYTES_MAX)
            r->failed = true;
        else if (tag == 0 && len == 0 && open > 0)
            open--;
        else
            muckle_read(r, (size_t)(len < LONG_FORM ? len : muckle_read_int(r, (size_t)len - LONG_FORM)));
    } while (open > 0 && !r->failed);
    return r->failed ? MUCKLE_NO_BYTES : muckle_bytes_at(start.next, start.left - r->left);
}

struct muckle_reader muckle_ber_enter(struct muckle_reader *r, uint8_t tag)
{
    struct muckle_reader inner = muckle_reader_of(muckle_ber_next(r));
    uint64_t found = muckle_read_int(&inner, 1), len = muckle_read_int(&inner, 1);

    if (len > LONG_FORM)
        muckle_read(&inner, (size_t)len - LONG_FORM);
    else if (len == LONG_FORM)
        inner.left -= 2; /* the end marker */
    r->failed = inner.failed = inner.failed || found != tag;
    return inner;
}

struct muckle_bytes muckle_der_read(struct muckle_reader *r, uint8_t tag)
{
    struct muckle_der element = muckle_der_next(r);

    if (element.tag == tag)
        return element.content;
    r->failed = true;
    return MUCKLE_NO_BYTES;
}

struct muckle_reader muckle_der_enter(struct muckle_reader *r)
{
    struct muckle_reader inner = muckle_reader_of(muckle_der_read(r, MUCKLE_DER_SEQUENCE));

    inner.failed = r->failed;
    return inner;
}

struct muckle_bytes muckle_der_read_bits(struct muckle_reader *r)
{
    struct muckle_bytes content = muckle_der_read(r, MUCKLE_DER_BITS);

    if (content.len > 0 && content.data[0] == 0)
        return muckle_bytes_at(content.data + 1, content.len - 1);
    r->failed = true;
    return MUCKLE_NO_BYTES;
}

void muckle_der_wrap(struct muckle_buffer *b, size_t start, uint8_t tag)
{
    size_t len = b->len - start, width = length_bytes(len);

    if (muckle_buffer_grow(b, 2 + width) == NULL)
        return;
    uint8_t *head = b->data + start;
    memmove(head + 2 + width, head, len);
    head[0] = tag;
    head[1] = (uint8_t)(width == 0 ? len : LONG_FORM + width);
    muckle_store_int(head + 2, len, width);
}

void muckle_der_put(struct muckle_buffer *b, uint8_t tag, struct muckle_bytes content)
{
    size_t start = b->len;

    muckle_put(b, content);
    muckle_der_wrap(b, start, tag);
}

void muckle_der_put_bits(struct muckle_buffer *b, struct muckle_bytes bits)
{
    size_t start = b->len;

    muckle_put_int(b, 0, 1);
    muckle_put(b, bits);
    muckle_der_wrap(b, start, MUCKLE_DER_BITS);
}

/* Turns a number in base 128 into decimal digits at `to`, and leaves it zero. Gives their end. */
static char *put_arc(char *to, uint8_t *number, size_t len)
{
    char digits[MUCKLE_OID_TEXT_MAX];
    size_t count = 0;

    for (unsigned left = 1; left != 0;) {
        unsigned rest = left = 0;
        for (size_t i = 0; i < len; i++) {
            rest = rest * 128 + (number[i] & 127U);
            left |= number[i] = (uint8_t)(rest / 10);
            rest %= 10;
        }
        digits[count++] = (char)('0' + rest);
    }
    while (count > 0)
        *to++ = digits[--count];
    return to;
}

/* OpenSSL's needs a decoded object, and so allocations, for each of a certificate's half a dozen. */
bool muckle_der_oid_text(char text[MUCKLE_OID_TEXT_MAX], struct muckle_bytes oid)
{
    uint8_t arcs[MUCKLE_OID_TEXT_MAX / 4 - 1];

    text[0] = '\0';
    if (oid.len > sizeof arcs)
        return true;
    if (oid.len == 0 || oid.data[oid.len - 1] > 127)
        return false;
    for (size_t i = 0; i < oid.len; i++)
        if (oid.data[i] == 128 && (i == 0 || oid.data[i - 1] < 128))
            return false;
    if (oid.data[0] > 127) /* the second arc is 48 or more */
        return true;

    muckle_copy(arcs, oid);
    uint8_t first = arcs[0] < 80 ? arcs[0] / 40 : 2;
    arcs[0] = (uint8_t)(arcs[0] - 40 * first);
    *text++ = (char)('0' + first);
    for (size_t start = 0, end = 1; start < oid.len; end++) {
        if (oid.data[end - 1] > 127)
            continue;
        *text++ = '.';
        text = put_arc(text, arcs + start, end - start);
        start = end;
    }
    *text = '\0';
    return true;
}
