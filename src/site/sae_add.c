#include "site/saes.h"

#include <stdio.h>

#include "config/load_key_service.h"
#include "config/removal.h"
#include "site/change.h"
#include "site/running.h"
#include "site/sae_server.h"
#include "util/path.h"

/* All changes to the settings go into one file, whose replacement decides. */
struct adding {
    const struct muckle_sae_order *order;
    struct muckle_settings *before, *after;
    const struct muckle_sae_settings *known; /* in `before`, or NULL */
    const struct muckle_ini_file *file;
    struct muckle_sae_files files;
    struct muckle_texts allow;
    struct muckle_buffer far_sections, text;
    bool keeps_credentials;
};

static void adding_free(struct adding *a)
{
    muckle_settings_free(&a->before);
    muckle_settings_free(&a->after);
    muckle_buffer_free(&a->far_sections);
    muckle_buffer_free(&a->text);
}

static void put_heading(struct muckle_buffer *out, const char *id)
{
    const char *quote = strpbrk(id, " '") != NULL ? "\"" : "", *const parts[] = { "\n[sae ", quote, id, quote, "]\n" };

    for (size_t i = 0; i < MUCKLE_COUNT(parts); i++)
        muckle_put(out, muckle_text(parts[i]));
}

static muckle_result check_case(const struct muckle_sae_settings *found, const char *id, muckle_error *err)
{
    if (found == NULL || strcmp(found->head.name, id) == 0)
        return MUCKLE_OK;
    return muckle_fail(err, MUCKLE_ERR_CONFIG,
                       "there is an SAE '%s' already; two IDs that differ only in letter case are refused",
                       found->head.name);
}

/* An ID may hold an @, but a peer's name cannot. */
static muckle_result plan_partner(struct adding *a, const char *word, muckle_error *err)
{
    const char *at = strrchr(word, '@');
    const struct muckle_peer_settings *peer;

    if (at == NULL)
        return muckle_fail(err, MUCKLE_ERR_USAGE, "--allow: say at which peer '%.120s' is, as in router-b@bob", word);
    const char *id = muckle_arena_text(&a->before->ini.arena, muckle_bytes_at(word, (size_t)(at - word)));
    if (id == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    MUCKLE_TRY(muckle_about("--allow", muckle_check_served_id(id, err), err));
    MUCKLE_TRY(muckle_settings_need_peer(a->before, at + 1, &peer, err));
    const struct muckle_sae_settings *far = muckle_settings_sae(a->before, id);
    MUCKLE_TRY(check_case(far, id, err));
    if (strcmp(id, a->order->id) == 0 || (far != NULL && far->peer != peer))
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "'%s' is at %s, so it cannot be at %s too; give each SAE its own ID",
                           id, far != NULL && far->peer != NULL ? far->peer_name : "this node", peer->head.name);
    if (a->known != NULL && muckle_sae_allows(a->known, id))
        return MUCKLE_OK;
    a->allow.items[a->allow.count++] = id;
    if (far != NULL)
        return MUCKLE_OK;
    put_heading(&a->far_sections, id);
    return muckle_put_setting(&a->far_sections, "peer", peer->head.name, err);
}

static muckle_result plan_partners(struct adding *a, muckle_error *err)
{
    struct muckle_texts given = a->order->allow, had = a->known != NULL ? a->known->allow : (struct muckle_texts){ 0 };

    a->allow.items = muckle_arena_alloc(&a->before->ini.arena, (had.count + given.count) * sizeof(char *));
    if (a->allow.items == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    for (size_t i = 0; i < had.count; i++)
        a->allow.items[a->allow.count++] = had.items[i];
    for (size_t i = 0; i < given.count; i++) {
        size_t first = 0;
        while (strcmp(given.items[first], given.items[i]) != 0)
            first++;
        if (first == i)
            MUCKLE_TRY(plan_partner(a, given.items[i], err));
    }
    return MUCKLE_OK;
}

static muckle_result check_known(const struct adding *a, muckle_error *err)
{
    const struct muckle_sae_settings *sae = a->known;
    const struct muckle_ini *ini = &a->before->ini;

    MUCKLE_TRY(check_case(sae, a->order->id, err));
    if (sae->peer != NULL)
        return muckle_ini_fail(ini, &sae->head, NULL, err, "'%s' is at %s; add it there", sae->head.name,
                               sae->peer_name);
    if ((a->order->psk && sae->psk_file == NULL) || (a->order->classical_tls && !sae->classical_tls))
        return muckle_ini_fail(ini, &sae->head, NULL, err,
                               "'%s' is here already, and this command can only add to its 'allow'; edit its section, "
                               "or run 'muckle sae remove' first",
                               sae->head.name);
    return MUCKLE_OK;
}

static muckle_result put_own_section(struct adding *a, muckle_error *err)
{
    const struct muckle_key_service_settings *service = a->before->key_service;
    char path[PATH_MAX];

    if (!a->order->psk && service != NULL && service->client_ca.count == 0)
        return muckle_ini_fail(&a->before->ini, &service->head, NULL, err,
                               "the key service takes no certificates; give --psk, or set 'client_ca'");
    put_heading(&a->text, a->order->id);
    for (size_t i = 0; i < a->allow.count; i++)
        MUCKLE_TRY(muckle_put_setting(&a->text, "allow", a->allow.items[i], err));
    if (a->order->classical_tls)
        MUCKLE_TRY(muckle_put_setting(&a->text, "classical_tls", "yes", err));
    if (!a->order->psk)
        return MUCKLE_OK;
    MUCKLE_TRY(
        muckle_path(path, err, "%s/%s/" MUCKLE_SAE_PSK, a->files.is_usual ? "sae" : a->files.folder, a->files.name));
    return muckle_put_setting(&a->text, "psk_file", path, err);
}

static muckle_result plan_text(struct adding *a, muckle_error *err)
{
    struct muckle_removal_edit edit = { a->known != NULL ? &a->known->head : NULL, MUCKLE_REMOVE_GRANTS, "allow",
                                        a->allow };
    struct muckle_removal edits = { .edits = &edit,
                                    .count = a->known != NULL && a->allow.count > a->known->allow.count };

    a->file = a->known != NULL ? muckle_ini_file_at(&a->before->ini, a->known->head.line) : a->before->ini.files;
    MUCKLE_TRY(muckle_removal_text(&a->text, &edits, a->file, MUCKLE_REMOVE_GRANTS, err));
    if (a->text.len > 0 && a->text.data[a->text.len - 1] != '\n')
        muckle_put(&a->text, muckle_text("\n"));
    if (a->before->key_service == NULL)
        MUCKLE_TRY(muckle_sae_server_put_section(&a->text, a->order, err));
    if (a->known == NULL)
        MUCKLE_TRY(put_own_section(a, err));
    muckle_put(&a->text, muckle_buffer_bytes(&a->far_sections));
    MUCKLE_TRY(muckle_explain(err, muckle_buffer_result(&a->far_sections)));
    return muckle_explain(err, muckle_buffer_result(&a->text));
}

static muckle_result assemble(struct adding *a, muckle_error *err)
{
    struct muckle_ini *ini = &a->before->ini;
    struct muckle_ini_file *files = muckle_arena_alloc(&ini->arena, ini->file_count * sizeof *files);

    if (files == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    memcpy(files, ini->files, ini->file_count * sizeof *files);
    files[a->file - ini->files].content = muckle_buffer_bytes(&a->text);
    return muckle_settings_assemble(&a->after, files, ini->file_count, &(struct muckle_card_source){ 0 }, err);
}

static muckle_result plan(struct adding *a, muckle_error *err)
{
    MUCKLE_TRY(muckle_sae_files_find(&a->files, a->before, a->order->id, err));
    if ((a->known = muckle_settings_sae(a->before, a->order->id)) != NULL)
        MUCKLE_TRY(check_known(a, err));
    MUCKLE_TRY(plan_partners(a, err));
    MUCKLE_TRY(plan_text(a, err));
    return assemble(a, err);
}

static muckle_result make_certificate(struct muckle_draft *draft, const struct adding *a, muckle_error *err)
{
    const struct muckle_sae_files *files = &a->files;
    MUCKLE_ISSUED made = { 0 };
    char path[PATH_MAX];

    if (strlen(a->order->id) > MUCKLE_ISSUED_NAME_MAX)
        return muckle_fail(err, MUCKLE_ERR_USAGE,
                           "a certificate's name has at most %d bytes; give a shorter ID, or --psk",
                           MUCKLE_ISSUED_NAME_MAX);
    MUCKLE_TRY(muckle_path(path, err, "%s/issued", files->folder));
    const char *const paths[] = { path, files->own, files->cert, files->key };
    for (size_t i = 0; i < MUCKLE_COUNT(paths); i++)
        MUCKLE_TRY(muckle_draft_expect(draft, paths[i], err));
    MUCKLE_TRY(muckle_sae_folder_client(files->folder, a->order->id, a->order->days, files->own, err));
    MUCKLE_TRY(muckle_issued_load(&made, files->cert, NULL, err));
    MUCKLE_TRY(muckle_path(path, err, "%s/issued/%s.pem", files->folder,
                           muckle_serial_label(X509_get0_serialNumber(made.cert)).text));
    return muckle_draft_adopt(draft, path, err);
}

/* What is there is kept: `sae client` or `sae psk` made it, or an add that was killed. */
static muckle_result make_credentials(struct muckle_draft *draft, struct adding *a, muckle_error *err)
{
    const struct muckle_sae_files *files = &a->files;

    a->keeps_credentials = muckle_path_exists(a->order->psk ? files->psk : files->key);
    if (!a->order->psk)
        return a->keeps_credentials || !files->has_ca_key ? MUCKLE_OK : make_certificate(draft, a, err);
    MUCKLE_TRY(muckle_draft_folder(draft, files->own, MUCKLE_OWN_ACCESS(0755), err));
    MUCKLE_TRY(muckle_draft_expect(draft, files->psk, err));
    if (!a->keeps_credentials)
        MUCKLE_TRY(muckle_sae_write_psk(files->psk, err));
    /* The daemon reads its CA's folder already, and that may be one that the operator keeps from other users. */
    if (!files->has_ca_key)
        MUCKLE_TRY(muckle_open_to_daemon(a->after, files->folder, err));
    MUCKLE_TRY(muckle_open_to_daemon(a->after, files->own, err));
    return muckle_open_to_daemon(a->after, files->psk, err);
}

/* Loads what the daemon will, and has it judge a new SAE's certificate. */
static muckle_result try_out(const struct adding *a, muckle_error *err)
{
    MUCKLE_DEFER(muckle_tls_release) struct muckle_tls *tls = NULL;
    MUCKLE_DEFER(muckle_proof_free) struct muckle_proof proof = { 0 };
    MUCKLE_ISSUED client = { 0 };
    char sae[MUCKLE_SAE_ID_MAX + 1];

    MUCKLE_TRY(muckle_load_key_service(&tls, a->after, err));
    if (a->known != NULL || a->order->psk || !muckle_path_exists(a->files.cert))
        return MUCKLE_OK;
    MUCKLE_TRY(muckle_issued_load(&client, a->files.cert, NULL, err));
    if ((proof.chain = sk_X509_new_null()) == NULL || !X509_add_cert(proof.chain, client.cert, X509_ADD_FLAG_UP_REF))
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    muckle_result result = muckle_tls_identify(tls, &proof, sae, err);
    if (result == MUCKLE_OK && strcmp(sae, a->order->id) != 0)
        result = muckle_fail(err, MUCKLE_ERR_CONFIG, "it is the certificate of '%s'", sae);
    return result == MUCKLE_OK ? result
                               : muckle_fail_in(err, result, "cannot use %s; move it and its key away", a->files.cert);
}

/* Settings that the daemon refuses, as for a port that is taken, would also stop its next start. */
static muckle_result commit(struct muckle_draft *draft, const struct adding *a, muckle_error *err)
{
    MUCKLE_BUFFER old = { 0 };
    json_t *answer = NULL;
    muckle_error later;

    muckle_put(&old, a->file->content);
    MUCKLE_TRY(muckle_rewrite(a->file->path, &a->text, err));
    muckle_result result = muckle_ask_if_running(&answer, a->order->config, "reload\n", err);
    draft->kept = result == MUCKLE_OK || muckle_rewrite(a->file->path, &old, &later) != MUCKLE_OK;
    if (result == MUCKLE_OK)
        printf("%s SAE %s in %s\n%s", a->known != NULL ? "updated" : "added", a->order->id, a->file->path,
               answer != NULL ? "the daemon has reloaded\n" : "");
    /* So that its status does not go on showing a failed reload. */
    if (!draft->kept && muckle_ask_if_running(&answer, a->order->config, "reload\n", &later) != MUCKLE_OK)
        answer = NULL;
    json_decref(answer);
    if (result == MUCKLE_OK)
        return MUCKLE_OK;
    return muckle_fail_in(err, result, "the daemon has not reloaded, %s",
                          draft->kept ? "and the change could not be undone" : "so nothing was changed");
}

muckle_result muckle_sae_add(const struct muckle_sae_order *order, muckle_error *err)
{
    MUCKLE_DEFER(adding_free) struct adding a = { .order = order };
    MUCKLE_DEFER(muckle_close) int lock = -1;
    MUCKLE_DRAFT draft = { 0 };

    MUCKLE_TRY(muckle_site_lock(&lock, order->config, err));
    MUCKLE_TRY(muckle_site_read(&a.before, order->config, err));
    MUCKLE_TRY(plan(&a, err));
    if (a.before->key_service == NULL) {
        MUCKLE_TRY(muckle_sae_server_make(&draft, a.after, a.files.folder, order, err));
        MUCKLE_TRY(muckle_sae_files_find(&a.files, a.after, order->id, err));
    }
    MUCKLE_TRY(muckle_sae_server_check(a.after, order, err));
    if (a.known == NULL)
        MUCKLE_TRY(make_credentials(&draft, &a, err));
    MUCKLE_TRY(try_out(&a, err));
    MUCKLE_TRY(commit(&draft, &a, err));
    if (a.keeps_credentials)
        printf("kept the credentials that were in %s\n", a.files.own);
    muckle_print_sae_sheet(a.after, muckle_find_sae(a.after, order->id), &a.files);
    return MUCKLE_OK;
}
