/* Some paths drop large packets and send no ICMP to say so. TCP then stalls, unless its segments are small. */
#ifndef MUCKLE_IO_SEGMENTS_H
#define MUCKLE_IO_SEGMENTS_H

#include <stdbool.h>

#define MUCKLE_SMALL_SEGMENT 1200 /* with headers, within the 1,280 bytes that every IPv6 path must carry */

enum muckle_segments {
    MUCKLE_SEGMENTS_SMALL,
    MUCKLE_SEGMENTS_LOCAL, /* larger than on any wire, so they never leave the machine */
    MUCKLE_SEGMENTS_LARGE,
    MUCKLE_SEGMENTS_LOST /* large, and sent again and again */
};

enum muckle_segments muckle_segments_of(int fd);
/* Before connecting, or on a listening socket. The SYN tells the other end, so it holds for both directions. */
void muckle_segments_keep_small(int fd);

#endif
