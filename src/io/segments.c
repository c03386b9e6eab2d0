#include "io/segments.h"

#include <linux/sockios.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/ioctl.h>

#define JUMBO 9216
#define LOST_AFTER 3 /* time-outs in a row, which take at least 1.4 s */

enum muckle_segments muckle_segments_of(int fd)
{
    struct tcp_info info = { 0 };
    int unconfirmed = 0;

    getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &(socklen_t){ sizeof info });
    ioctl(fd, SIOCOUTQ, &unconfirmed);
    if (info.tcpi_snd_mss <= MUCKLE_SMALL_SEGMENT)
        return MUCKLE_SEGMENTS_SMALL;
    /* What our own link refuses counts as never sent, and is tried again as a probe. */
    if (info.tcpi_retransmits + info.tcpi_probes >= LOST_AFTER && unconfirmed > MUCKLE_SMALL_SEGMENT)
        return MUCKLE_SEGMENTS_LOST;
    return info.tcpi_snd_mss > JUMBO ? MUCKLE_SEGMENTS_LOCAL : MUCKLE_SEGMENTS_LARGE;
}

void muckle_segments_keep_small(int fd)
{
    setsockopt(fd, IPPROTO_TCP, TCP_MAXSEG, &(int){ MUCKLE_SMALL_SEGMENT }, sizeof(int));
}
