#include "lab/testbed.h"

#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <time.h>

#include "config/load.h"
#include "config/psk_file.h"
#include "kme/kme.h"
#include "lab/layout.h"
#include "lab/routers.h"
#include "protocol/impostor.h"
#include "util/file.h"
#include "util/path.h"

static muckle_result load_node(struct muckle_testbed *bed, const struct muckle_lab *lab, size_t index,
                               muckle_error *err)
{
    struct muckle_testbed_node *node = index == MUCKLE_LAB_BOB ? &bed->bob : &bed->alice;
    MUCKLE_SETTINGS *settings = NULL;
    char path[PATH_MAX], url[64];

    MUCKLE_TRY(muckle_path(path, err, "%s/%s/" LAB_CONF, lab->dir, node->name));
    MUCKLE_TRY(muckle_settings_read(&settings, path, err));
    for (size_t i = 0; i < lab->networks; i++) {
        struct muckle_kme_settings kme = settings->kmes[i];
        snprintf(url, sizeof url, "https://127.0.0.1:%u",
                 muckle_kme_port(bed->kmes[i], muckle_lab_kme_name(lab, i, index)));
        kme.url = url;
        MUCKLE_TRY(muckle_load_qkd(&node->qkd[i], settings, &kme, err));
    }
    if (index == MUCKLE_LAB_BOB && lab->networks > 1) {
        settings->peers->qkd = MUCKLE_PREFERRED;
        MUCKLE_TRY(muckle_load_config(&bed->lax_bob, settings, err));
        settings->peers->qkd = MUCKLE_REQUIRED;
    }
    return muckle_load_config(&node->config, settings, err);
}

static muckle_result load_impostor(struct muckle_testbed *bed, const struct muckle_lab *lab, muckle_error *err)
{
    MUCKLE_SETTINGS *bob = NULL;
    MUCKLE_BUFFER psk = { 0 };
    char path[PATH_MAX];

    MUCKLE_TRY(muckle_path(path, err, "%s/%s/" LAB_CONF, lab->dir, bed->bob.name));
    MUCKLE_TRY(muckle_settings_read(&bob, path, err));
    if (lab->mode == MUCKLE_LAB_PSK) {
        MUCKLE_TRY(muckle_psk_generate(&psk, err));
        MUCKLE_TRY(muckle_file_write(bob->peers[0].psk_file, muckle_buffer_bytes(&psk), MUCKLE_WRITE_REPLACE, err));
    }
    MUCKLE_TRY(muckle_load_config(&bed->impostor, bob, err));
    MUCKLE_TRY(muckle_impostor_lose_key(bed->impostor, MUCKLE_POST_QUANTUM, err));
    return lab->plain ? MUCKLE_OK : muckle_impostor_lose_key(bed->impostor, MUCKLE_CLASSICAL, err);
}

static muckle_result load_lab(struct muckle_testbed *bed, const struct muckle_lab *lab, muckle_error *err)
{
    char path[PATH_MAX];

    MUCKLE_TRY(muckle_lab_write(lab, err));
    for (size_t i = 0; i < lab->networks; i++) {
        MUCKLE_TRY(muckle_path(path, err, "%s/%s", lab->dir, muckle_lab_networks[i].conf));
        MUCKLE_TRY(muckle_kme_start(&bed->kmes[i], path, NULL, err));
    }
    MUCKLE_TRY(load_node(bed, lab, MUCKLE_LAB_ALICE, err));
    MUCKLE_TRY(load_node(bed, lab, MUCKLE_LAB_BOB, err));
    if (lab->key_service)
        MUCKLE_TRY(
            muckle_routers_load(&bed->routers, lab->dir, (muckle_qkd *[]){ bed->alice.qkd[0], bed->bob.qkd[0] }, err));
    return load_impostor(bed, lab, err);
}

static muckle_result load_through_temporary_folder(struct muckle_testbed *bed, struct muckle_lab lab, muckle_error *err)
{
    const char *temporary = getenv("TMPDIR");
    char dir[PATH_MAX];

    if (temporary == NULL || *temporary == '\0')
        temporary = "/tmp";
    MUCKLE_TRY(muckle_path(dir, err, "%s/muckle-XXXXXX", temporary));
    if (mkdtemp(dir) == NULL)
        return muckle_fail(err, MUCKLE_ERR_IO,
                           "cannot make a folder in %s: %s; set TMPDIR to one that you can write to", temporary,
                           strerror(errno));
    lab.dir = dir;
    lab.free_kme_ports = true;
    muckle_result result = load_lab(bed, &lab, err);
    muckle_remove_tree(dir);
    return result;
}

muckle_result muckle_testbed_open(struct muckle_testbed *bed, struct muckle_lab lab, muckle_error *err)
{
    static const int endings[] = { SIGINT, SIGTERM, SIGHUP, SIGQUIT };
    sigset_t held, before;

    bed->alice.name = bed->bob.peer_name = "alice";
    bed->bob.name = bed->alice.peer_name = "bob";
    sigemptyset(&held);
    for (size_t i = 0; i < MUCKLE_COUNT(endings); i++)
        sigaddset(&held, endings[i]);
    pthread_sigmask(SIG_BLOCK, &held, &before);
    muckle_result result = load_through_temporary_folder(bed, lab, err);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return result == MUCKLE_OK ? muckle_testbed_forget(bed, err) : result;
}

static muckle_result forget(struct muckle_testbed_node *node, muckle_error *err)
{
    muckle_state_free(node->state);
    node->state = NULL;
    return muckle_state_new(&node->state, node->name, node->peer_name, NULL, 0, err);
}

muckle_result muckle_testbed_forget(struct muckle_testbed *bed, muckle_error *err)
{
    MUCKLE_TRY(forget(&bed->alice, err));
    return forget(&bed->bob, err);
}

/* States live in memory alone, so there is nothing to save. */
muckle_result muckle_testbed_answer(const struct muckle_testbed_node *node, muckle_conn *conn, muckle_need need)
{
    switch (need) {
    case MUCKLE_NEED_STATE:
        return muckle_conn_set_state(conn, node->state, time(NULL), NULL);
    case MUCKLE_NEED_WORK:
        return muckle_conn_work(conn, time(NULL));
    default:
        return muckle_conn_saved(conn);
    }
}

static void free_node(struct muckle_testbed_node *node)
{
    for (size_t i = 0; i < MUCKLE_COUNT(node->qkd); i++)
        muckle_qkd_free(node->qkd[i]);
    muckle_state_free(node->state);
    muckle_config_free(node->config);
}

void muckle_testbed_close(struct muckle_testbed *bed)
{
    free_node(&bed->alice);
    free_node(&bed->bob);
    muckle_config_free(bed->impostor);
    muckle_config_free(bed->lax_bob);
    muckle_routers_free(bed->routers);
    for (size_t i = 0; i < MUCKLE_COUNT(bed->kmes); i++)
        muckle_kme_stop(bed->kmes[i]);
    *bed = (struct muckle_testbed){ 0 };
}
