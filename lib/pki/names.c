#include "pki/names.h"

#include "base/text.h"

#define LENGTH_WIDTH 4

static muckle_result put_common_names(struct muckle_buffer *names, const struct muckle_x509 *leaf, muckle_error *err)
{
    const X509_NAME *subject = X509_get_subject_name(leaf->x509);

    for (int at = -1; (at = X509_NAME_get_index_by_NID(subject, NID_commonName, at)) >= 0;) {
        uint8_t *utf8 = NULL;
        int len = ASN1_STRING_to_UTF8(&utf8, X509_NAME_ENTRY_get_data(X509_NAME_get_entry(subject, at)));
        if (len < 0)
            return muckle_x509_fail(err, MUCKLE_ERR_CERTIFICATE, leaf, "has a malformed common name");
        muckle_put_sized(names, muckle_bytes_at(utf8, (size_t)len), LENGTH_WIDTH);
        OPENSSL_free(utf8);
    }
    return muckle_buffer_result(names);
}

muckle_result muckle_names_read(struct muckle_buffer *names, bool *from_dns, const struct muckle_x509 *leaf,
                                muckle_error *err)
{
    int found = 0;
    bool any = false;
    MUCKLE_OWNED(GENERAL_NAMES) *all = X509_get_ext_d2i(leaf->x509, NID_subject_alt_name, &found, NULL);

    if (all == NULL && found != -1)
        return muckle_x509_fail(err, MUCKLE_ERR_CERTIFICATE, leaf, "has malformed alternative names");
    for (int i = 0; i < sk_GENERAL_NAME_num(all); i++) {
        const GENERAL_NAME *name = sk_GENERAL_NAME_value(all, i);
        if (name->type == GEN_DNS) {
            muckle_put_sized(names, muckle_asn1_bytes(name->d.dNSName), LENGTH_WIDTH);
            any = true;
        }
    }
    if (from_dns != NULL)
        *from_dns = any;
    return any ? muckle_buffer_result(names) : put_common_names(names, leaf, err);
}

struct muckle_label muckle_names_label(const struct muckle_buffer *names)
{
    struct muckle_label list = { "" }, one;

    for (struct muckle_reader r = muckle_reader_of(muckle_buffer_bytes(names)); r.left > 0 && !r.failed;) {
        muckle_escape(one.text, sizeof one.text, muckle_read_sized(&r, LENGTH_WIDTH));
        muckle_list_add(list.text, sizeof list.text, one.text);
    }
    return list;
}

muckle_result muckle_names_check(const struct muckle_buffer *names, const char *name, muckle_error *err)
{
    if (name == NULL)
        return MUCKLE_OK;
    for (struct muckle_reader r = muckle_reader_of(muckle_buffer_bytes(names)); r.left > 0 && !r.failed;)
        if (muckle_same_name(muckle_read_sized(&r, LENGTH_WIDTH), name) && name[0] != '\0' && !strchr(name, '*'))
            return MUCKLE_OK;

    struct muckle_label list = muckle_names_label(names);
    return muckle_fail(err, MUCKLE_ERR_WRONG_PEER, "the leaf certificate is for '%s', not for '%s'%s", list.text, name,
                       strchr(list.text, '*') != NULL ? "; wildcards match nothing" : "");
}
