/*
 * Takes one call from alice as bob, and sends back all that she sends. Run it in the folder bob of a `muckle lab`.
 * cc server.c -o server $(pkg-config --cflags --libs muckle muckle-qkd)
 */
#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include <muckle/muckle.h>
#include <muckle/qkd.h>

static muckle_error err;

static void need(bool ok, const char *what)
{
    if (!ok) {
        fprintf(stderr, "%s: %s\n", what, err.code != MUCKLE_OK ? err.text : "failed");
        exit(1);
    }
}

static size_t load(const char *path, char content[65536])
{
    FILE *file = fopen(path, "rb");
    need(file != NULL, path);
    size_t len = fread(content, 1, 65536, file);
    need(feof(file) && fclose(file) == 0, path);
    return len;
}

static void set_up(muckle_config **config, muckle_qkd **qkd, const char *kme_url)
{
    static char cert[65536], key[65536];
    muckle_peer *peer = NULL;

    need(!muckle_config_new(config, "bob", &err) &&
             !muckle_config_add_identity(*config, cert, load("cert.pem", cert), key, load("key.pem", key), &err) &&
             !muckle_config_add_roots(*config, cert, load("../root.pem", cert), &err) &&
             !muckle_config_add_peer(*config, "alice", &peer, &err) &&
             !muckle_peer_set_qkd(peer, MUCKLE_REQUIRED, "bob", "alice", &err),
         "configuration");
    need(
        !muckle_qkd_new(qkd, kme_url, &err) &&
            !muckle_qkd_add_server_ca(*qkd, cert, load("../kme/server-ca.pem", cert), &err) &&
            !muckle_qkd_set_identity(*qkd, cert, load("sae-cert.pem", cert), key, load("sae-key.pem", key), NULL, &err),
        "KME");
}

/* Takes one step, or says that none is left. A failure stays in the connection, to be checked once. */
static bool step(muckle_conn *conn, int fd, muckle_state *state, muckle_qkd *qkd)
{
    uint8_t input[16384];
    muckle_qkd_key key;
    size_t len;
    const uint8_t *output = muckle_conn_output(conn, &len);

    if (len > 0) {
        ssize_t sent = send(fd, output, len, MSG_NOSIGNAL);
        muckle_conn_output_taken(conn, sent > 0 ? (size_t)sent : len); /* a dead socket shows in recv */
    } else if (muckle_conn_status(conn) & (MUCKLE_FINISHED | MUCKLE_FAILED)) {
        return false;
    } else if (muckle_conn_need(conn) == MUCKLE_NEED_STATE) {
        muckle_conn_set_state(conn, state, time(NULL), NULL);
    } else if (muckle_conn_need(conn) == MUCKLE_NEED_QKD_KEY) {
        if (muckle_qkd_get_key_by_id(qkd, "alice", muckle_conn_qkd_key_id(conn), &key, &err) == MUCKLE_OK)
            muckle_conn_set_qkd_key(conn, key.id, key.bytes);
        else
            muckle_conn_no_qkd_key(conn, err.text);
        muckle_qkd_key_wipe(&key);
    } else if (muckle_conn_need(conn) == MUCKLE_NEED_WORK) {
        muckle_conn_work(conn, time(NULL));
    } else if (muckle_conn_need(conn) == MUCKLE_NEED_SAVE) {
        muckle_conn_saved(conn); /* to outlive the process, first store what muckle_state_export() gives */
    } else {
        /* Peeking leaves in the socket what the connection cannot use yet. */
        ssize_t got = recv(fd, input, sizeof input, MSG_PEEK);
        if (got <= 0)
            muckle_conn_receive_end(conn);
        else if (muckle_conn_receive(conn, input, (size_t)got, &len) == MUCKLE_OK && len > 0)
            recv(fd, input, len, 0);
    }
    return true;
}

int main(int argc, char **argv)
{
    muckle_config *config = NULL;
    muckle_state *state = NULL;
    muckle_conn *conn = NULL;
    muckle_qkd *qkd = NULL;
    size_t len;

    need(argc == 3, "usage: server KME_URL PORT");
    set_up(&config, &qkd, argv[1]);
    struct sockaddr_in bob = { .sin_family = AF_INET,
                               .sin_port = htons((uint16_t)strtoul(argv[2], NULL, 10)),
                               .sin_addr.s_addr = htonl(INADDR_LOOPBACK) };
    int listener = socket(AF_INET, SOCK_STREAM, 0);
    need(listener >= 0 && bind(listener, (struct sockaddr *)&bob, sizeof bob) == 0 && !listen(listener, 1), "listen");
    int fd = accept(listener, NULL, NULL);
    need(fd >= 0, "accept");
    alarm(30); /* the library reads no clock, so deadlines are ours */
    need(!muckle_state_new(&state, "bob", "alice", NULL, 0, &err) && !muckle_conn_respond(&conn, config, &err),
         "connection");
    while (step(conn, fd, state, qkd)) {
        const uint8_t *data = muckle_conn_data(conn, &len);
        if (len > 0 && muckle_conn_send(conn, data, len, &len) == MUCKLE_OK)
            muckle_conn_data_taken(conn, len);
        if (muckle_conn_status(conn) & MUCKLE_PEER_CLOSED)
            muckle_conn_close(conn);
    }
    if (muckle_conn_error(conn) != NULL)
        err = *muckle_conn_error(conn);
    need(muckle_conn_error(conn) == NULL, "alice");

    muckle_conn_free(conn);
    muckle_state_free(state);
    muckle_config_free(config);
    muckle_qkd_free(qkd);
    return close(fd);
}
