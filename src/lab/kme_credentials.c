#include "lab/kme_credentials.h"

#include <stdlib.h>

#include "util/path.h"

static const char *const loopback[] = { "localhost", "127.0.0.1", "::1" };

struct muckle_kme_lab {
    struct muckle_issued client_ca;
};

struct muckle_issue_terms muckle_lab_server_terms(const char *name)
{
    return (struct muckle_issue_terms){ MUCKLE_ISSUED_SERVER, name, loopback, .host_count = MUCKLE_COUNT(loopback) };
}

static muckle_result make_ca(struct muckle_issued *ca, const char *name, const char *folder, const char *file,
                             muckle_error *err)
{
    char path[PATH_MAX];

    MUCKLE_TRY(muckle_path(path, err, "%s/%s", folder, file));
    MUCKLE_TRY(muckle_issue_tls(ca, ca, &(struct muckle_issue_terms){ MUCKLE_ISSUED_CA, .name = name }, err));
    return muckle_issued_save(ca, path, NULL, err);
}

static muckle_result make_server(const char *folder, muckle_error *err)
{
    struct muckle_issue_terms terms = muckle_lab_server_terms("Simulated KME");
    MUCKLE_ISSUED ca = { 0 }, server = { 0 };
    char cert_path[PATH_MAX], key_path[PATH_MAX];

    MUCKLE_TRY(muckle_path(cert_path, err, "%s/" MUCKLE_KME_SERVER_CERT, folder));
    MUCKLE_TRY(muckle_path(key_path, err, "%s/" MUCKLE_KME_SERVER_KEY, folder));
    MUCKLE_TRY(make_ca(&ca, "Simulated KME server CA", folder, MUCKLE_KME_SERVER_CA, err));
    MUCKLE_TRY(muckle_issue_tls(&server, &ca, &terms, err));
    return muckle_issued_save(&server, cert_path, key_path, err);
}

muckle_result muckle_kme_lab_new(struct muckle_kme_lab **lab, const char *folder, muckle_error *err)
{
    *lab = NULL;
    MUCKLE_TRY(make_server(folder, err));
    struct muckle_kme_lab *made = calloc(1, sizeof *made);
    if (made == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    muckle_result result = make_ca(&made->client_ca, "Simulated KME client CA", folder, MUCKLE_KME_CLIENT_CA, err);
    if (result == MUCKLE_OK)
        *lab = made;
    else
        muckle_kme_lab_free(made);
    return result;
}

muckle_result muckle_kme_lab_add_sae(const struct muckle_kme_lab *lab, const char *sae_id, const char *cert_path,
                                     const char *key_path, muckle_error *err)
{
    struct muckle_issue_terms terms = { MUCKLE_ISSUED_CLIENT, .name = sae_id };
    MUCKLE_ISSUED client = { 0 };

    MUCKLE_TRY(muckle_issue_tls(&client, &lab->client_ca, &terms, err));
    return muckle_issued_save(&client, cert_path, key_path, err);
}

void muckle_kme_lab_free(struct muckle_kme_lab *lab)
{
    if (lab != NULL)
        muckle_issued_free(&lab->client_ca);
    free(lab);
}
