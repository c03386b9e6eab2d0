/* A lab's defaults, and the choices that do not go together. */
#include "lab/lab.h"

#include "base/text.h"
#include "config/settings.h"
#include "pki/issue.h"

const char *const muckle_lab_modes[] = { "kem", "signature", "psk", NULL };
const char *const muckle_lab_certs[] = { "remembered", "full", "intermediate", "known", NULL };

static muckle_result choose_kem(const char **name, bool classical, const char *role, muckle_error *err)
{
    const struct muckle_kem *kem = muckle_kem_by_name(muckle_text(*name));
    char names[400] = "";

    if (kem != NULL && kem->classical == classical) {
        *name = kem->name;
        return MUCKLE_OK;
    }
    for (size_t i = 0; (kem = muckle_kem_at(i)) != NULL; i++)
        if (kem->classical == classical)
            muckle_list_add(names, sizeof names, kem->name);
    return muckle_fail(err, MUCKLE_ERR_USAGE, "'%.80s' cannot be %s; choose one of: %s%s", *name, role, names,
                       classical ? ", none" : "");
}

static muckle_result choose_signature(const char **name, muckle_error *err)
{
    const struct muckle_sig *sig = muckle_sig_by_name(muckle_text(*name));
    char names[400] = "";

    if (sig != NULL && !sig->classical) {
        *name = sig->name;
        return MUCKLE_OK;
    }
    for (size_t i = 0; (sig = muckle_sig_at(i)) != NULL; i++)
        if (!sig->classical)
            muckle_list_add(names, sizeof names, sig->name);
    return muckle_fail(err, MUCKLE_ERR_USAGE, "'%.80s' cannot be a long-term key in mode signature; choose one of: %s",
                       *name, names);
}

static muckle_result choose_long_term(const struct muckle_lab *lab, const char **name, muckle_error *err)
{
    bool signs = lab->mode == MUCKLE_LAB_SIGNATURE;

    if (*name == NULL)
        *name = signs ? "ML-DSA-87" : lab->kem;
    return signs ? choose_signature(name, err) : choose_kem(name, false, "a long-term KEM", err);
}

muckle_result muckle_lab_complete(struct muckle_lab *lab, muckle_error *err)
{
    lab->port = lab->port != 0 ? lab->port : MUCKLE_LAB_PORT;
    lab->rekey = lab->rekey != 0 ? lab->rekey : MUCKLE_REKEY_DEFAULT;
    lab->nodes = lab->nodes != 0 ? lab->nodes : 2;
    lab->kem = lab->kem != NULL ? lab->kem : MUCKLE_NODE_ALGORITHM;
    lab->classical_kem = lab->classical_kem != NULL ? lab->classical_kem : muckle_x25519.name;

    if (lab->bridge && (lab->networks == 1 || lab->nodes > 2))
        return muckle_fail(err, MUCKLE_ERR_USAGE,
                           "--bridge joins alice and bob in two networks; leave out --networks and --nodes");
    lab->networks = lab->bridge ? 2 : lab->networks != 0 ? lab->networks : 1;
    MUCKLE_TRY(choose_kem(&lab->kem, false, "the post-quantum KEM", err));
    if (muckle_same_name(muckle_text(lab->classical_kem), "none"))
        lab->classical_kem = "none";
    else
        MUCKLE_TRY(choose_kem(&lab->classical_kem, true, "the classical KEM", err));
    MUCKLE_TRY(choose_long_term(lab, &lab->keys[MUCKLE_LAB_ALICE], err));
    return choose_long_term(lab, &lab->keys[MUCKLE_LAB_BOB], err);
}
