#include "pki/asn1.h"

#include <stdio.h>

#include <openssl/err.h>

#include "base/text.h"
#include "crypto/buffer.h"

#define DAY 86400
#define LAST_SECOND 253402300799 /* of the year 9999 */

static const struct tm epoch = { .tm_year = 70, .tm_mday = 1 };

muckle_result muckle_openssl_settle(muckle_error *err, muckle_result result)
{
    for (unsigned long code; (code = ERR_get_error()) != 0;)
        if (result != MUCKLE_OK && ERR_GET_REASON(code) == ERR_R_MALLOC_FAILURE)
            result = MUCKLE_ERR_MEMORY;
    return result == MUCKLE_ERR_MEMORY || result == MUCKLE_ERR_INTERNAL ? muckle_explain(err, result) : result;
}

void *muckle_asn1_decode(const ASN1_ITEM *type, struct muckle_bytes der)
{
    const uint8_t *next = der.data;
    ASN1_VALUE *object = der.len == 0 ? NULL : ASN1_item_d2i(NULL, &next, (long)der.len, type);

    if (object == NULL || next == der.data + der.len)
        return object;
    ASN1_item_free(object, type);
    return NULL;
}

muckle_result muckle_asn1_encode(struct muckle_buffer *out, const ASN1_ITEM *type, const void *object)
{
    uint8_t *der = NULL;
    int len = ASN1_item_i2d(object, &der, type);

    if (len <= 0 || der == NULL)
        return MUCKLE_ERR_INTERNAL;
    muckle_put(out, muckle_bytes_at(der, (size_t)len));
    muckle_release(der, (size_t)len);
    return muckle_buffer_result(out);
}

bool muckle_asn1_seconds(int64_t *seconds, const ASN1_TIME *time)
{
    struct tm parts;
    int days = 0, rest = 0;

    /* Given NULL, OpenSSL would read the clock. */
    if (time == NULL || !ASN1_TIME_to_tm(time, &parts) || !OPENSSL_gmtime_diff(&days, &rest, &epoch, &parts))
        return false;
    *seconds = (int64_t)days * DAY + rest;
    return true;
}

struct muckle_label muckle_date_label(int64_t seconds)
{
    struct muckle_label label = { "a date out of range" };
    struct tm t = epoch;

    if (seconds >= -LAST_SECOND && seconds <= LAST_SECOND &&
        OPENSSL_gmtime_adj(&t, (int)(seconds / DAY), (long)(seconds % DAY)))
        snprintf(label.text, sizeof label.text, "%04d-%02d-%02d %02d:%02d:%02d UTC", t.tm_year + 1900, t.tm_mon + 1,
                 t.tm_mday, t.tm_hour, t.tm_min, t.tm_sec);
    return label;
}

struct muckle_label muckle_name_label(const X509_NAME *name)
{
    struct muckle_label label = { "" };
    const X509_NAME_ENTRY *common = X509_NAME_get_entry(name, X509_NAME_get_index_by_NID(name, NID_commonName, -1));
    uint8_t *utf8 = NULL;
    int len = common == NULL ? -1 : ASN1_STRING_to_UTF8(&utf8, X509_NAME_ENTRY_get_data(common));
    char whole[128];

    if (len >= 0)
        muckle_escape(label.text, sizeof whole, muckle_bytes_at(utf8, (size_t)len));
    else if (X509_NAME_oneline(name, whole, sizeof whole) != NULL)
        muckle_escape(label.text, sizeof whole, muckle_text(whole));
    OPENSSL_free(utf8);
    return label;
}

struct muckle_label muckle_serial_label(const ASN1_INTEGER *serial)
{
    struct muckle_label label;
    struct muckle_bytes bytes = muckle_asn1_bytes(serial);

    muckle_hex(label.text, muckle_bytes_at(bytes.data, muckle_min(bytes.len, 32)));
    return label;
}
