#include <stdio.h>
#include <time.h>

#include "cli/pki.h"
#include "pki/names.h"
#include "pki/trust.h"
#include "util/log.h"

struct request {
    struct muckle_words roots, crls;
    const char *name, *key, *path;
};

static muckle_result add_files(struct muckle_trust *trust, const struct muckle_words *paths, bool crls,
                               muckle_error *err)
{
    for (size_t i = 0; i < paths->count; i++) {
        MUCKLE_BUFFER file = { 0 };
        if (crls && strcmp(paths->items[i], "none") == 0) {
            muckle_trust_allow_missing_crls(trust);
            continue;
        }
        MUCKLE_TRY(muckle_pki_read(&file, crls ? "CRL" : "root", paths->items[i], err));
        muckle_result result =
            (crls ? muckle_trust_add_crls : muckle_trust_add_roots)(trust, muckle_buffer_bytes(&file), err);
        MUCKLE_TRY(muckle_about(paths->items[i], result, err));
    }
    return MUCKLE_OK;
}

static muckle_result check_key(const char *path, struct muckle_unlocker *unlocker, struct muckle_bytes chain,
                               muckle_error *err)
{
    MUCKLE_BUFFER file = { 0 };
    MUCKLE_IDENTITY *own = NULL;

    MUCKLE_TRY(muckle_pki_read_unlocked(&file, "private key", path, unlocker, err));
    return muckle_about(path, muckle_identity_load(&own, NULL, chain, muckle_buffer_bytes(&file), err), err);
}

static muckle_result print_verdict(const struct muckle_identity *peer, const struct muckle_trust *trust,
                                   muckle_error *err)
{
    MUCKLE_X509 leaf = { 0 };
    MUCKLE_BUFFER names = { 0 };
    const char *classical = muckle_keys_public(&peer->keys, MUCKLE_CLASSICAL).type.name;

    MUCKLE_TRY(muckle_x509_read(&leaf, muckle_cert_der(peer->chain.certs[0]), err));
    MUCKLE_TRY(muckle_names_read(&names, NULL, &leaf, err));
    printf("valid for '%s' until %s: %s%s%s%s\n", muckle_names_label(&names).text,
           muckle_date_label(peer->not_after).text, muckle_keys_public(&peer->keys, MUCKLE_POST_QUANTUM).type.name,
           classical != NULL ? " and " : "", classical != NULL ? classical : "",
           muckle_trust_has_crl_for(trust, &leaf) ? "" : "; no CRL of its CA was given");
    return MUCKLE_OK;
}

static bool names_a_crl(const struct muckle_chain *chain)
{
    MUCKLE_PARSED parsed = { 0 };
    bool names = MUCKLE_WITH_OPENSSL(NULL, muckle_parsed_read(&parsed, chain, NULL)) != MUCKLE_OK;

    for (size_t i = 0; !names && i < parsed.count; i++)
        names = X509_get_ext_by_NID(parsed.certs[i].x509, NID_crl_distribution_points, -1) >= 0;
    return names;
}

/* This command lets nobody in, and is often run to look at a new chain. So the CRLs of our own CAs may be left out. */
static muckle_result judge(struct muckle_identity **peer, struct muckle_trust *trust, const struct muckle_chain *chain,
                           const char *name, muckle_error *err)
{
    muckle_result result = muckle_trust_verify(trust, chain, name, time(NULL), peer, err);

    if (result != MUCKLE_ERR_UNTRUSTED || names_a_crl(chain))
        return result;
    muckle_error strict = *err;
    muckle_trust_allow_missing_crls(trust);
    MUCKLE_TRY(muckle_trust_verify(trust, chain, name, time(NULL), peer, err));
    muckle_log("warning: a node with just these files would refuse the chain: %s", strict.text);
    return MUCKLE_OK;
}

static muckle_result verify(const struct request *r, struct muckle_unlocker *unlocker, muckle_error *err)
{
    MUCKLE_TRUST *trust = NULL;
    MUCKLE_BUFFER file = { 0 };
    MUCKLE_CHAIN chain = { 0 };
    MUCKLE_IDENTITY *peer = NULL;

    MUCKLE_TRY(muckle_explain(err, muckle_trust_new(&trust)));
    MUCKLE_TRY(add_files(trust, &r->roots, false, err));
    MUCKLE_TRY(add_files(trust, &r->crls, true, err));
    MUCKLE_TRY(muckle_pki_read_unlocked(&file, "chain", r->path, unlocker, err));
    MUCKLE_TRY(muckle_about(r->path, muckle_chain_load(&chain, muckle_buffer_bytes(&file), err), err));
    MUCKLE_TRY(muckle_about(r->path, judge(&peer, trust, &chain, r->name, err), err));
    if (r->key != NULL)
        MUCKLE_TRY(check_key(r->key, unlocker, muckle_buffer_bytes(&file), err));
    return MUCKLE_WITH_OPENSSL(err, print_verdict(peer, trust, err));
}

static int run(const struct muckle_command_line *cmdline)
{
    struct request r = { 0 };
    MUCKLE_UNLOCKER unlocker = { 0 };
    const struct muckle_option options[] = {
        { "trust", "ROOT", "a file of roots; may be repeated", .required = true, .words = &r.roots },
        { "crl", "FILE", "a file of CRLs, or 'none' to accept a chain whose CRLs are missing; may be repeated",
          .words = &r.crls },
        { "name", "NAME", "the name that the node's certificate must have", .text = &r.name },
        { "key", "FILE", "a file of private keys that must match the node's certificate", .text = &r.key },
        MUCKLE_UNLOCK_OPTION(&unlocker),
        { NULL, "CHAIN", "the certificates of the node and its intermediate CA, in any order", .required = true,
          .text = &r.path },
    };
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    return muckle_finish(verify(&r, &unlocker, &err), &err);
}

const struct muckle_command muckle_pki_verify_command = {
    .name = "verify",
    .run = run,
    .summary = "check a chain as a peer would",
    .details = "This checks the path, both signatures of every certificate, the dates, the key usage, and the name and "
               "CRLs that are given. It warns if a node would need another CRL. A failure says what is wrong with "
               "which certificate.",
};
