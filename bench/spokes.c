/*
 * Thousands of a hub's peers in one process, for peers.py. Each is a node of its own, with its own configuration, keys,
 * state and key file, and runs the daemon's link and keeper. They share the loop and the threads of one host, and in
 * groups a KME client.
 */
#include <arpa/inet.h>
#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>

#include "config/load.h"
#include "engine/channel/broker.h"
#include "engine/channel/detour.h"
#include "engine/channel/listener.h"
#include "engine/link/link.h"
#include "keeper/keeper.h"
#include "pki/issue.h"
#include "util/file.h"
#include "util/log.h"
#include "util/path.h"

#define USAGE                                                                                                    \
    "usage: bench_spokes issue CA_FOLDER|- < FOLDERS   keys for each, named after it; - for a root of its own\n" \
    "       bench_spokes run HOST_CONF NETWORK < CONFS  they dial from 127.NETWORK.0.0/16; 0 for one address\n"
#define DAY 86400
/* A real peer has a KME connection of its own. Behind too few, the draws of a rush would time out in our own queue. */
#define SPOKES_A_CLIENT 128
#define CONNECTIONS_A_CLIENT 8
#define DIALS_A_TURN 8

static uint32_t network, connections;
static uint16_t hub_port;

/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp): the linker's --wrap chooses the names. */
int __real_connect(int fd, const struct sockaddr *to, socklen_t len);
int __wrap_connect(int fd, const struct sockaddr *to, socklen_t len);

/* The hub counts strangers by address, and loopback would give all the same one. */
int __wrap_connect(int fd, const struct sockaddr *to, socklen_t len)
{
    if (network != 0 && to->sa_family == AF_INET &&
        ntohs(((const struct sockaddr_in *)(const void *)to)->sin_port) == hub_port) {
        struct sockaddr_in from = { .sin_family = AF_INET };
        from.sin_addr.s_addr = htonl(127U << 24 | network << 16 | (connections & UINT16_MAX));
        if (bind(fd, (const struct sockaddr *)&from, sizeof from) == 0)
            connections++;
        else if (errno != EINVAL) /* a second call, which asks how the first has fared */
            return -1;
    }
    return __real_connect(fd, to, len);
}
/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */

static bool next_line(char line[PATH_MAX])
{
    if (fgets(line, PATH_MAX, stdin) == NULL)
        return false;
    line[strcspn(line, "\n")] = '\0';
    return true;
}

static muckle_result get(struct muckle_buffer *content, const char *folder, const char *name, muckle_error *err)
{
    char path[PATH_MAX];

    MUCKLE_TRY(muckle_path(path, err, "%s/%s", folder, name));
    return muckle_file_read(content, "file", path, MUCKLE_CREDENTIAL_FILE_MAX, 0, err);
}

static muckle_result put(const char *folder, const char *name, const struct muckle_buffer *content, muckle_error *err)
{
    char path[PATH_MAX];

    MUCKLE_TRY(muckle_path(path, err, "%s/%s", folder, name));
    return muckle_file_write(path, muckle_buffer_bytes(content), MUCKLE_WRITE_NEW, err);
}

static muckle_result issue_one(const char *folder, const struct muckle_credentials *ca, muckle_error *err)
{
    const char *slash = strrchr(folder, '/');
    struct muckle_subject subject = { .name = "Own root", .dates = { time(NULL) - DAY, time(NULL) + 365L * DAY } };
    MUCKLE_CREDENTIALS root = { 0 }, node = { 0 };

    if (ca == NULL) {
        MUCKLE_TRY(muckle_make_ca(&root, NULL, &subject, err));
        MUCKLE_TRY(put(folder, "root.pem", &root.cert, err));
    }
    subject.name = slash != NULL ? slash + 1 : folder;
    MUCKLE_TRY(muckle_make_node(&node, ca != NULL ? ca : &root, &subject, err));
    MUCKLE_TRY(put(folder, "cert.pem", &node.cert, err));
    return put(folder, "key.pem", &node.key, err);
}

static muckle_result issue(const char *ca_folder, muckle_error *err)
{
    MUCKLE_CREDENTIALS ca = { 0 };
    bool own_roots = strcmp(ca_folder, "-") == 0;
    char folder[PATH_MAX];

    if (!own_roots) {
        MUCKLE_TRY(get(&ca.cert, ca_folder, "cert.pem", err));
        MUCKLE_TRY(get(&ca.key, ca_folder, "key.pem", err));
    }
    muckle_file_set_durable(false);
    while (next_line(folder))
        MUCKLE_TRY(issue_one(folder, own_roots ? NULL : &ca, err));
    return MUCKLE_OK;
}

/* It lives until the process ends. */
struct spoke {
    struct spoke *next;
    struct muckle_setup setup;
    struct muckle_listener *listener;
    struct muckle_node node;
    struct muckle_keeper_client client;
    struct muckle_keeper keeper;
};
static struct spoke *spokes;

static bool admits(const char *purpose)
{
    return strcmp(purpose, MUCKLE_LINK_PURPOSE) == 0;
}

static void adopt(void *user, struct muckle_channel *channel, const muckle_stage *stage)
{
    (void)user, (void)stage;
    muckle_link_adopt(channel->remote->keying, channel);
}

static void refused(struct muckle_remote *remote, const muckle_error *err, bool verified)
{
    muckle_link_hear_of(remote->keying, err, verified);
}

/* It lives until the process ends. */
static muckle_result open_clients(struct muckle_setup **shared, const struct muckle_node *host, muckle_error *err)
{
    MUCKLE_TRY(muckle_setup_renew(shared, host->setup->settings, err));
    if ((*shared)->settings->kme_count != 1)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "the host must have one KME");
    muckle_qkd *qkd = muckle_setup_client(*shared, (*shared)->settings->kmes, MUCKLE_FOR_STAGE)->qkd;
    MUCKLE_TRY(muckle_qkd_set_option(qkd, MUCKLE_QKD_CONNECTIONS, CONNECTIONS_A_CLIENT, err));
    MUCKLE_TRY(muckle_qkd_set_option(qkd, MUCKLE_QKD_TIMEOUT_MS, MUCKLE_MINUTE, err));
    return muckle_setup_attach(*shared, host->loop, err);
}

static muckle_result load(struct spoke *spoke, const struct muckle_setup *shared, const char *path, muckle_error *err)
{
    struct muckle_setup *setup = &spoke->setup;

    MUCKLE_TRY(muckle_settings_read(&setup->settings, path, err));
    if (setup->settings->peer_count != 1 || setup->settings->kme_count != 1)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "%s must have one peer and one KME", path);
    MUCKLE_TRY(muckle_load_config(&setup->config, setup->settings, err));
    setup->clients = shared->clients;
    setup->kme_hosts = muckle_kme_hosts_new(setup->settings);
    if (setup->kme_hosts == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    return muckle_state_folder_open(&spoke->node.folder, setup->settings, true, err);
}

static muckle_result add_keeper(struct spoke *spoke, struct muckle_outputs *outputs, muckle_error *err)
{
    struct muckle_settings *settings;
    int ends[2];

    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends) != 0)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot make a socket for a keeper: %s", strerror(errno));
    MUCKLE_TRY(muckle_settings_renew(&settings, spoke->setup.settings, err));
    spoke->keeper.outputs = outputs;
    MUCKLE_TRY(muckle_keeper_open(&spoke->keeper, settings, ends[0], err));
    return muckle_keeper_client_open(&spoke->client, &spoke->node, ends[1], err);
}

static muckle_result add_spoke(const struct muckle_node *host, struct muckle_outputs *outputs, const char *path,
                               muckle_error *err)
{
    static const struct muckle_listener_user callbacks = { .admits = admits, .adopt = adopt, .refused = refused };
    static struct muckle_setup *shared;
    static size_t count;
    struct muckle_remote **remotes = NULL;

    if (count++ % SPOKES_A_CLIENT == 0)
        MUCKLE_TRY(open_clients(&shared, host, err));
    struct spoke *spoke = calloc(1, sizeof *spoke);
    if (spoke == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    spoke->next = spokes;
    spokes = spoke;
    MUCKLE_TRY(load(spoke, shared, path, err));

    struct muckle_node *node = &spoke->node;
    muckle_node_init(node, host->loop);
    node->setup = &spoke->setup;
    node->crypto = host->crypto;
    node->disk = host->disk;
    node->outward = host->outward;
    if ((node->broker = muckle_broker_new(node)) == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    MUCKLE_TRY(muckle_node_prepare(node, node->setup, &remotes, err));
    muckle_node_commit(node, node->setup, remotes);
    muckle_gate_resize(&node->dialing, 0);
    if (remotes[0]->settings->addresses.count > 0)
        hub_port = remotes[0]->settings->addresses.items[0].port;
    MUCKLE_TRY(add_keeper(spoke, outputs, err));
    MUCKLE_TRY(muckle_link_make(remotes[0], &spoke->client, err));
    return muckle_listener_new(&spoke->listener, node, &muckle_node_settings(node)->listen, &callbacks, NULL, err);
}

/*
 * A real peer has a processor of its own. Here, thousands of dials in one turn of the loop would make every stage under
 * way time out. So each turn starts a few, however many are under way, and the hub still gets all that we can make.
 */
static void let_some_dial(uv_prepare_t *handle)
{
    static struct spoke *next;
    struct spoke *first = next = next != NULL ? next : spokes;

    (void)handle;
    for (size_t started = 0; next != NULL && started < DIALS_A_TURN;) {
        if (!muckle_list_empty(&next->node.dialing.waiting)) {
            muckle_gate_resize(&next->node.dialing, 1);
            muckle_gate_resize(&next->node.dialing, 0);
            started++;
        }
        if ((next = next->next != NULL ? next->next : spokes) == first)
            break;
    }
}

static bool never(void *owner)
{
    (void)owner;
    return false;
}

static muckle_result run(const char *host_path, muckle_error *err)
{
    static struct muckle_node *host;
    static struct muckle_outputs outputs;
    static uv_prepare_t each_turn;
    char path[PATH_MAX];

    MUCKLE_TRY(muckle_node_new(&host, host_path, true, err));
    outputs.loop = host->loop;
    while (next_line(path))
        MUCKLE_TRY(add_spoke(host, &outputs, path, err));
    uv_prepare_init(host->loop, &each_turn);
    uv_prepare_start(&each_turn, let_some_dial);
    muckle_log("the peers are running");
    muckle_node_run(host, never, NULL);
    return MUCKLE_OK;
}

int main(int argc, char **argv)
{
    muckle_error err;

    prctl(PR_SET_PDEATHSIG, SIGKILL);
    signal(SIGPIPE, SIG_IGN);
    if (argc == 3 && strcmp(argv[1], "issue") == 0) {
        err.code = issue(argv[2], &err);
    } else if (argc == 4 && strcmp(argv[1], "run") == 0) {
        network = (uint8_t)strtoul(argv[3], NULL, 10);
        err.code = run(argv[2], &err);
    } else {
        fputs(USAGE, stderr);
        return 2;
    }
    if (err.code != MUCKLE_OK)
        muckle_log("%s", err.text);
    return err.code != MUCKLE_OK;
}
