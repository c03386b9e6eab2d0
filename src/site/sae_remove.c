#include "site/saes.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "config/removal.h"
#include "site/change.h"
#include "site/draft.h"
#include "site/running.h"
#include "util/log.h"
#include "util/path.h"

/* Or whoever has the old router would be let in when its ID is next used. */
static muckle_result revoke_certificates(const char *config, const char *id, muckle_error *err)
{
    MUCKLE_SETTINGS *s = NULL;
    const struct muckle_sae_settings *sae;
    struct muckle_sae_files files;
    bool is_old;

    MUCKLE_TRY(muckle_settings_read(&s, config, err));
    MUCKLE_TRY(muckle_need_sae(s, id, &sae, err));
    MUCKLE_TRY(muckle_sae_files_find(&files, s, id, err));
    if (sae->peer != NULL || s->key_service->client_ca.count == 0)
        return MUCKLE_OK;
    if (!files.has_ca_key) {
        muckle_log("warning: the CA's key is not here; if '%s' has a certificate, have its CA revoke that", id);
        return MUCKLE_OK;
    }
    if (!muckle_sae_folder_has_issued(files.folder, sae->certificate_name))
        return MUCKLE_OK;
    MUCKLE_TRY(muckle_sae_folder_revoke(files.folder, NULL, sae->certificate_name, &is_old, err));
    printf("revoked the certificates of %s in %s/" MUCKLE_SAE_CRL "\n", sae->certificate_name, files.folder);
    if (s->key_service->crl.count == 0)
        muckle_log("warning: the revocation has no effect until 'crl' under [key_service] names this file");
    return MUCKLE_OK;
}

static muckle_result edit_files(const struct muckle_removal *plan, muckle_error *err)
{
    const struct muckle_ini *ini = &plan->settings->ini;

    for (enum muckle_removal_step step = 0; step < MUCKLE_REMOVAL_STEPS; step++) {
        const struct muckle_ini_file *done = NULL;
        for (const struct muckle_removal_edit *edit = plan->edits; edit < plan->edits + plan->count; edit++) {
            MUCKLE_BUFFER text = { 0 };
            if (edit->step != step || muckle_ini_file_at(ini, edit->head->line) == done)
                continue;
            done = muckle_ini_file_at(ini, edit->head->line);
            MUCKLE_TRY(muckle_removal_text(&text, plan, done, step, err));
            MUCKLE_TRY(muckle_rewrite(done->path, &text, err));
        }
    }
    for (const struct muckle_removal_edit *edit = plan->edits; edit < plan->edits + plan->count; edit++)
        printf(edit->setting == NULL ? "removed SAE %s from this node's settings\n"
                                     : "SAE %s keeps the rest of its 'allow'\n",
               edit->head->name);
    return MUCKLE_OK;
}

static bool another_has_psk(const struct muckle_settings *s, const struct muckle_sae_settings *sae, const char *path)
{
    char real[PATH_MAX], other[PATH_MAX];

    for (size_t i = 0; i < s->sae_count; i++)
        if (&s->saes[i] != sae && s->saes[i].psk_file != NULL && realpath(s->saes[i].psk_file, other) != NULL &&
            realpath(path, real) != NULL && strcmp(real, other) == 0)
            return true;
    return false;
}

/* Only those that are where `sae add` puts them. */
static muckle_result delete_credentials(const struct muckle_settings *s, const struct muckle_sae_settings *sae,
                                        muckle_error *err)
{
    struct muckle_sae_files files;

    MUCKLE_TRY(muckle_sae_files_find(&files, s, sae->head.name, err));
    if (!muckle_path_exists(files.own))
        return MUCKLE_OK;
    if (!another_has_psk(s, sae, files.psk))
        MUCKLE_TRY(muckle_file_remove(files.psk, err));
    MUCKLE_TRY(muckle_file_remove(files.key, err));
    /* A certificate that could not be revoked here is needed for that elsewhere. */
    if (files.has_ca_key)
        MUCKLE_TRY(muckle_file_remove(files.cert, err));
    rmdir(files.own);
    return MUCKLE_OK;
}

muckle_result muckle_sae_remove(const char *config, const char *id, muckle_error *err)
{
    MUCKLE_DEFER(muckle_close) int lock = -1;
    MUCKLE_SETTINGS *s = NULL;
    const struct muckle_sae_settings *sae;
    struct muckle_removal plan;
    muckle_error deleting = { 0 };
    bool runs;

    /* Before our lock, since the CA takes one of its own on a folder that may be the same. */
    MUCKLE_TRY(revoke_certificates(config, id, err));
    MUCKLE_TRY(muckle_site_lock(&lock, config, err));
    MUCKLE_TRY(muckle_site_read(&s, config, err));
    MUCKLE_TRY(muckle_need_sae(s, id, &sae, err));
    MUCKLE_TRY(muckle_removal_plan_sae(&plan, s, sae, err));
    MUCKLE_TRY(edit_files(&plan, err));
    if (sae->peer == NULL)
        deleting.code = delete_credentials(s, sae, &deleting);
    muckle_result result = muckle_reload_if_running(config, &runs, err);
    if (result != MUCKLE_OK)
        return muckle_fail_in(err, result, "the running daemon may STILL SERVE '%s'", id);
    *err = deleting;
    return deleting.code;
}
