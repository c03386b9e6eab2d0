#include "cli/pki.h"

#include <stdio.h>

#include "config/card.h"
#include "util/file.h"
#include "util/passphrase.h"

muckle_result muckle_pki_read(struct muckle_buffer *out, const char *what, const char *path, muckle_error *err)
{
    MUCKLE_TRY(muckle_file_read(out, what, strcmp(path, "-") == 0 ? "/dev/stdin" : path, MUCKLE_PKI_FILE_MAX, 0, err));
    return out->len > 0 ? MUCKLE_OK : muckle_fail(err, MUCKLE_ERR_MALFORMED, "%s %s is empty", what, path);
}

muckle_result muckle_pki_open_card(struct muckle_buffer *file, struct muckle_label *label, muckle_error *err)
{
    MUCKLE_DEFER(muckle_arena_free) struct muckle_arena arena = { 0 };
    struct muckle_cards cards = { 0 };

    if (!muckle_is_card(muckle_buffer_bytes(file)))
        return MUCKLE_OK;
    MUCKLE_TRY(muckle_cards_parse(&cards, &arena, muckle_buffer_bytes(file), err));
    if (cards.count > 1)
        return muckle_fail(err, MUCKLE_ERR_KEY_FILE, "the file holds more than one card; keep one");
    snprintf(label->text, sizeof label->text, "card of '%.64s', fingerprint %s", cards.items->name,
             cards.items->fingerprint.text);
    muckle_buffer_free(file);
    muckle_put_pem(file, MUCKLE_KIND_CERTIFICATE, cards.items->certificate);
    return muckle_explain(err, muckle_buffer_result(file));
}

void muckle_unlocker_free(struct muckle_unlocker *unlocker)
{
    muckle_buffer_free(&unlocker->passphrase);
}

muckle_result muckle_pki_read_unlocked(struct muckle_buffer *out, const char *what, const char *path,
                                       struct muckle_unlocker *unlocker, muckle_error *err)
{
    MUCKLE_OBJECTS objects = { 0 };
    struct muckle_buffer *passphrase = &unlocker->passphrase;

    MUCKLE_TRY(muckle_pki_read(out, what, path, err));
    if (unlocker->path == NULL && !unlocker->ask)
        return MUCKLE_OK;
    MUCKLE_TRY(
        muckle_about(path, muckle_objects_read(&objects, muckle_buffer_bytes(out), MUCKLE_ERR_KEY_FILE, err), err));
    if (!muckle_objects_locked(&objects))
        return MUCKLE_OK;
    if (passphrase->len == 0)
        MUCKLE_TRY(unlocker->path != NULL ? muckle_passphrase_read(passphrase, unlocker->path, err)
                                          : muckle_passphrase_ask(passphrase, "Passphrase: ", false, err));
    return muckle_about(path, muckle_file_unlock(out, muckle_buffer_bytes(passphrase), err), err);
}

static int run(const struct muckle_command_line *cmdline)
{
    static const struct muckle_command *const commands[] = {
        &muckle_pki_root_command,   &muckle_pki_intermediate_command, &muckle_pki_keygen_command,
        &muckle_pki_public_command, &muckle_pki_issue_command,        &muckle_pki_revoke_command,
        &muckle_pki_crl_command,    &muckle_pki_list_command,         &muckle_pki_verify_command,
        &muckle_pki_show_command,   &muckle_pki_unpack_command,
    };

    return muckle_dispatch(cmdline, commands, MUCKLE_COUNT(commands));
}

const struct muckle_command muckle_pki_command = {
    .name = "pki",
    .run = run,
    .summary = "make keys and CAs; issue, revoke, verify and show certificates",
    .details = "First make the CAs with 'root' and 'intermediate'. Then run 'keygen' on each node, and take its public "
               "file (.pub) to the intermediate CA. There, 'issue' makes the node's certificate chain.",
};
