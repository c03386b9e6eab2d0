#include "keyapi/receipt.h"

#include <errno.h>
#include <linux/sockios.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/ioctl.h>

static bool is_closed(int fd)
{
    struct tcp_info info;

    return getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &(socklen_t){ sizeof info }) == 0 &&
           info.tcpi_state == TCP_CLOSE;
}

/* For a closed connection. Behind its input, a read gives the end if a FIN came, and else the error, once. */
static bool had_fin(struct muckle_socket *socket)
{
    uint8_t piece[16384];

    while (!socket->ended) {
        ssize_t len = recv(socket->fd, piece, sizeof piece, 0);
        socket->read_error = len < 0 ? errno : 0;
        socket->ended = len <= 0;
    }
    return socket->read_error == 0 && (socket->write_error == 0 || socket->write_error == EPIPE);
}

/*
 * A reset alone proves nothing, since a caller can read a reply and abort before its delayed acknowledgement leaves. A
 * FIN alone proves nothing either, since a caller can end its direction and go on reading. But a FIN acknowledges all
 * that has come. So a FIN that does not, and then a reset, show a caller that had closed before the reply reached it.
 */
enum muckle_reply_fate muckle_receipt_check(const struct muckle_receipt *receipt, struct muckle_socket *socket,
                                            bool last_look)
{
    bool closed = is_closed(socket->fd); /* first, so that no acknowledgement comes after the count below */
    int unacknowledged = 0;

    if (receipt->written < receipt->reply_end)
        return closed || last_look ? MUCKLE_REPLY_LOST : MUCKLE_REPLY_ON_ITS_WAY;
    if (ioctl(socket->fd, SIOCOUTQ, &unacknowledged) != 0 ||
        (uint64_t)unacknowledged <= receipt->written - receipt->reply_end)
        return MUCKLE_REPLY_ARRIVED;
    if (closed)
        return had_fin(socket) ? MUCKLE_REPLY_LOST : MUCKLE_REPLY_ARRIVED;
    return last_look ? MUCKLE_REPLY_ARRIVED : MUCKLE_REPLY_ON_ITS_WAY;
}
