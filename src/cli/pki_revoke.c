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
    struct muckle_buffer serials; /* to revoke */
    size_t matched, added;
};

static void revision_free(struct revision *revision)
{
    muckle_ca_folder_close(&revision->folder);
    muckle_buffer_free(&revision->serials);
}

/* OpenSSL sorts the list at the first call, and then searches it by halves. */
static bool is_revoked(const struct muckle_ca_folder *folder, const ASN1_INTEGER *serial)
{
    X509_REVOKED *entry;

    return X509_CRL_get0_by_serial(folder->crl.x509, &entry, serial) != 0;
}

static muckle_result choose(struct revision *r, const ASN1_INTEGER *serial, muckle_error *err)
{
    r->matched++;
    r->added += !is_revoked(&r->folder, serial);
    return muckle_explain(err, muckle_serial_put(&r->serials, serial));
}

static muckle_result choose_if_named(void *context, const struct muckle_x509 *cert, muckle_error *err)
{
    struct revision *r = context;

    if (!muckle_same_name(muckle_text(r->request->name), muckle_name_label(X509_get_subject_name(cert->x509)).text))
        return MUCKLE_OK;
    return choose(r, X509_get0_serialNumber(cert->x509), err);
}

/* Other tools print serial numbers in capitals, and with colons. The record's name is enough, whatever it holds. */
static muckle_result choose_serial(struct revision *r, muckle_error *err)
{
    char digits[sizeof(struct muckle_label)] = "0x", path[PATH_MAX];
    size_t len = strlen(digits);

    for (const char *typed = r->request->serial; *typed != '\0' && len + 1 < sizeof digits; typed++)
        if (*typed != ':' && *typed != ' ')
            digits[len++] = *typed;
    MUCKLE_OWNED(ASN1_INTEGER) *serial = s2i_ASN1_INTEGER(NULL, digits);
    if (serial == NULL)
        return MUCKLE_OK;
    MUCKLE_TRY(muckle_path(path, err, "%s/issued/%s.pem", r->request->path, muckle_serial_label(serial).text));
    return muckle_path_exists(path) ? choose(r, serial, err) : MUCKLE_OK;
}

static muckle_result choose_lowest(struct revision *r, const struct muckle_buffer *file, muckle_error *err)
{
    MUCKLE_CHAIN chain = { 0 };
    MUCKLE_PARSED parsed = { 0 };

    MUCKLE_TRY(muckle_chain_load(&chain, muckle_buffer_bytes(file), err));
    MUCKLE_TRY(muckle_parsed_read(&parsed, &chain, err));
    return choose(r, X509_get0_serialNumber(parsed.certs[0].x509), err);
}

static muckle_result choose_all(struct revision *r, const struct muckle_buffer *file, muckle_error *err)
{
    const struct request *request = r->request;

    if (request->file != NULL)
        return muckle_about(request->file, choose_lowest(r, file, err), err);
    if (request->name == NULL && request->serial == NULL)
        return MUCKLE_OK;
    MUCKLE_TRY(request->name != NULL ? muckle_ca_folder_each(request->path, choose_if_named, r, err)
                                     : choose_serial(r, err));
    if (r->matched == 0)
        return muckle_fail(err, MUCKLE_ERR_CERTIFICATE,
                           "this CA has issued no certificate with the %s '%s'; see: muckle pki list --ca %s",
                           request->name != NULL ? "name" : "serial",
                           request->name != NULL ? request->name : request->serial,
                           muckle_shell_word(request->path).text);
    return MUCKLE_OK;
}

static void report(const struct revision *r, const char *path, struct muckle_dates dates)
{
    if (r->matched > r->added)
        muckle_log("already revoked: %zu", r->matched - r->added);
    if (r->added > 0)
        muckle_log("revoked %zu certificate%s", r->added, r->added == 1 ? "" : "s");
    muckle_log("wrote %s; copy it to every node, in place of the old CRL", path);
    if (dates.not_after < r->folder.cert.dates.not_after)
        muckle_log("renew it with 'muckle pki crl' before %s, or those nodes will refuse their peers",
                   muckle_date_label(dates.not_after).text);
    if (r->matched > 0 && muckle_crl_need_of(&r->folder.cert) == MUCKLE_CRL_NOT_NEEDED)
        muckle_log(
            "warning: this CA's certificate does not make nodes ask for its CRL, so a node with no 'crl' goes on "
            "accepting what is revoked. At every node, set 'crl' under [node] to its copy of this file, and run "
            "'muckle reload'");
}

static muckle_result revise(const struct request *request, muckle_error *err)
{
    MUCKLE_DEFER(revision_free) struct revision r = { .request = request };
    MUCKLE_BUFFER file = { 0 }, crl = { 0 };
    char path[PATH_MAX];

    /* All that can wait for a person comes before the lock. */
    if (request->file != NULL)
        MUCKLE_TRY(muckle_pki_read(&file, "certificate", request->file, err));
    MUCKLE_TRY(muckle_ca_folder_open(&r.folder, request->path, err));
    MUCKLE_TRY(muckle_ca_folder_unlock(&r.folder, request->passphrase_file, "--passphrase-file", err));
    MUCKLE_TRY(muckle_ca_folder_take_crl(&r.folder, true, err));
    MUCKLE_TRY(MUCKLE_WITH_OPENSSL(err, choose_all(&r, &file, err)));
    struct muckle_crl_order order = {
        .previous = muckle_buffer_bytes(&r.folder.crl_file),
        .revoke = muckle_buffer_bytes(&file),
        .revoked_at = time(NULL),
        .dates = muckle_days_from_now(request->days > 0 ? request->days : muckle_days_in(r.folder.crl.dates)),
    };
    muckle_result result = muckle_revoke_serials(&crl, &r.folder.ca, &order, muckle_buffer_bytes(&r.serials), err);
    MUCKLE_TRY(request->file != NULL ? muckle_about(request->file, result, err) : result);
    MUCKLE_TRY(muckle_path(path, err, "%s/crl.pem", request->path));
    MUCKLE_TRY(muckle_file_write(path, muckle_buffer_bytes(&crl), MUCKLE_WRITE_REPLACE | MUCKLE_WRITE_PUBLIC, err));
    report(&r, path, order.dates);
    return MUCKLE_OK;
}

static const char days_help[] = "how long the new CRL is valid (default: as long as the last)";

static int run_revoke(const struct muckle_command_line *cmdline)
{
    struct request r = { 0 };
    const struct muckle_option options[] = {
        MUCKLE_CA_OPTION(&r.path),
        { "name", "NAME", "revoke every certificate issued to this name so far", .text = &r.name },
        { "serial", "HEX", "revoke the certificate with this serial number", .text = &r.serial },
        MUCKLE_DAYS_OPTION(days_help, &r.days),
        MUCKLE_PASSPHRASE_OPTION(&r.passphrase_file),
        { NULL, "CERT", "revoke this certificate, or the leaf of this chain", .text = &r.file },
    };
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    if ((r.name != NULL) + (r.serial != NULL) + (r.file != NULL) != 1)
        return muckle_usage_error(cmdline, "say what to revoke with just one of CERT, --name and --serial");
    return muckle_finish(revise(&r, &err), &err);
}

static int run_crl(const struct muckle_command_line *cmdline)
{
    struct request r = { 0 };
    const struct muckle_option options[] = {
        MUCKLE_CA_OPTION(&r.path),
        MUCKLE_DAYS_OPTION(days_help, &r.days),
        MUCKLE_PASSPHRASE_OPTION(&r.passphrase_file),
    };
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    return muckle_finish(revise(&r, &err), &err);
}

static muckle_result print_row(void *context, const struct muckle_x509 *cert, muckle_error *err)
{
    const struct muckle_ca_folder *folder = context;
    const char *status = time(NULL) > cert->dates.not_after ? "expired" : "valid";

    (void)err;
    printf("%s  %-7s  %.10s  %s\n", muckle_serial_label(X509_get0_serialNumber(cert->x509)).text,
           is_revoked(folder, X509_get0_serialNumber(cert->x509)) ? "revoked" : status,
           muckle_date_label(cert->dates.not_after).text, muckle_name_label(X509_get_subject_name(cert->x509)).text);
    return MUCKLE_OK;
}

static muckle_result list(const char *path, muckle_error *err)
{
    MUCKLE_CA_FOLDER folder = { 0 };

    MUCKLE_TRY(muckle_ca_folder_open(&folder, path, err));
    MUCKLE_TRY(muckle_ca_folder_take_crl(&folder, false, err));
    printf("%-32s  %-7s  %-10s  %s\n", "SERIAL", "STATUS", "UNTIL", "NAME");
    return muckle_ca_folder_each(path, print_row, &folder, err);
}

static int run_list(const struct muckle_command_line *cmdline)
{
    const char *path = NULL;
    const struct muckle_option options[] = { MUCKLE_CA_OPTION(&path) };
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    return muckle_finish(list(path, &err), &err);
}

const struct muckle_command muckle_pki_revoke_command = {
    .name = "revoke",
    .run = run_revoke,
    .summary = "revoke a node's or an intermediate's certificate",
    .details = "Give --ca the CA that issued the certificate. For an intermediate CA, that is the root. This rewrites "
               "DIR/crl.pem and cannot be undone. A node learns of it only when it loads that file.",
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
