/*
 * Notices a twin: a second machine that runs the peer's keys. Its connections come while the link stands, again and
 * again, and the link still answers after them.
 */
#ifndef MUCKLE_ENGINE_LINK_TWIN_H
#define MUCKLE_ENGINE_LINK_TWIN_H

#include <stdbool.h>
#include <stdint.h>
#include <sys/socket.h>

#include "base/error.h"

#define MUCKLE_TWIN_ADDRESS_SIZE sizeof "[ffff:ffff:ffff:ffff:ffff:ffff:255.255.255.255]:65535"

/* Starts as { 0 }, and goes back to that when the link is lost. */
struct muckle_twin {
    uint64_t connected_at, gap; /* the latest connection while the link stood, and the time since the one before */
    char newcomer[MUCKLE_TWIN_ADDRESS_SIZE]; /* where that came from */
    bool suspected;
    uint64_t known_until;
    char addresses[2][MUCKLE_TWIN_ADDRESS_SIZE];
};

/* A connection has been accepted while the link stands. True if it is not the first of late, so that the link should
 * stay. */
bool muckle_twin_note_connection(struct muckle_twin *twin, const struct sockaddr_storage *from, uint64_t now,
                                 uint64_t rekey);
/* The link's connection has spoken. True if that proves a twin. */
bool muckle_twin_note_answer(struct muckle_twin *twin, const struct sockaddr_storage *from, uint64_t now,
                             uint64_t rekey);
/* Fails, with both addresses, until the twin's next connection is well overdue. */
muckle_result muckle_twin_check(const struct muckle_twin *twin, const char *name, uint64_t now, muckle_error *err);

#endif
