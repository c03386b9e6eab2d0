#include "pki/label.h"

#include <stdio.h>

#include "base/text.h"
#include "pki/asn1.h"

#define LAST_SECOND 253402300799 /* of the year 9999 */

struct muckle_label muckle_date_label(int64_t seconds)
{
    struct muckle_label label = { "a date out of range" };
    struct tm t = MUCKLE_EPOCH;

    if (seconds >= -LAST_SECOND && seconds <= LAST_SECOND &&
        OPENSSL_gmtime_adj(&t, (int)(seconds / MUCKLE_SECONDS_A_DAY), (long)(seconds % MUCKLE_SECONDS_A_DAY)))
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

struct muckle_label muckle_revocation_label(const X509_REVOKED *entry)
{
    struct muckle_label label;
    int64_t since = 0;

    if (!muckle_asn1_seconds(&since, X509_REVOKED_get0_revocationDate(entry)))
        since = INT64_MAX;
    snprintf(label.text, sizeof label.text, "serial %.64s on %.32s",
             muckle_serial_label(X509_REVOKED_get0_serialNumber(entry)).text, muckle_date_label(since).text);
    return label;
}
