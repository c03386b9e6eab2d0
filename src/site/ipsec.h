/* What `peer add --ipsec` does beyond a new peer's own file. */
#ifndef MUCKLE_SITE_IPSEC_H
#define MUCKLE_SITE_IPSEC_H

#include "config/settings.h"
#include "crypto/buffer.h"

/* Starts as { 0 }. */
struct muckle_ipsec_edit {
    const char *path; /* borrowed from the settings; NULL if the peer names the connection already */
    struct muckle_buffer text;
    const char *socket; /* charon's, as the peer will have it; borrowed too */
};

/* For a peer that exists: its file with the connection named, if the settings hold with that. It changes nothing. */
MUCKLE_MUST_USE muckle_result muckle_ipsec_edit_plan(struct muckle_ipsec_edit *edit, struct muckle_settings *s,
                                                     const struct muckle_peer_settings *peer, const char *connection,
                                                     muckle_error *err);
/*
 * Lets the systemd service reach charon, and has charon make before it breaks. It does nothing for another
 * configuration than the installed one, and keeps the files that are there. `restart` says whether it has written one,
 * or added their group.
 */
MUCKLE_MUST_USE muckle_result muckle_ipsec_open_charon(bool *restart, const struct muckle_settings *s,
                                                       const char *socket, muckle_error *err);

#endif
