#include "pki/asn1.h"

#include "crypto/signature.h"

muckle_result muckle_openssl_settle(muckle_error *err, muckle_result result)
{
    if (muckle_watch_end(true, result) == MUCKLE_ERR_MEMORY && result != MUCKLE_OK)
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
    if (time == NULL || !ASN1_TIME_to_tm(time, &parts) || !OPENSSL_gmtime_diff(&days, &rest, &MUCKLE_EPOCH, &parts))
        return false;
    *seconds = (int64_t)days * MUCKLE_SECONDS_A_DAY + rest;
    return true;
}
