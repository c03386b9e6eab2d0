#include "lab/lab.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "ca/folder.h"
#include "ca/sae_folder.h"
#include "config/psk_file.h"
#include "lab/kme_credentials.h"
#include "lab/layout.h"
#include "util/file.h"
#include "util/path.h"

#define VALID_DAYS 3650
#define CA_FILE_MAX 65536

struct writer {
    const struct muckle_lab *lab;
    struct muckle_dates dates;
    struct muckle_credentials ca;
    char ca_folder[PATH_MAX];
    struct muckle_kme_lab *kmes[MUCKLE_LAB_NETWORKS_MAX];
    muckle_error *err;
};

static muckle_result put(const struct writer *w, const char *folder, const char *name, struct muckle_bytes content,
                         unsigned flags)
{
    char path[PATH_MAX];

    MUCKLE_TRY(muckle_path(path, w->err, "%s/%s/%s", w->lab->dir, folder, name));
    MUCKLE_TRY(muckle_make_folder_for(path, w->err));
    return muckle_file_write(path, content, flags, w->err);
}

static muckle_result put_configuration(const struct writer *w, const char *folder, const char *name,
                                       void (*print)(FILE *, const struct muckle_lab *, size_t), size_t which)
{
    char *text = NULL;
    size_t len = 0;
    FILE *out = open_memstream(&text, &len);

    if (out == NULL)
        return muckle_explain(w->err, MUCKLE_ERR_MEMORY);
    print(out, w->lab, which);
    bool printed = !ferror(out);
    muckle_result result = fclose(out) == 0 && printed
                               ? put(w, folder, name, muckle_bytes_at(text, len), MUCKLE_WRITE_PUBLIC)
                               : muckle_explain(w->err, MUCKLE_ERR_MEMORY);
    free(text);
    return result;
}

/* The root's key is dropped, so it has no CRL. The intermediate's stays, so that users can try issuing and revoking. */
static muckle_result write_cas(struct writer *w)
{
    struct muckle_subject subject = { .name = "Lab root", .dates = w->dates, .plain = w->lab->plain };
    MUCKLE_CREDENTIALS root = { 0 };

    MUCKLE_TRY(muckle_make_ca(&root, NULL, &subject, w->err));
    subject.name = "Lab CA";
    MUCKLE_TRY(muckle_make_revoking_ca(&w->ca, &root, &subject, MUCKLE_CRL_NEEDED_BY_NODES, w->err));
    MUCKLE_TRY(put(w, ".", LAB_ROOT, muckle_buffer_bytes(&root.cert), MUCKLE_WRITE_PUBLIC));
    MUCKLE_TRY(muckle_path(w->ca_folder, w->err, "%s/" LAB_CA_DIR, w->lab->dir));
    return muckle_ca_folder_create(w->ca_folder, &w->ca, MUCKLE_NO_BYTES, w->err);
}

static muckle_result write_psk(const struct writer *w, const char *name, const char *peer)
{
    MUCKLE_BUFFER psk = { 0 };
    char file[PATH_MAX];

    MUCKLE_TRY(muckle_psk_generate(&psk, w->err));
    MUCKLE_TRY(muckle_path(file, w->err, "%s" LAB_PSK, peer));
    MUCKLE_TRY(put(w, name, file, muckle_buffer_bytes(&psk), MUCKLE_WRITE_NEW));
    MUCKLE_TRY(muckle_path(file, w->err, "%s" LAB_PSK, name));
    return put(w, peer, file, muckle_buffer_bytes(&psk), MUCKLE_WRITE_NEW);
}

static muckle_result write_sae(const struct writer *w, size_t network, const char *name)
{
    char cert[PATH_MAX], key[PATH_MAX];

    MUCKLE_TRY(muckle_path(cert, w->err, "%s/%s/%s", w->lab->dir, name, muckle_lab_networks[network].sae_cert));
    MUCKLE_TRY(muckle_path(key, w->err, "%s/%s/%s", w->lab->dir, name, muckle_lab_networks[network].sae_key));
    return muckle_kme_lab_add_sae(w->kmes[network], name, cert, key, w->err);
}

static muckle_result write_node(const struct writer *w, size_t node)
{
    const struct muckle_lab *lab = w->lab;
    struct muckle_lab_name name = muckle_lab_node_name(node);
    struct muckle_subject subject = { name.text, w->dates, lab->keys[node == MUCKLE_LAB_BOB], lab->plain };
    MUCKLE_CREDENTIALS credentials = { 0 };

    MUCKLE_TRY(muckle_make_node(&credentials, &w->ca, &subject, w->err));
    MUCKLE_TRY(muckle_ca_folder_record(w->ca_folder, muckle_buffer_bytes(&credentials.cert), w->err));
    MUCKLE_TRY(put(w, name.text, LAB_KEY, muckle_buffer_bytes(&credentials.key), MUCKLE_WRITE_NEW));
    MUCKLE_TRY(put(w, name.text, LAB_CERT, muckle_buffer_bytes(&credentials.cert), MUCKLE_WRITE_PUBLIC));
    for (size_t network = 0; network < lab->networks; network++)
        if (muckle_lab_kme_name(lab, network, node) != NULL)
            MUCKLE_TRY(write_sae(w, network, name.text));
    for (size_t peer = 0; lab->mode == MUCKLE_LAB_PSK && peer < muckle_min(node, lab->nodes); peer++)
        if (muckle_lab_are_peers(node, peer))
            MUCKLE_TRY(write_psk(w, name.text, muckle_lab_node_name(peer).text));
    return put_configuration(w, name.text, LAB_CONF, muckle_lab_print_node, node);
}

static muckle_result write_routers(const struct writer *w)
{
    struct muckle_issue_terms server = muckle_lab_server_terms("Lab key service");
    char folder[PATH_MAX], path[PATH_MAX];
    MUCKLE_BUFFER ca = { 0 };

    MUCKLE_TRY(muckle_path(folder, w->err, "%s/" LAB_SERVICE_DIR, w->lab->dir));
    MUCKLE_TRY(muckle_sae_folder_server(folder, &server, w->err));
    MUCKLE_TRY(muckle_path(path, w->err, "%s/" MUCKLE_SAE_CA, folder));
    MUCKLE_TRY(muckle_file_read(&ca, "CA", path, CA_FILE_MAX, 0, w->err));
    MUCKLE_TRY(put(w, ".", LAB_SERVICE_CA, muckle_buffer_bytes(&ca), MUCKLE_WRITE_PUBLIC));
    for (size_t node = 0; node <= MUCKLE_LAB_BOB; node++) {
        const char *router = muckle_lab_router_name(node);
        MUCKLE_TRY(muckle_path(path, w->err, "%s/%s", w->lab->dir, router));
        MUCKLE_TRY(muckle_sae_folder_client(folder, router, 0, path, w->err));
        MUCKLE_TRY(muckle_path(path, w->err, "%s/%s/" MUCKLE_SAE_PSK, w->lab->dir, router));
        MUCKLE_TRY(muckle_sae_write_psk(path, w->err));
    }
    return MUCKLE_OK;
}

static muckle_result write_network(struct writer *w, size_t network)
{
    char folder[PATH_MAX];

    MUCKLE_TRY(muckle_path(folder, w->err, "%s/%s", w->lab->dir, muckle_lab_networks[network].folder));
    MUCKLE_TRY(muckle_make_folder(folder, w->err));
    MUCKLE_TRY(muckle_kme_lab_new(&w->kmes[network], folder, w->err));
    return put_configuration(w, ".", muckle_lab_networks[network].conf, muckle_lab_print_kme, network);
}

static muckle_result write_all(struct writer *w)
{
    MUCKLE_TRY(write_cas(w));
    for (size_t network = 0; network < w->lab->networks; network++)
        MUCKLE_TRY(write_network(w, network));
    for (size_t i = 0; i < muckle_lab_node_count(w->lab); i++)
        MUCKLE_TRY(write_node(w, muckle_lab_node_at(w->lab, i)));
    return w->lab->key_service ? write_routers(w) : MUCKLE_OK;
}

static const char *const fixed_entries[] = { LAB_ROOT, LAB_CA_DIR };
static const char *const service_entries[] = { LAB_SERVICE_DIR, LAB_SERVICE_CA, LAB_ROUTER_A, LAB_ROUTER_B };

/* The entries of the lab's folder: the fixed ones, two for each network, one for each node, and the key service's. */
static muckle_result entry_path(char path[PATH_MAX], const struct muckle_lab *lab, size_t index, muckle_error *err)
{
    size_t nodes = muckle_lab_node_count(lab);

    if (index < MUCKLE_COUNT(fixed_entries))
        return muckle_path(path, err, "%s/%s", lab->dir, fixed_entries[index]);
    index -= MUCKLE_COUNT(fixed_entries);
    if (index < 2 * lab->networks)
        return muckle_path(path, err, "%s/%s", lab->dir,
                           index % 2 ? muckle_lab_networks[index / 2].folder : muckle_lab_networks[index / 2].conf);
    index -= 2 * lab->networks;
    if (index >= nodes)
        return muckle_path(path, err, "%s/%s", lab->dir,
                           service_entries[(index - nodes) % MUCKLE_COUNT(service_entries)]);
    return muckle_path(path, err, "%s/%s", lab->dir, muckle_lab_node_name(muckle_lab_node_at(lab, index)).text);
}

muckle_result muckle_lab_write(const struct muckle_lab *lab, muckle_error *err)
{
    struct writer w = { .lab = lab, .dates = muckle_days_from_now(VALID_DAYS), .err = err };
    size_t entries = MUCKLE_COUNT(fixed_entries) + 2 * lab->networks + muckle_lab_node_count(lab) +
                     (lab->key_service ? MUCKLE_COUNT(service_entries) : 0);
    char path[PATH_MAX];

    for (size_t i = 0; i < entries; i++) {
        MUCKLE_TRY(entry_path(path, lab, i, err));
        if (muckle_path_exists(path))
            return muckle_fail(err, MUCKLE_ERR_IO,
                               "%s already exists, and a lab overwrites nothing; remove the old "
                               "lab, or choose another folder",
                               path);
    }
    MUCKLE_TRY(muckle_make_folder(lab->dir, err));
    /* Of two writers that start at once, one makes this folder. The other must stop here, and remove nothing. */
    MUCKLE_TRY(muckle_path(path, err, "%s/%s", lab->dir, muckle_lab_networks[0].folder));
    if (mkdir(path, 0700) != 0)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot make the folder %s: %s", path, strerror(errno));

    muckle_file_set_durable(false);
    muckle_result result = write_all(&w);
    muckle_file_set_durable(true);
    muckle_credentials_free(&w.ca);
    for (size_t network = 0; network < MUCKLE_LAB_NETWORKS_MAX; network++)
        muckle_kme_lab_free(w.kmes[network]);
    for (size_t i = 0; result != MUCKLE_OK && i < entries; i++)
        if (entry_path(path, lab, i, NULL) == MUCKLE_OK)
            muckle_remove_tree(path);
    return result;
}
