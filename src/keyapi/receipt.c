/*
 * A reset proves nothing about a reply that has been written, since a caller can read it and close before its delayed
 * acknowledgement leaves. A FIN proves nothing either, since a caller can end its direction and go on reading. So a
 * reply is lost only if we have held it back. After a FIN its first byte goes alone, which is no secret: a caller that
 * still reads acknowledges it, and one that has closed answers with a reset.
 */
#include "keyapi/receipt.h"

#include <linux/sockios.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/ioctl.h>

static bool is_in_state(int fd, int state)
{
    struct tcp_info info;

    return getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &(socklen_t){ sizeof info }) == 0 && info.tcpi_state == state;
}

static bool is_acknowledged(const struct muckle_receipt *receipt, int fd, uint64_t end)
{
    int unacknowledged = 0;

    return ioctl(fd, SIOCOUTQ, &unacknowledged) != 0 || (uint64_t)unacknowledged <= receipt->written - end;
}

void muckle_receipt_expect(struct muckle_receipt *receipt, int fd, size_t len)
{
    receipt->reply_end = receipt->written + len;
    receipt->probe_end = is_in_state(fd, TCP_CLOSE_WAIT) ? receipt->written + 1 : 0;
}

size_t muckle_receipt_may_write(const struct muckle_receipt *receipt, int fd, size_t len)
{
    if (receipt->probe_end == 0 || receipt->written > receipt->probe_end)
        return len;
    if (receipt->written < receipt->probe_end)
        return len > 0;
    return is_acknowledged(receipt, fd, receipt->probe_end) ? len : 0;
}

enum muckle_reply_fate muckle_receipt_check(const struct muckle_receipt *receipt, int fd, bool last_look)
{
    bool written = receipt->written >= receipt->reply_end;

    if (written && is_acknowledged(receipt, fd, receipt->reply_end))
        return MUCKLE_REPLY_ARRIVED;
    if (!last_look && !is_in_state(fd, TCP_CLOSE))
        return MUCKLE_REPLY_ON_ITS_WAY;
    return written ? MUCKLE_REPLY_ARRIVED : MUCKLE_REPLY_LOST;
}
