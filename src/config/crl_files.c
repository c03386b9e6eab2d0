#include "config/crl_files.h"

#include <stdlib.h>
#include <sys/stat.h>

#include "base/text.h"
#include "config/load.h"
#include "crypto/hash.h"
#include "pki/crl.h"
#include "pki/pem.h"
#include "util/file.h"
#include "util/file_copies.h"
#include "util/log.h"
#include "util/path.h"

#define NAME_BYTES 16

struct loading {
    void *to;
    muckle_add_crls_fn *add;
    const struct muckle_settings *settings;
    const char *path;
};

static void put_extension(struct muckle_buffer *out, const struct muckle_crl *crl, int nid)
{
    int at = X509_CRL_get_ext_by_NID(crl->x509, nid, -1);
    const ASN1_STRING *value = at >= 0 ? X509_EXTENSION_get_data(X509_CRL_get_ext(crl->x509, at)) : NULL;

    if (value != NULL)
        muckle_put(out, muckle_bytes_at(ASN1_STRING_get0_data(value), (size_t)ASN1_STRING_length(value)));
}

/* However the settings spell the path. The file itself may be a link that each renewal points elsewhere. */
static muckle_result put_place(struct muckle_buffer *out, const char *file, muckle_error *err)
{
    char folder[PATH_MAX], real[PATH_MAX];
    const char *slash = strrchr(file, '/'), *name = slash != NULL ? slash + 1 : file;

    MUCKLE_TRY(muckle_path(folder, err, "%.*s.", (int)(name - file), file));
    muckle_put_sized(out, muckle_text(realpath(folder, real) != NULL ? real : folder), 2);
    muckle_put_sized(out, muckle_text(name), 2);
    return MUCKLE_OK;
}

/* Lists follow each other only within one issuer, key and scope, and one file: to name another is a decision. */
static muckle_result kept_path(char path[PATH_MAX], const struct loading *l, const struct muckle_crl *crl,
                               muckle_error *err)
{
    MUCKLE_BUFFER series = { 0 };
    struct muckle_hash hash;
    char name[2 * NAME_BYTES + 1];
    const uint8_t *issuer;
    size_t len;

    if (!X509_NAME_get0_der(X509_CRL_get_issuer(crl->x509), &issuer, &len))
        return MUCKLE_ERR_MEMORY;
    MUCKLE_TRY(put_place(&series, l->path, err));
    muckle_put(&series, muckle_bytes_at(issuer, len));
    put_extension(&series, crl, NID_authority_key_identifier);
    put_extension(&series, crl, NID_issuing_distribution_point);
    MUCKLE_TRY(muckle_buffer_result(&series));
    MUCKLE_TRY(muckle_digest(&hash, muckle_buffer_bytes(&series)));
    muckle_hex(name, muckle_bytes_at(hash.bytes, NAME_BYTES));
    return muckle_path(path, err, "%s/%s.crl", l->settings->node->state_dir, name);
}

static bool is_newer(const struct muckle_crl *a, const struct muckle_crl *b)
{
    MUCKLE_OWNED(ASN1_INTEGER) *first = X509_CRL_get_ext_d2i(a->x509, NID_crl_number, NULL, NULL);
    MUCKLE_OWNED(ASN1_INTEGER) *second = X509_CRL_get_ext_d2i(b->x509, NID_crl_number, NULL, NULL);
    int order = first != NULL && second != NULL ? ASN1_INTEGER_cmp(first, second) : 0;

    return order != 0 ? order > 0 : a->dates.not_before > b->dates.not_before;
}

/* A hub's thousands of peers may name one file. */
static bool is_news(const struct loading *l)
{
    static _Thread_local const char *last_path;
    static _Thread_local uint64_t last_stamp;
    bool news = l->path != last_path || l->settings->stamp != last_stamp;

    last_path = l->path;
    last_stamp = l->settings->stamp;
    return news;
}

static muckle_result follow_series(const struct loading *l, struct muckle_bytes der, muckle_error *err)
{
    MUCKLE_BUFFER file = { 0 };
    MUCKLE_CRL given = { 0 }, kept = { 0 };
    char path[PATH_MAX];
    struct stat info;
    muckle_error trouble;

    MUCKLE_TRY(muckle_crl_read(&given, der, err));
    MUCKLE_TRY(kept_path(path, l, &given, err));
    bool found = lstat(path, &info) == 0 && S_ISREG(info.st_mode) &&
                 muckle_file_read(&file, "CRL", path, MUCKLE_CRL_FILE_MAX, MUCKLE_READ_FRESH, NULL) == MUCKLE_OK;
    if (found ? muckle_equal(muckle_buffer_bytes(&file), der) : X509_CRL_get_REVOKED(given.x509) == NULL)
        return MUCKLE_OK;
    if (found && muckle_crl_read(&kept, muckle_buffer_bytes(&file), NULL) == MUCKLE_OK && is_newer(&kept, &given) &&
        l->add(l->to, file.data, file.len, NULL) == MUCKLE_OK) {
        if (muckle_file_copy_find(l->path, MUCKLE_READ_PEM) == NULL && is_news(l))
            muckle_log("warning: %s has an older %s than this node loaded earlier, so the saved copy %s is used too; "
                       "copy the CA's newest CRL here",
                       l->path, muckle_crl_label(&given).text, path);
    } else if (muckle_file_copies_now() != NULL && muckle_path_exists(l->settings->node->state_dir) &&
               muckle_file_write(path, der, MUCKLE_WRITE_REPLACE | MUCKLE_WRITE_INHERIT, &trouble) != MUCKLE_OK &&
               is_news(l)) {
        muckle_log("warning: cannot save a copy of %s, so an older CRL could undo its revocations: %s", l->path,
                   trouble.text);
    }
    return MUCKLE_OK;
}

static muckle_result load(const struct loading *l, const struct muckle_buffer *file, muckle_error *err)
{
    MUCKLE_OBJECTS objects = { 0 };
    struct muckle_bytes der;

    MUCKLE_TRY(l->add(l->to, file->data, file->len, err));
    MUCKLE_TRY(muckle_objects_read(&objects, muckle_buffer_bytes(file), MUCKLE_ERR_CERTIFICATE, err));
    for (size_t at = 0; muckle_objects_next(&objects, MUCKLE_KIND_CRL, &at, &der);)
        MUCKLE_TRY(follow_series(l, der, err));
    return MUCKLE_OK;
}

muckle_result muckle_crl_file_load(void *to, muckle_add_crls_fn *add, const struct muckle_settings *s, const char *path,
                                   muckle_error *err)
{
    const struct loading l = { to, add, s, path };
    MUCKLE_BUFFER file = { 0 }, fresh = { 0 };
    muckle_error trouble;

    MUCKLE_TRY(muckle_file_read(&file, "CRL", path, MUCKLE_CRL_FILE_MAX, MUCKLE_READ_PEM, err));
    MUCKLE_TRY(muckle_about(path, MUCKLE_WITH_OPENSSL(err, load(&l, &file, err)), err));
    if (muckle_file_copy_find(path, MUCKLE_READ_PEM) != NULL &&
        muckle_file_read(&fresh, "CRL", path, MUCKLE_CRL_FILE_MAX, MUCKLE_READ_PEM | MUCKLE_READ_FRESH, NULL) ==
            MUCKLE_OK &&
        !muckle_equal(muckle_buffer_bytes(&fresh), muckle_buffer_bytes(&file)) &&
        MUCKLE_WITH_OPENSSL(&trouble, load(&l, &fresh, &trouble)) != MUCKLE_OK && is_news(&l))
        muckle_log("the changed %s is refused, so its earlier content stays in use: %s", path, trouble.text);
    return MUCKLE_OK;
}
