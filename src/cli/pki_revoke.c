/* muckle pki revoke, crl and list. */
#include <stdio.h>
#include <time.h>

#include "base/text.h"
#include "ca/folder.h"
#include "cli/pki.h"
#include "pki/identity.h"
#include "util/file.h"
#include "util/log.h"
#include "util/path.h"

struct request {
    const char *path, *passphrase_file, *file, *name, *serial;
    uint64_t days; /* 0 for as many as the last CRL had */
};

struct revision {
    const struct request *request;
    struct muckle_ca_folder folder;
    struct muckle_buffer crl; /* the newest, not yet on disk */
    struct muckle_dates dates;
    size_t matched, added;
};

static void revision_free(struct revision *revision)
{
    muckle_ca_folder_close(&revision->folder);
    muckle_buffer_free(&revision->crl);
}

static muckle_result reissue(struct revision *r, struct muckle_bytes revoke, muckle_error *err)
{
    struct muckle_buffer next = { 0 };
    struct muckle_crl_order order = { .previous = muckle_buffer_bytes(r->crl.len > 0 ? &r->crl : &r->folder.crl_file),
                                      .revoke = revoke,
                                      .revoked_at = time(NULL),
                                      .dates = r->dates };
    muckle_result result = muckle_issue_crl(&next, &r->folder.ca, &order, err);

    muckle_buffer_free(&r->crl);
    r->crl = next;
    return result;
}

static muckle_result revoke_one(struct revision *r, const struct muckle_x509 *cert, muckle_error *err)
{
    MUCKLE_TRY(reissue(r, cert->der, err));
    r->matched++;
    r->added += muckle_crl_find(&r->folder.crl, cert) == NULL;
    return MUCKLE_OK;
}

/* Other tools print serial numbers in capitals, and with colons. */
static bool has_serial(const struct muckle_x509 *cert, const char *typed)
{
    struct muckle_label digits;
    size_t len = 0;

    for (; *typed != '\0' && len < sizeof digits.text; typed++)
        if (*typed != ':' && *typed != ' ')
            digits.text[len++] = *typed;
    return muckle_same_name(muckle_bytes_at(digits.text, len),
                            muckle_serial_label(X509_get0_serialNumber(cert->x509)).text);
}

static muckle_result revoke_if_chosen(void *context, const struct muckle_x509 *cert, muckle_error *err)
{
    struct revision *r = context;
    const char *name = r->request->name;
    bool chosen = name != NULL
                      ? muckle_same_name(muckle_text(name), muckle_name_label(X509_get_subject_name(cert->x509)).text)
                      : has_serial(cert, r->request->serial);

    return chosen ? revoke_one(r, cert, err) : MUCKLE_OK;
}

static muckle_result revoke_file(struct revision *r, const struct muckle_buffer *file, muckle_error *err)
{
    MUCKLE_CHAIN chain = { 0 };
    MUCKLE_PARSED parsed = { 0 };

    MUCKLE_TRY(muckle_chain_load(&chain, muckle_buffer_bytes(file), err));
    MUCKLE_TRY(muckle_parsed_read(&parsed, &chain, err));
    return revoke_one(r, &parsed.certs[0], err);
}

static muckle_result apply(struct revision *r, const struct muckle_buffer *file, muckle_error *err)
{
    const struct request *request = r->request;

    if (request->file != NULL)
        return muckle_about(request->file, revoke_file(r, file, err), err);
    if (request->name == NULL && request->serial == NULL)
        return reissue(r, MUCKLE_NO_BYTES, err);
    MUCKLE_TRY(muckle_ca_folder_each(&r->folder, revoke_if_chosen, r, err));
    if (r->matched == 0)
        return muckle_fail(err, MUCKLE_ERR_CERTIFICATE,
                           "this CA has issued no certificate with the %s '%s'; see: muckle pki list --ca %s",
                           request->name != NULL ? "name" : "serial",
                           request->name != NULL ? request->name : request->serial,
                           muckle_shell_word(request->path).text);
    return MUCKLE_OK;
}

static muckle_result revise(const struct request *request, muckle_error *err)
{
    MUCKLE_DEFER(revision_free) struct revision r = { .request = request };
    MUCKLE_BUFFER file = { 0 };
    char path[PATH_MAX];

    /* All that can wait for a person comes before the lock. */
    if (request->file != NULL)
        MUCKLE_TRY(muckle_pki_read(&file, "certificate", request->file, err));
    MUCKLE_TRY(muckle_ca_folder_open(&r.folder, request->path, err));
    MUCKLE_TRY(muckle_ca_folder_unlock(&r.folder, request->passphrase_file, "--passphrase-file", err));
    MUCKLE_TRY(muckle_ca_folder_take_crl(&r.folder, true, err));
    r.dates = muckle_days_from_now(request->days > 0 ? request->days : muckle_days_in(r.folder.crl.dates));
    MUCKLE_TRY(apply(&r, &file, err));
    MUCKLE_TRY(muckle_path(path, err, "%s/crl.pem", request->path));
    MUCKLE_TRY(muckle_file_write(path, muckle_buffer_bytes(&r.crl), MUCKLE_WRITE_REPLACE | MUCKLE_WRITE_PUBLIC, err));
    if (r.matched > r.added)
        muckle_log("already revoked: %zu", r.matched - r.added);
    if (r.added > 0)
        muckle_log("revoked %zu certificate%s", r.added, r.added == 1 ? "" : "s");
    muckle_log("wrote %s; copy it to every node, and renew it with 'muckle pki crl' before %s", path,
               muckle_date_label(r.dates.not_after).text);
    return MUCKLE_OK;
}

static const char days_help[] = "how long the new CRL is valid (default: as long as the last)";

static int run_revoke(const struct muckle_call *call)
{
    struct request r = { 0 };
    const struct muckle_option options[] = {
        MUCKLE_CA_OPTION(&r.path),
        { "name", "NAME", "revoke every certificate issued to this name so far", .text = &r.name },
        { "serial", "HEX", "revoke the certificate with this serial number", .text = &r.serial },
        MUCKLE_DAYS_OPTION(days_help, &r.days),
        MUCKLE_PASSPHRASE_OPTION(&r.passphrase_file),
        { NULL, "CERT", "revoke this certificate, or the lowest of this chain", .text = &r.file },
    };
    muckle_error err;

    MUCKLE_PARSE(call, options);
    if ((r.name != NULL) + (r.serial != NULL) + (r.file != NULL) != 1)
        return muckle_wrong_call(call, "say what to revoke with just one of CERT, --name and --serial");
    return muckle_finish(revise(&r, &err), &err);
}

static int run_crl(const struct muckle_call *call)
{
    struct request r = { 0 };
    const struct muckle_option options[] = {
        MUCKLE_CA_OPTION(&r.path),
        MUCKLE_DAYS_OPTION(days_help, &r.days),
        MUCKLE_PASSPHRASE_OPTION(&r.passphrase_file),
    };
    muckle_error err;

    MUCKLE_PARSE(call, options);
    return muckle_finish(revise(&r, &err), &err);
}

static muckle_result print_row(void *context, const struct muckle_x509 *cert, muckle_error *err)
{
    const struct muckle_ca_folder *folder = context;
    const char *status = time(NULL) > cert->dates.not_after ? "expired" : "valid";

    (void)err;
    printf("%s  %-7s  %.10s  %s\n", muckle_serial_label(X509_get0_serialNumber(cert->x509)).text,
           muckle_crl_find(&folder->crl, cert) != NULL ? "revoked" : status,
           muckle_date_label(cert->dates.not_after).text, muckle_name_label(X509_get_subject_name(cert->x509)).text);
    return MUCKLE_OK;
}

static muckle_result list(const char *path, muckle_error *err)
{
    MUCKLE_CA_FOLDER folder = { 0 };

    MUCKLE_TRY(muckle_ca_folder_open(&folder, path, err));
    MUCKLE_TRY(muckle_ca_folder_take_crl(&folder, false, err));
    printf("%-32s  %-7s  %-10s  %s\n", "SERIAL", "STATUS", "UNTIL", "NAME");
    return muckle_ca_folder_each(&folder, print_row, &folder, err);
}

static int run_list(const struct muckle_call *call)
{
    const char *path = NULL;
    const struct muckle_option options[] = { MUCKLE_CA_OPTION(&path) };
    muckle_error err;

    MUCKLE_PARSE(call, options);
    return muckle_finish(list(path, &err), &err);
}

const struct muckle_command muckle_pki_revoke_command = {
    .name = "revoke",
    .run = run_revoke,
    .summary = "revoke a node's or an intermediate's certificate",
    .details = "Name the CA that issued it: for an intermediate, the root. This rewrites DIR/crl.pem and cannot be "
               "undone. A node learns of it only when it loads that file.",
};

const struct muckle_command muckle_pki_crl_command = {
    .name = "crl",
    .run = run_crl,
    .summary = "renew a CA's CRL",
    .details = "This rewrites DIR/crl.pem with new dates and the same revocations. A node whose CRL has expired "
               "refuses every chain from that CA.",
};

const struct muckle_command muckle_pki_list_command = {
    .name = "list",
    .run = run_list,
    .summary = "list the certificates that a CA has issued",
};
