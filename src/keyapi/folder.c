#include "keyapi/folder.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/file.h>

#include "base/text.h"
#include "crypto/library.h"
#include "util/file.h"
#include "util/path.h"

#define PSK_LEN 32
#define CA_DAYS (2 * MUCKLE_ISSUED_DAYS) /* so that it outlasts a renewal of what it has issued */

struct pair {
    char cert[PATH_MAX], key[PATH_MAX];
};

static muckle_result name_pair(struct pair *pair, const char *folder, const char *cert, const char *key,
                               muckle_error *err)
{
    MUCKLE_TRY(muckle_path(pair->cert, err, "%s/%s", folder, cert));
    return muckle_path(pair->key, err, "%s/%s", folder, key);
}

static muckle_result need_room(const struct pair *pair, muckle_error *err)
{
    if (muckle_path_exists(pair->cert) || muckle_path_exists(pair->key))
        return muckle_fail(err, MUCKLE_ERR_IO, "%s already exists, and is never overwritten; move it away first",
                           muckle_path_exists(pair->cert) ? pair->cert : pair->key);
    return MUCKLE_OK;
}

static muckle_result load_ca(struct muckle_issued *ca, const char *folder, muckle_error *err)
{
    struct pair files;

    MUCKLE_TRY(name_pair(&files, folder, MUCKLE_SAE_CA, MUCKLE_SAE_CA_KEY, err));
    if (!muckle_path_exists(files.cert))
        return muckle_fail(err, MUCKLE_ERR_IO, "there is no CA in %s; make one with: muckle sae server %s --host HOST",
                           folder, muckle_shell_word(folder).text);
    return muckle_issued_load(ca, files.cert, files.key, err);
}

/* Its name is its own, since a router may come to trust those of several sites. */
static muckle_result make_ca(struct muckle_issued *ca, const char *folder, bool rsa, muckle_error *err)
{
    uint8_t tag[4];
    char hex[2 * sizeof tag + 1], name[MUCKLE_ISSUED_NAME_MAX], crl[PATH_MAX];
    struct muckle_issue_terms terms = { MUCKLE_ISSUED_CA, name, .rsa = rsa, .days = CA_DAYS };
    struct pair files;

    MUCKLE_TRY(name_pair(&files, folder, MUCKLE_SAE_CA, MUCKLE_SAE_CA_KEY, err));
    if (muckle_path_exists(files.cert))
        return load_ca(ca, folder, err);
    MUCKLE_TRY(muckle_explain(err, muckle_random(tag, sizeof tag)));
    muckle_hex(hex, MUCKLE_ARRAY(tag));
    snprintf(name, sizeof name, "Muckle key service CA %s", hex);
    MUCKLE_TRY(muckle_path(crl, err, "%s/" MUCKLE_SAE_CRL, folder));
    MUCKLE_TRY(muckle_issue_tls(ca, ca, &terms, err));
    MUCKLE_TRY(muckle_make_folder(folder, err));
    MUCKLE_TRY(muckle_issued_save(ca, files.cert, files.key, err));
    return muckle_issued_revoke(ca, crl, NULL, err);
}

muckle_result muckle_sae_folder_server(const char *folder, const struct muckle_issue_terms *server, muckle_error *err)
{
    MUCKLE_ISSUED ca = { 0 }, issued = { 0 };
    struct pair files;

    MUCKLE_TRY(name_pair(&files, folder, MUCKLE_SAE_SERVER_CERT, MUCKLE_SAE_SERVER_KEY, err));
    MUCKLE_TRY(need_room(&files, err));
    MUCKLE_TRY(make_ca(&ca, folder, server->rsa, err));
    MUCKLE_TRY(muckle_issue_tls(&issued, &ca, server, err));
    return muckle_issued_save(&issued, files.cert, files.key, err);
}

muckle_result muckle_sae_folder_client(const char *folder, const char *id, uint64_t days, const char *out,
                                       muckle_error *err)
{
    struct muckle_issue_terms terms = { MUCKLE_ISSUED_CLIENT, id, .days = days };
    MUCKLE_ISSUED ca = { 0 }, issued = { 0 };
    struct pair files;

    MUCKLE_TRY(name_pair(&files, out, MUCKLE_SAE_CERT, MUCKLE_SAE_KEY, err));
    MUCKLE_TRY(need_room(&files, err));
    MUCKLE_TRY(load_ca(&ca, folder, err));
    terms.rsa = gnutls_x509_privkey_get_pk_algorithm(ca.key) == GNUTLS_PK_RSA;
    MUCKLE_TRY(muckle_issue_tls(&issued, &ca, &terms, err));
    MUCKLE_TRY(muckle_make_folder(out, err));
    return muckle_issued_save(&issued, files.cert, files.key, err);
}

muckle_result muckle_sae_folder_revoke(const char *folder, const char *cert_path, muckle_error *err)
{
    MUCKLE_ISSUED ca = { 0 }, revoked = { 0 };
    char crl[PATH_MAX];

    MUCKLE_TRY(load_ca(&ca, folder, err));
    MUCKLE_TRY(muckle_issued_load(&revoked, cert_path, NULL, err));
    MUCKLE_TRY(muckle_path(crl, err, "%s/" MUCKLE_SAE_CRL, folder));
    /* Of two that ran at once, one would drop the other's entry. */
    MUCKLE_DEFER(muckle_close) int lock = open(folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (lock < 0 || flock(lock, LOCK_EX) != 0)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot lock the folder %s", folder);
    return muckle_issued_revoke(&ca, crl, &revoked, err);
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
