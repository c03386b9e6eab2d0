/* muckle sae: the key service's routers, and their TLS credentials. */
#include <stdio.h>
#include <stdlib.h>

#include "base/text.h"
#include "ca/sae_folder.h"
#include "cli/sae_site.h"
#include "config/settings.h"
#include "util/log.h"
#include "util/path.h"

#define FOLDER_OPERAND(target)                                             \
    {                                                                      \
        NULL, "DIR", "the CA's folder", .required = true, .text = (target) \
    }
#define DAYS_OPTION(target)                                                                                      \
    {                                                                                                            \
        "days", "N", "how long the certificate lasts (default 3653)", .number = (target), .min = 1, .max = 36500 \
    }

/* Paths in muckle.conf start at its own folder, which we do not know. */
static const char *full_path(char out[PATH_MAX], const char *path)
{
    return realpath(path, out) != NULL ? out : path;
}

static int run_server(const struct muckle_command_line *cmdline)
{
    struct muckle_issue_terms terms = { .role = MUCKLE_ISSUED_SERVER };
    struct muckle_words hosts = { 0 };
    const char *folder = NULL;
    const struct muckle_option options[] = {
        FOLDER_OPERAND(&folder),
        { "host", "HOST", "a name or address at which SAEs connect to this node; may be repeated", .required = true,
          .words = &hosts },
        { "rsa", NULL, "RSA keys in place of ECDSA P-256, for equipment that needs them", .flag = &terms.rsa },
        DAYS_OPTION(&terms.days),
    };
    char full[PATH_MAX];
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    if (muckle_check_hosts(cmdline, &hosts) != MUCKLE_EXIT_OK)
        return MUCKLE_EXIT_USAGE;
    terms.name = strlen(hosts.items[0]) <= MUCKLE_ISSUED_NAME_MAX ? hosts.items[0] : "Muckle key service";
    terms.hosts = hosts.items;
    terms.host_count = hosts.count;
    if (muckle_sae_folder_server(folder, &terms, &err) != MUCKLE_OK)
        return muckle_finish(err.code, &err);
    folder = full_path(full, folder);
    muckle_log("wrote the server's credentials. SAEs must trust %s/" MUCKLE_SAE_CA "; add this to muckle.conf:",
               folder);
    bool six = strchr(hosts.items[0], ':') != NULL;
    printf("[key_service]\nlisten = %s%s%s:8443\n", six ? "[" : "", hosts.items[0], six ? "]" : "");
    printf("certificate = %s/" MUCKLE_SAE_SERVER_CERT "\nkey = %s/" MUCKLE_SAE_SERVER_KEY "\n", folder, folder);
    printf("client_ca = %s/" MUCKLE_SAE_CA "\ncrl = %s/" MUCKLE_SAE_CRL "\n", folder, folder);
    return MUCKLE_EXIT_OK;
}

static int run_client(const struct muckle_command_line *cmdline)
{
    const char *folder = NULL, *id = NULL, *out = NULL;
    uint64_t days = 0;
    const struct muckle_option options[] = {
        FOLDER_OPERAND(&folder),
        { NULL, "ID", "the SAE's ID, which becomes the certificate's name", .required = true, .text = &id },
        { "out", "FOLDER", "where its files go (default DIR/ID)", .text = &out },
        DAYS_OPTION(&days),
    };
    char path[PATH_MAX];
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    if (muckle_check_served_id(id, &err) != MUCKLE_OK)
        return muckle_usage_error(cmdline, "%s", err.text);
    if (strlen(id) > MUCKLE_ISSUED_NAME_MAX)
        return muckle_usage_error(cmdline,
                                  "a certificate's name has at most %d bytes; give a shorter one, and set it as "
                                  "the SAE's certificate_name",
                                  MUCKLE_ISSUED_NAME_MAX);
    if (out == NULL && !muckle_is_name(muckle_text(id), MUCKLE_ISSUED_NAME_MAX))
        return muckle_usage_error(cmdline, "'%s' cannot be the name of a folder; give --out", id);
    muckle_result result =
        out != NULL ? muckle_path(path, &err, "%s", out) : muckle_path(path, &err, "%s/%s", folder, id);
    if (result == MUCKLE_OK && (result = muckle_sae_folder_client(folder, id, days, path, &err)) == MUCKLE_OK)
        muckle_log("wrote " MUCKLE_SAE_CERT " and " MUCKLE_SAE_KEY
                   " in %s; move them privately to the SAE, and add [sae %s] to muckle.conf if it is not there. An "
                   "older certificate of this SAE stays valid until you revoke it",
                   path, id);
    return muckle_finish(result, &err);
}

static int run_psk(const struct muckle_command_line *cmdline)
{
    const char *path = NULL;
    const struct muckle_option options[] = { { NULL, "FILE", "the new file", .required = true, .text = &path } };
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    if (strcmp(path, "-") == 0)
        return muckle_usage_error(cmdline, "the key goes to a file, not to standard output");
    muckle_result result = muckle_make_folder_for(path, &err);
    if (result == MUCKLE_OK && (result = muckle_sae_write_psk(path, &err)) == MUCKLE_OK)
        muckle_log("wrote %s; set the SAE's psk_file to it, and give the SAE its content as a hex key", path);
    return muckle_finish(result, &err);
}

static int run_revoke(const struct muckle_command_line *cmdline)
{
    const char *folder = NULL, *cert = NULL, *name = NULL;
    bool is_old = false;
    const struct muckle_option options[] = {
        FOLDER_OPERAND(&folder),
        { "name", "NAME", "revoke every certificate issued to this name so far", .text = &name },
        { NULL, "CERT", "revoke this certificate", .text = &cert },
    };
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    if ((cert != NULL) == (name != NULL))
        return muckle_usage_error(cmdline, "say what to revoke with just one of CERT and --name");
    if (muckle_sae_folder_revoke(folder, cert, name, &is_old, &err) != MUCKLE_OK)
        return muckle_finish(err.code, &err);
    muckle_log("%s/" MUCKLE_SAE_CRL " lists it now; a node whose 'crl' is this file loads it within seconds. If the "
               "SAE has a PSK too, the PSK still works",
               folder);
    if (is_old)
        muckle_log(
            "warning: this CA's certificate does not make nodes ask for its CRL, so a node with no 'crl' goes on "
            "accepting what is revoked. Set 'crl' under [key_service] to this file, and run 'muckle reload'");
    if (is_old && name != NULL)
        muckle_log("warning: release 1 kept no record of what it issued; if it wrote a certificate to another folder, "
                   "revoke that one too, by giving its file");
    return MUCKLE_EXIT_OK;
}

static int run(const struct muckle_command_line *cmdline)
{
    static const struct muckle_command server = {
        "server",
        run_server,
        "make a CA, and the key service's certificate",
        "It prints the section for muckle.conf. If DIR has a CA already, that CA issues the certificate. The node "
        "needs every file except ca.key.",
    };
    static const struct muckle_command client = {
        "client", run_client, "make or renew an SAE's certificate and key",
        "It overwrites nothing. To renew a certificate, first move the SAE's cert.pem and key.pem out of its folder. "
        "The old certificate stays valid until it expires, or until you revoke it."
    };
    static const struct muckle_command psk = { "psk", run_psk, "make a TLS pre-shared key for an SAE",
                                               "It has 256 random bits, in hex, and needs no CA." };
    static const struct muckle_command revoke = {
        "revoke", run_revoke, "revoke an SAE's certificate",
        "This rewrites DIR/crl.pem and cannot be undone. If the SAE has a PSK too, the PSK still works."
    };
    static const struct muckle_command *const commands[] = { &muckle_sae_add_command,
                                                             &muckle_sae_list_command,
                                                             &muckle_sae_remove_command,
                                                             &muckle_sae_purge_command,
                                                             &server,
                                                             &client,
                                                             &psk,
                                                             &revoke };

    return muckle_dispatch(cmdline, commands, MUCKLE_COUNT(commands));
}

const struct muckle_command muckle_sae_command = {
    .name = "sae",
    .run = run,
    .summary = "add, list and remove the routers of the key service",
    .details = "An SAE is a router or encryptor that gets its keys from this node. 'add' does all that a new one "
               "needs. 'server', 'client', 'psk' and 'revoke' do single steps, such as renewing a certificate, and "
               "overwrite no file except the CRL. The certificates are classical (ECDSA or RSA), so that routers "
               "accept them. They protect only the connection between a node and its SAEs.",
};
