/* muckle pki root, intermediate and issue. */
#include <stdio.h>
#include <sys/stat.h>
#include <time.h>

#include "base/text.h"
#include "ca/folder.h"
#include "cli/pki.h"
#include "pki/names.h"
#include "util/file.h"
#include "util/log.h"
#include "util/passphrase.h"
#include "util/path.h"

#define ROOT_DAYS 7300
#define INTERMEDIATE_DAYS 3650
#define NODE_DAYS 730

struct request {
    const char *path, *issuer, *issuer_passphrase_file, *passphrase_file, *out;
    struct muckle_subject subject;
    uint64_t days;
    bool ask;
};

/* No certificate outlasts its issuer. */
static muckle_result open_issuer(struct muckle_ca_folder *issuer, struct request *r, const char *passphrase_option,
                                 muckle_error *err)
{
    MUCKLE_TRY(muckle_ca_folder_open(issuer, r->issuer, err));
    MUCKLE_TRY(muckle_x509_check_dates(&issuer->cert, time(NULL), err));
    if (r->subject.dates.not_after > issuer->cert.dates.not_after) {
        r->subject.dates.not_after = issuer->cert.dates.not_after;
        muckle_log("the certificate will expire with its CA's certificate, before the %llu days are over",
                   (unsigned long long)r->days);
    }
    return muckle_ca_folder_unlock(issuer, r->issuer_passphrase_file, passphrase_option, err);
}

static muckle_result make_ca(struct request r, muckle_error *err)
{
    MUCKLE_CA_FOLDER issuer = { 0 };
    MUCKLE_CREDENTIALS ca = { 0 };
    MUCKLE_BUFFER passphrase = { 0 };
    uint8_t random[3];
    char tag[2 * sizeof random + 1], name[MUCKLE_CA_NAME_MAX];

    /* CRLs go by their issuer's name, so two CAs should not share one. */
    MUCKLE_TRY(muckle_explain(err, muckle_random(random, sizeof random)));
    muckle_hex(tag, MUCKLE_ARRAY(random));
    snprintf(name, sizeof name, "Muckle %s %s", r.issuer == NULL ? "Root" : "CA", tag);
    if (r.subject.name == NULL)
        r.subject.name = name;
    r.subject.dates = muckle_days_from_now(r.days);

    MUCKLE_TRY(muckle_ca_folder_check_new(r.path, err));
    if (r.issuer != NULL)
        MUCKLE_TRY(open_issuer(&issuer, &r, "--ca-passphrase-file", err));
    MUCKLE_TRY(muckle_make_revoking_ca(&ca, r.issuer == NULL ? NULL : &issuer.ca, &r.subject, MUCKLE_CRL_NEEDED, err));
    if (r.passphrase_file != NULL)
        MUCKLE_TRY(muckle_passphrase_read(&passphrase, r.passphrase_file, err));
    else if (r.ask)
        MUCKLE_TRY(muckle_passphrase_ask(&passphrase, "Passphrase for the new CA: ", true, err));
    MUCKLE_TRY(muckle_make_folder(r.path, err));
    if (r.issuer != NULL)
        MUCKLE_TRY(muckle_ca_folder_record(r.issuer, muckle_buffer_bytes(&ca.cert), err));
    MUCKLE_TRY(muckle_ca_folder_create(r.path, &ca, muckle_buffer_bytes(&passphrase), err));
    muckle_log("made the CA '%s' in %s, valid until %s", r.subject.name, r.path,
               muckle_date_label(r.subject.dates.not_after).text);
    if (r.issuer == NULL)
        muckle_log("on each node, put a copy of %s/cert.pem in 'trust' and of %s/crl.pem in 'crl'; keep the folder "
                   "itself offline",
                   r.path, r.path);
    else
        muckle_log("on each node, put a copy of %s/crl.pem in 'crl', together with the root's CRL", r.path);
    return MUCKLE_OK;
}

static int run_ca(const struct muckle_command_line *cmdline, bool root)
{
    struct request r = { .days = root ? ROOT_DAYS : INTERMEDIATE_DAYS };
    const struct muckle_option options[] = {
        { NULL, "DIR", "the new folder", .required = true, .text = &r.path },
        { "name", "NAME", "the CA's name (default: a new, random one)", .text = &r.subject.name },
        { "algorithm", "NAME", "ML-DSA-87 (default), ML-DSA-65 or ML-DSA-44; add +P-384 for ECDSA in place of Ed25519",
          .text = &r.subject.algorithm },
        { "plain", NULL, "sign with ML-DSA alone, without Ed25519", .flag = &r.subject.plain },
        MUCKLE_DAYS_OPTION(root ? "how long it is valid (default 7300)" : "how long it is valid (default 3650)",
                           &r.days),
        { "ask-passphrase", NULL, "encrypt the new key with a passphrase typed on the terminal", .flag = &r.ask },
        { "passphrase-file", "FILE", "encrypt it with the passphrase in this file or pipe",
          .text = &r.passphrase_file },
        /* The last two are an intermediate's. */
        { "ca", "DIR", "the folder of the root", .required = true, .text = &r.issuer },
        { "ca-passphrase-file", "FILE", "read the root's passphrase from this file or pipe",
          .text = &r.issuer_passphrase_file },
    };
    muckle_error err;
    int status = 0;

    if (!muckle_parse_options(cmdline, options, MUCKLE_COUNT(options) - (root ? 2 : 0), &status))
        return status;
    if (r.ask && r.passphrase_file != NULL)
        return muckle_usage_error(cmdline, "give --ask-passphrase or --passphrase-file, not both");
    return muckle_finish_command(cmdline, make_ca(r, &err), &err);
}

static int run_root(const struct muckle_command_line *cmdline)
{
    return run_ca(cmdline, true);
}

static int run_intermediate(const struct muckle_command_line *cmdline)
{
    return run_ca(cmdline, false);
}

/* A renewal replaces the node's chain. A slip must not replace a key, a CA's certificate or another node's. */
static muckle_result check_replaceable(const char *path, const char *name, muckle_error *err)
{
    MUCKLE_BUFFER file = { 0 }, names = { 0 };
    MUCKLE_OBJECTS objects = { 0 };
    MUCKLE_X509 first = { 0 };
    size_t others = 0;
    struct stat info;

    if (!muckle_path_exists(path))
        return MUCKLE_OK;
    if (lstat(path, &info) == 0 && S_ISREG(info.st_mode)) {
        MUCKLE_TRY(muckle_file_read(&file, "file", path, MUCKLE_PKI_FILE_MAX, 0, err));
        bool read = muckle_objects_read(&objects, muckle_buffer_bytes(&file), MUCKLE_ERR_IO, NULL) == MUCKLE_OK;
        for (enum muckle_kind kind = 0; kind <= MUCKLE_KIND_OTHER; kind++)
            others += kind == MUCKLE_KIND_CERTIFICATE ? 0 : objects.count[kind];
        if (read && others == 0 &&
            muckle_x509_read(&first, muckle_objects_first(&objects, MUCKLE_KIND_CERTIFICATE), NULL) == MUCKLE_OK &&
            !muckle_x509_is_ca(&first) && muckle_names_read(&names, NULL, &first, NULL) == MUCKLE_OK &&
            muckle_names_check(&names, name, NULL) == MUCKLE_OK)
            return MUCKLE_OK;
    }
    return muckle_fail(
        err, MUCKLE_ERR_IO,
        "%s already exists and holds something other than a certificate of '%.80s', so it is kept; choose another name",
        path, name);
}

static muckle_result issue(struct request *r, muckle_error *err)
{
    MUCKLE_CA_FOLDER issuer = { 0 };
    MUCKLE_BUFFER public_file = { 0 }, chain = { 0 };
    MUCKLE_KEYS keys = { 0 };
    struct muckle_label card = { "" };
    bool to_file = r->out != NULL && strcmp(r->out, "-") != 0;

    r->subject.dates = muckle_days_from_now(r->days);
    MUCKLE_TRY(muckle_pki_read(&public_file, "public file", r->path, err));
    MUCKLE_TRY(muckle_about(r->path, muckle_pki_open_card(&public_file, &card, err), err));
    MUCKLE_TRY(muckle_about(
        r->path, MUCKLE_WITH_OPENSSL(err, muckle_public_file_read(&keys, muckle_buffer_bytes(&public_file), err)),
        err));
    if (to_file)
        MUCKLE_TRY(check_replaceable(r->out, r->subject.name, err));
    MUCKLE_TRY(open_issuer(&issuer, r, "--passphrase-file", err));
    MUCKLE_TRY(muckle_issue(&chain, &issuer.ca, &r->subject, muckle_buffer_bytes(&public_file), err));
    if (to_file)
        MUCKLE_TRY(muckle_make_folder_for(r->out, err));
    /* First the record: no certificate leaves that could not be revoked by name. */
    MUCKLE_TRY(muckle_ca_folder_record(r->issuer, muckle_buffer_bytes(&chain), err));
    if (to_file)
        MUCKLE_TRY(
            muckle_file_write(r->out, muckle_buffer_bytes(&chain), MUCKLE_WRITE_REPLACE | MUCKLE_WRITE_PUBLIC, err));
    else
        fwrite(chain.data, 1, chain.len, stdout);
    muckle_log("issued a %s certificate for '%s' with the %s%s, valid until %s",
               muckle_keys_public(&keys, MUCKLE_CLASSICAL).type.name != NULL ? "hybrid" : "plain", r->subject.name,
               card.text[0] != '\0' ? "keys in the " : "key ",
               card.text[0] != '\0' ? card.text : muckle_keys_label(&keys).text,
               muckle_date_label(r->subject.dates.not_after).text);
    return MUCKLE_OK;
}

static int run_issue(const struct muckle_command_line *cmdline)
{
    struct request r = { .days = NODE_DAYS };
    const struct muckle_option options[] = {
        MUCKLE_CA_OPTION(&r.issuer),
        { "name", "NAME", "the node's name", .required = true, .text = &r.subject.name },
        MUCKLE_DAYS_OPTION("how long it is valid (default 730)", &r.days),
        { "out", "FILE", "write the chain here, and not to standard output", .letter = 'o', .text = &r.out },
        MUCKLE_PASSPHRASE_OPTION(&r.issuer_passphrase_file),
        { NULL, "PUBLIC", "the node's public file, card, request (PKCS#10) or earlier chain", .required = true,
          .text = &r.path },
    };
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    return muckle_finish_command(cmdline, issue(&r, &err), &err);
}

const struct muckle_command muckle_pki_root_command = {
    .name = "root",
    .run = run_root,
    .summary = "make a root CA",
    .details = "DIR/cert.pem is what nodes trust, and they need DIR/crl.pem with it. The root signs with Ed25519 and "
               "ML-DSA together.",
};

const struct muckle_command muckle_pki_intermediate_command = {
    .name = "intermediate",
    .run = run_intermediate,
    .summary = "make a CA below a root, to issue to nodes",
    .details = "Nodes need both DIR/crl.pem and the root's CRL. The root is needed again only to revoke this CA.",
};

const struct muckle_command muckle_pki_issue_command = {
    .name = "issue",
    .run = run_issue,
    .summary = "issue a node's chain from its public file",
    .details = "The chain holds the certificates of the node and of the intermediate CA. A public file does not prove "
               "who made it, because a KEM key cannot sign. So first compare its fingerprint with the node's operator: "
               "'muckle pki show' prints it. To renew a certificate, issue it again.",
};
