#include "keeper/outputs/ipsec/vici.h"

#include <errno.h>
#include <stdio.h>
#include <sys/un.h>
#include <unistd.h>

#define LENGTH_WIDTH 4
#define READ_MAX 16384

static const char *advice_for(int cause)
{
    if (cause == EACCES || cause == EPERM)
        return "give this user access to the socket, as docs/ipsec.md shows";
    return cause == EAGAIN ? "it takes no more connections, so see its log"
                           : "start strongSwan, or correct ipsec_socket";
}

muckle_result muckle_vici_open(struct muckle_vici *vici, uv_loop_t *loop, const char *path, muckle_run_fn *run,
                               void *owner, muckle_error *err)
{
    struct sockaddr_un address = { .sun_family = AF_UNIX };
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);

    snprintf(address.sun_path, sizeof address.sun_path, "%s", path);
    vici->absent = false;
    if (fd < 0)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot make a socket for charon: %s", strerror(errno));
    if (connect(fd, (struct sockaddr *)&address, sizeof address) != 0) {
        int cause = errno;
        close(fd);
        vici->absent = cause == ENOENT || cause == ECONNREFUSED;
        return muckle_fail(err, cause == EAGAIN ? MUCKLE_ERR_BUSY : MUCKLE_ERR_IO, "cannot reach charon at %s: %s; %s",
                           path, strerror(cause), advice_for(cause));
    }
    vici->socket = muckle_socket_new(loop, fd, run, owner);
    return muckle_explain(err, vici->socket != NULL ? MUCKLE_OK : MUCKLE_ERR_MEMORY);
}

void muckle_vici_close(struct muckle_vici *vici)
{
    muckle_socket_free(vici->socket);
    muckle_buffer_free(&vici->in);
    muckle_buffer_free(&vici->out);
    *vici = (struct muckle_vici){ .absent = vici->absent };
}

static void queue(struct muckle_vici *vici, enum muckle_vici_type type, const char *name, struct muckle_bytes message)
{
    muckle_put_int(&vici->out, 2 + strlen(name) + message.len, LENGTH_WIDTH);
    muckle_put_int(&vici->out, type, 1);
    muckle_put_sized(&vici->out, muckle_text(name), 1);
    muckle_put(&vici->out, message);
    vici->asked = name;
    vici->expected = type == MUCKLE_VICI_REQUEST ? MUCKLE_VICI_RESPONSE : MUCKLE_VICI_CONFIRM;
}

void muckle_vici_ask(struct muckle_vici *vici, const char *name, const struct muckle_buffer *message)
{
    queue(vici, MUCKLE_VICI_REQUEST, name, message != NULL ? muckle_buffer_bytes(message) : MUCKLE_NO_BYTES);
    vici->out.failed |= message != NULL && message->failed;
}

void muckle_vici_register(struct muckle_vici *vici, const char *name)
{
    queue(vici, MUCKLE_VICI_REGISTER, name, MUCKLE_NO_BYTES);
}

static muckle_result not_vici(muckle_error *err)
{
    return muckle_fail(err, MUCKLE_ERR_MALFORMED, "what came from charon's socket is not VICI; check ipsec_socket");
}

static muckle_result next_packet(struct muckle_vici *vici, struct muckle_vici_packet *packet, muckle_error *err)
{
    struct muckle_reader r = muckle_reader_of(muckle_buffer_bytes(&vici->in));
    size_t len = (size_t)muckle_read_int(&r, LENGTH_WIDTH);
    struct muckle_bytes bytes = muckle_read(&r, len);

    if (len > MUCKLE_VICI_PACKET_MAX)
        return not_vici(err);
    if (r.failed)
        return MUCKLE_ERR_BUSY;
    vici->lent = LENGTH_WIDTH + len;
    if (!muckle_vici_parse(packet, bytes))
        return not_vici(err);
    if (packet->type == MUCKLE_VICI_EVENT)
        return MUCKLE_OK;
    if (vici->asked == NULL || vici->out.len > 0)
        return not_vici(err);
    if (packet->type != vici->expected)
        return muckle_fail(err, MUCKLE_ERR_REFUSED, "charon does not know '%s'; use strongSwan 5.9 or later",
                           vici->asked);
    vici->asked = NULL;
    return MUCKLE_OK;
}

muckle_result muckle_vici_hear(struct muckle_vici *vici, struct muckle_vici_packet *packet, muckle_error *err)
{
    struct muckle_socket *socket = vici->socket;
    uint8_t chunk[READ_MAX];

    muckle_buffer_drop(&vici->in, vici->lent);
    vici->lent = 0;
    MUCKLE_TRY(muckle_explain(err, muckle_buffer_result(&vici->out)));
    muckle_buffer_drop(&vici->out, muckle_socket_write(socket, muckle_buffer_bytes(&vici->out)));
    if (vici->out.len == 0)
        muckle_buffer_free(&vici->out); /* it may have held a key */

    muckle_result result = next_packet(vici, packet, err);
    if (result != MUCKLE_ERR_BUSY)
        return result;
    muckle_put(&vici->in, muckle_bytes_at(chunk, muckle_socket_read(socket, chunk, sizeof chunk)));
    MUCKLE_TRY(muckle_explain(err, muckle_buffer_result(&vici->in)));
    if (socket->ended || socket->write_error != 0)
        return muckle_fail(err, MUCKLE_ERR_IO, "charon has closed its socket; see whether strongSwan runs");
    return next_packet(vici, packet, err);
}
