#include "ca/sae_folder.h"

#include <fcntl.h>
#include <stdio.h>

#include "base/text.h"
#include "ca/file_set.h"
#include "ca/folder.h"
#include "crypto/library.h"
#include "util/file.h"
#include "util/path.h"

#define PSK_LEN 32
#define CA_DAYS (2 * MUCKLE_ISSUED_DAYS) /* so that it outlasts a renewal of what it has issued */

static muckle_result name_ca(struct muckle_file_set *set, const char *folder, muckle_error *err)
{
    return muckle_file_set_name(set, folder, (const char *[]){ MUCKLE_SAE_CA, MUCKLE_SAE_CRL, MUCKLE_SAE_CA_KEY, NULL },
                                err);
}

static muckle_result load_ca(struct muckle_issued *ca, const char *folder, muckle_error *err)
{
    struct muckle_file_set files = { 0 };

    MUCKLE_TRY(name_ca(&files, folder, err));
    MUCKLE_TRY(muckle_file_set_recover(&files, err));
    if (!muckle_path_exists(files.paths[0]))
        return muckle_fail(err, MUCKLE_ERR_IO, "there is no CA in %s; make one with: muckle sae server %s --host HOST",
                           folder, muckle_shell_word(folder).text);
    if (!muckle_path_exists(files.paths[2]))
        return muckle_fail(
            err, MUCKLE_ERR_IO,
            "the CA's private key %s is missing; if you keep it elsewhere, copy it back for this command",
            files.paths[2]);
    return muckle_issued_load(ca, files.paths[0], files.paths[2], err);
}

/* Its name is its own, since a router may come to trust those of several sites. */
static muckle_result make_ca(struct muckle_issued *ca, const char *folder, bool rsa, muckle_error *err)
{
    uint8_t tag[4];
    char hex[2 * sizeof tag + 1], name[MUCKLE_ISSUED_NAME_MAX];
    struct muckle_issue_terms terms = { MUCKLE_ISSUED_CA, name, .rsa = rsa, .days = CA_DAYS, .crl = MUCKLE_CRL_NEEDED };
    struct muckle_file_set files = { 0 };
    MUCKLE_BUFFER crl = { 0 };

    MUCKLE_TRY(name_ca(&files, folder, err));
    MUCKLE_TRY(muckle_file_set_recover(&files, err));
    if (muckle_path_exists(files.paths[0]))
        return load_ca(ca, folder, err);
    MUCKLE_TRY(muckle_explain(err, muckle_random(tag, sizeof tag)));
    muckle_hex(hex, MUCKLE_ARRAY(tag));
    snprintf(name, sizeof name, "Muckle key service CA %s", hex);
    MUCKLE_TRY(muckle_issue_tls(ca, ca, &terms, err));
    MUCKLE_TRY(muckle_issue_tls_crl(&crl, ca, MUCKLE_NO_BYTES, MUCKLE_NO_BYTES, err));
    files.contents[0] = muckle_buffer_bytes(&ca->pem.cert);
    files.contents[1] = muckle_buffer_bytes(&crl);
    files.contents[2] = muckle_buffer_bytes(&ca->pem.key);
    return muckle_file_set_write(&files, err);
}

static muckle_result name_new_pair(struct muckle_file_set *files, const char *folder, const char *cert, const char *key,
                                   muckle_error *err)
{
    MUCKLE_TRY(muckle_file_set_name(files, folder, (const char *[]){ cert, key, NULL }, err));
    return muckle_file_set_check_new(files, err);
}

muckle_result muckle_sae_folder_server(const char *folder, const struct muckle_issue_terms *server, muckle_error *err)
{
    MUCKLE_ISSUED ca = { 0 }, issued = { 0 };
    struct muckle_file_set files = { 0 };

    MUCKLE_TRY(name_new_pair(&files, folder, MUCKLE_SAE_SERVER_CERT, MUCKLE_SAE_SERVER_KEY, err));
    MUCKLE_TRY(make_ca(&ca, folder, server->rsa, err));
    MUCKLE_TRY(muckle_issue_tls(&issued, &ca, server, err));
    return muckle_issued_save(&issued, files.paths[0], files.paths[1], err);
}

muckle_result muckle_sae_folder_client(const char *folder, const char *id, uint64_t days, const char *out,
                                       muckle_error *err)
{
    struct muckle_issue_terms terms = { MUCKLE_ISSUED_CLIENT, id, .days = days };
    MUCKLE_ISSUED ca = { 0 }, issued = { 0 };
    struct muckle_file_set files = { 0 };

    MUCKLE_TRY(name_new_pair(&files, out, MUCKLE_SAE_CERT, MUCKLE_SAE_KEY, err));
    MUCKLE_TRY(load_ca(&ca, folder, err));
    terms.rsa = EVP_PKEY_is_a(ca.key, "RSA");
    MUCKLE_TRY(muckle_issue_tls(&issued, &ca, &terms, err));
    /* First the record: no certificate leaves that could not be revoked by name. */
    MUCKLE_TRY(muckle_ca_folder_record(folder, muckle_buffer_bytes(&issued.pem.cert), err));
    return muckle_issued_save(&issued, files.paths[0], files.paths[1], err);
}

struct choice {
    const struct muckle_issued *ca;
    const char *name;
    struct muckle_buffer serials;
};

static void choice_free(struct choice *choice)
{
    muckle_buffer_free(&choice->serials);
}

static bool has_issued(const struct muckle_issued *ca, X509 *cert)
{
    return X509_verify(cert, ca->key) == 1 && X509_cmp(cert, ca->cert) != 0;
}

static muckle_result choose_if_named(void *context, const struct muckle_x509 *cert, muckle_error *err)
{
    struct choice *choice = context;

    if (strcmp(muckle_name_label(X509_get_subject_name(cert->x509)).text, choice->name) != 0 ||
        !has_issued(choice->ca, cert->x509))
        return MUCKLE_OK;
    return muckle_explain(err, muckle_serial_put(&choice->serials, X509_get0_serialNumber(cert->x509)));
}

static muckle_result find_by_name(struct choice *choice, const char *folder, muckle_error *err)
{
    MUCKLE_ISSUED usual = { 0 };
    char path[PATH_MAX];

    MUCKLE_TRY(muckle_ca_folder_each(folder, choose_if_named, choice, err));
    /* A folder of release 1 has no records, but may have the certificate where it was written. */
    MUCKLE_TRY(muckle_path(path, err, "%s/%s/" MUCKLE_SAE_CERT, folder, choice->name));
    if (muckle_issued_load(&usual, path, NULL, NULL) == MUCKLE_OK)
        MUCKLE_TRY(choose_if_named(choice, &(struct muckle_x509){ .x509 = usual.cert }, err));
    return MUCKLE_OK;
}

bool muckle_sae_folder_has_issued(const char *folder, const char *name)
{
    MUCKLE_ISSUED ca = { 0 };
    MUCKLE_DEFER(choice_free) struct choice choice = { .ca = &ca, .name = name };
    muckle_error err;

    return load_ca(&ca, folder, &err) != MUCKLE_OK || find_by_name(&choice, folder, &err) != MUCKLE_OK ||
           choice.serials.len > 0;
}

static muckle_result choose_by_name(struct choice *choice, const char *folder, muckle_error *err)
{
    MUCKLE_TRY(find_by_name(choice, folder, err));
    if (choice->serials.len == 0)
        return muckle_fail(err, MUCKLE_ERR_CERTIFICATE,
                           "%s has no record of a certificate with the name '%s'; check the name, or give the "
                           "certificate's file",
                           folder, choice->name);
    return MUCKLE_OK;
}

static muckle_result choose_file(struct choice *choice, const char *path, muckle_error *err)
{
    MUCKLE_ISSUED revoked = { 0 };

    MUCKLE_TRY(muckle_issued_load(&revoked, path, NULL, err));
    if (!has_issued(choice->ca, revoked.cert))
        return muckle_fail(err, MUCKLE_ERR_UNTRUSTED, "this CA did not issue %s to an SAE", path);
    return muckle_explain(err, muckle_serial_put(&choice->serials, X509_get0_serialNumber(revoked.cert)));
}

muckle_result muckle_sae_folder_revoke(const char *folder, const char *cert_path, const char *name, bool *is_old,
                                       muckle_error *err)
{
    MUCKLE_ISSUED ca = { 0 };
    MUCKLE_DEFER(choice_free) struct choice choice = { .ca = &ca, .name = name };
    MUCKLE_BUFFER previous = { 0 }, crl = { 0 };
    MUCKLE_DEFER(muckle_close) int lock = -1;
    char path[PATH_MAX];

    MUCKLE_TRY(load_ca(&ca, folder, err));
    *is_old = muckle_crl_need_of(&(struct muckle_x509){ .x509 = ca.cert }) == MUCKLE_CRL_NOT_NEEDED;
    MUCKLE_TRY(name != NULL ? choose_by_name(&choice, folder, err) : choose_file(&choice, cert_path, err));
    MUCKLE_TRY(muckle_path(path, err, "%s/" MUCKLE_SAE_CRL, folder));
    /* Of two that ran at once, one would drop the other's entry. */
    MUCKLE_TRY(muckle_ca_lock(&lock, folder, O_RDONLY | O_DIRECTORY, err));
    muckle_result result = muckle_file_read(&previous, "CRL", path, MUCKLE_PKI_FILE_MAX, MUCKLE_READ_PEM, err);
    if (result == MUCKLE_OK && previous.len == 0)
        result = muckle_fail(err, MUCKLE_ERR_CERTIFICATE, "it is empty");
    if (result == MUCKLE_OK)
        result =
            muckle_issue_tls_crl(&crl, &ca, muckle_buffer_bytes(&previous), muckle_buffer_bytes(&choice.serials), err);
    if (result != MUCKLE_OK)
        return muckle_fail_in(
            err, result,
            result == MUCKLE_ERR_LIMIT ? "%s" : "restore %s, the record of all revocations, from its latest copy",
            path);
    return muckle_file_write(path, muckle_buffer_bytes(&crl), MUCKLE_WRITE_REPLACE | MUCKLE_WRITE_PUBLIC, err);
}

muckle_result muckle_sae_write_psk(const char *path, muckle_error *err)
{
    uint8_t key[PSK_LEN];
    char text[2 * sizeof key + 1];

    MUCKLE_TRY(muckle_explain(err, muckle_random(key, sizeof key)));
    muckle_hex(text, MUCKLE_ARRAY(key));
    text[2 * sizeof key] = '\n';
    muckle_result result = muckle_file_write(path, MUCKLE_ARRAY(text), MUCKLE_WRITE_NEW, err);
    muckle_wipe(key, sizeof key);
    muckle_wipe(text, sizeof text);
    return result;
}
