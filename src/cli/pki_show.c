#include <stdio.h>
#include <sys/stat.h>
#include <time.h>

#include "base/text.h"
#include "ca/folder.h"
#include "cli/pki.h"
#include "pki/algorithm.h"
#include "pki/names.h"
#include "util/path.h"

static void field(const char *name, const char *value)
{
    printf("  %-10s %s\n", name, value);
}

static void show_dates(struct muckle_dates dates)
{
    int64_t now = time(NULL);

    printf("  %-10s %s%s\n", "from", muckle_date_label(dates.not_before).text,
           now < dates.not_before ? " (not yet valid)" : "");
    if (dates.not_after != INT64_MAX)
        printf("  %-10s %s%s\n", "until", muckle_date_label(dates.not_after).text,
               now > dates.not_after ? " (expired)" : "");
}

static void show_signatures(const struct muckle_tbs *tbs)
{
    field("signature", muckle_signature_label(tbs->algorithm).text);
    if (tbs->alt_signature.data != NULL)
        field("signature", muckle_signature_label(tbs->alt_algorithm).text);
}

/* `alt` may be absent. */
static void show_spki(struct muckle_bytes spki, struct muckle_bytes alt)
{
    struct muckle_public pair[MUCKLE_HALVES] = { 0 };
    bool read = muckle_public_read(&pair[MUCKLE_CLASSICAL], spki) == MUCKLE_OK &&
                (alt.data == NULL || muckle_public_read(&pair[MUCKLE_POST_QUANTUM], alt) == MUCKLE_OK);

    field("key", read ? muckle_pair_label(pair).text : "malformed");
}

static muckle_result show_certificate(struct muckle_bytes der, muckle_error *err)
{
    MUCKLE_X509 cert = { 0 };
    MUCKLE_BUFFER names = { 0 };

    MUCKLE_TRY(muckle_x509_read(&cert, der, err));
    MUCKLE_TRY(muckle_names_read(&names, NULL, &cert, err));
    puts(muckle_x509_label(&cert).text);
    if (!muckle_x509_is_ca(&cert))
        field("names", muckle_names_label(&names).text);
    field("issuer", muckle_name_label(X509_get_issuer_name(cert.x509)).text);
    field("serial", muckle_serial_label(X509_get0_serialNumber(cert.x509)).text);
    show_dates(cert.dates);
    show_spki(cert.tbs.spki, cert.tbs.alt_key);
    show_signatures(&cert.tbs);
    printf("  %-10s %zu bytes\n", "size", der.len);
    return MUCKLE_OK;
}

static muckle_result show_crl(struct muckle_bytes der, muckle_error *err)
{
    MUCKLE_CRL crl = { 0 };

    MUCKLE_TRY(muckle_crl_read(&crl, der, err));
    MUCKLE_OWNED(ASN1_INTEGER) *number = X509_CRL_get_ext_d2i(crl.x509, NID_crl_number, NULL, NULL);
    const STACK_OF(X509_REVOKED) *entries = X509_CRL_get_REVOKED(crl.x509);
    puts(muckle_crl_label(&crl).text);
    if (number != NULL)
        printf("  %-10s %ld\n", "number", ASN1_INTEGER_get(number));
    show_dates(crl.dates);
    show_signatures(&crl.tbs);
    if (sk_X509_REVOKED_num(entries) <= 0)
        field("revoked", "nothing");
    for (int i = 0; i < sk_X509_REVOKED_num(entries); i++)
        field("revoked", muckle_revocation_label(sk_X509_REVOKED_value(entries, i)).text);
    return MUCKLE_OK;
}

/* Only ever the fingerprint of its public key. */
static muckle_result show_private_key(struct muckle_bytes der, muckle_error *err)
{
    MUCKLE_KEYS keys = { 0 };
    struct muckle_key_type type;

    MUCKLE_TRY(muckle_private_read(&keys, &type, der, err));
    puts("private key");
    field("key", type.name != NULL ? muckle_keys_label(&keys).text : muckle_algorithm_label(type.id).text);
    return MUCKLE_OK;
}

static muckle_result show_request(struct muckle_bytes der, muckle_error *err)
{
    MUCKLE_KEYS keys = { 0 };

    MUCKLE_TRY(muckle_public_file_read(&keys, der, err));
    puts("certificate request");
    field("key", muckle_keys_label(&keys).text);
    return MUCKLE_OK;
}

static void show_unsupported(struct muckle_bytes name)
{
    char text[4 * MUCKLE_PEM_LABEL_MAX];

    muckle_escape(text, sizeof text, name);
    printf("not supported: %s\n", text);
}

static muckle_result show_object(enum muckle_kind kind, struct muckle_bytes der, muckle_error *err)
{
    switch (kind) {
    case MUCKLE_KIND_CERTIFICATE:
        return show_certificate(der, err);
    case MUCKLE_KIND_CRL:
        return show_crl(der, err);
    case MUCKLE_KIND_PRIVATE_KEY:
        return show_private_key(der, err);
    case MUCKLE_KIND_REQUEST:
        return show_request(der, err);
    case MUCKLE_KIND_PUBLIC_KEY:
        puts("public key");
        show_spki(der, MUCKLE_NO_BYTES);
        return MUCKLE_OK;
    case MUCKLE_KIND_OTHER:
        show_unsupported(der);
        return MUCKLE_OK;
    default:
        printf("%s, under a passphrase\n", kind == MUCKLE_KIND_PKCS12 ? "PKCS#12" : "private key");
        return MUCKLE_OK;
    }
}

/* The keys of one node have one fingerprint. False if the objects of this kind are anything else. */
static bool show_set(const struct muckle_objects *objects, enum muckle_kind kind, struct muckle_bytes file)
{
    MUCKLE_KEYS keys = { 0 };
    bool secret = kind == MUCKLE_KIND_PRIVATE_KEY;

    if ((!secret && kind != MUCKLE_KIND_PUBLIC_KEY) || objects->count[kind] != MUCKLE_HALVES ||
        (secret ? muckle_key_file_read(&keys, file, NULL, NULL) : muckle_public_file_read(&keys, file, NULL)) !=
            MUCKLE_OK)
        return false;
    puts(secret ? "private key" : "public key");
    field("key", muckle_keys_label(&keys).text);
    return true;
}

static muckle_result show_content(struct muckle_bytes file, muckle_error *err)
{
    MUCKLE_OBJECTS objects = { 0 };
    struct muckle_bytes der;
    size_t readable = 0;

    MUCKLE_TRY(muckle_objects_read(&objects, file, MUCKLE_ERR_MALFORMED, err));
    for (enum muckle_kind kind = 0; kind < MUCKLE_KIND_OTHER; kind++)
        readable += objects.count[kind];
    if (objects.count[MUCKLE_KIND_OTHER] > 0 && readable == 0)
        return muckle_objects_lack(&objects, MUCKLE_KIND_CERTIFICATE, err);
    if (readable == 0)
        return muckle_fail(err, MUCKLE_ERR_MALFORMED,
                           "the file holds no certificate, CRL, key or request, as PEM or DER");
    for (enum muckle_kind kind = 0; kind <= MUCKLE_KIND_OTHER; kind++) {
        if (show_set(&objects, kind, file))
            continue;
        for (size_t at = 0; muckle_objects_next(&objects, kind, &at, &der);)
            MUCKLE_TRY(show_object(kind, der, err));
    }
    return MUCKLE_OK;
}

static muckle_result show_file(const char *path, struct muckle_unlocker *unlocker, muckle_error *err)
{
    MUCKLE_BUFFER file = { 0 };
    struct muckle_label card = { "" };

    MUCKLE_TRY(muckle_pki_read_unlocked(&file, "file", path, unlocker, err));
    MUCKLE_TRY(muckle_about(path, muckle_pki_open_card(&file, &card, err), err));
    if (card.text[0] != '\0') {
        puts(card.text);
        return MUCKLE_OK;
    }
    return muckle_about(path, MUCKLE_WITH_OPENSSL(err, show_content(muckle_buffer_bytes(&file), err)), err);
}

static muckle_result show(const char *path, struct muckle_unlocker *unlocker, muckle_error *err)
{
    static const char *const files[] = { "cert.pem", "crl.pem", "key.pem" };
    MUCKLE_CA_FOLDER folder = { 0 };
    struct stat info;

    if (stat(path, &info) != 0 || !S_ISDIR(info.st_mode))
        return show_file(path, unlocker, err);
    MUCKLE_TRY(muckle_ca_folder_open(&folder, path, err));
    for (size_t i = 0; i < MUCKLE_COUNT(files); i++) {
        char file[PATH_MAX];
        MUCKLE_TRY(muckle_path(file, err, "%s/%s", path, files[i]));
        MUCKLE_TRY(show_file(file, unlocker, err));
    }
    return MUCKLE_OK;
}

static void show_heading(const char *path, bool first)
{
    char text[PATH_MAX];

    muckle_escape(text, sizeof text, muckle_text(path));
    printf("%s%s:\n", first ? "" : "\n", text);
}

static int run(const struct muckle_command_line *cmdline)
{
    struct muckle_words paths = { 0 };
    MUCKLE_UNLOCKER unlocker = { 0 };
    const struct muckle_option options[] = {
        MUCKLE_UNLOCK_OPTION(&unlocker),
        { NULL, "FILE", "certificates, CRLs, keys, a public file, or the folder of a CA", .required = true,
          .words = &paths },
    };
    muckle_result result = MUCKLE_OK;
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    for (size_t i = 0; result == MUCKLE_OK && i < paths.count; i++) {
        /* A public file holds no name, so only this tells whose fingerprint follows. */
        if (paths.count > 1)
            show_heading(paths.items[i], i == 0);
        result = show(paths.items[i], &unlocker, &err);
    }
    return muckle_finish(result, &err);
}

const struct muckle_command muckle_pki_show_command = {
    .name = "show",
    .run = run,
    .summary = "describe certificates, CRLs and keys",
    .details = "This verifies nothing, and prints no secret. A node's keys are shown by one fingerprint, "
               "which is the same in the key file, the public file and the certificate.",
};
