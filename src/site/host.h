/* What setting a site up needs of the machine: its WireGuard interface, and the systemd service. */
#ifndef MUCKLE_SITE_HOST_H
#define MUCKLE_SITE_HOST_H

#include "site/draft.h"

#define MUCKLE_SERVICE_USER "muckle"
#define MUCKLE_SERVICE_STATE_DIR "/var/lib/muckle"
#define MUCKLE_SERVICE_RUN_DIR "/run/muckle"
#define MUCKLE_UNIT_DROP_IN_DIR "/etc/systemd/system/muckle.service.d"
#define MUCKLE_UNIT_DROP_IN MUCKLE_UNIT_DROP_IN_DIR "/wireguard.conf"

/* Whether this is the file that the service reads, however it is spelt. It need not exist. */
bool muckle_is_installed_config(const char *path);

/* What `wg show INTERFACE FIELD` prints, without its line ending. */
MUCKLE_MUST_USE muckle_result muckle_wg_show(struct muckle_buffer *out, const char *interface, const char *field,
                                             muckle_error *err);
/* True for an interface of wireguard-go whose socket the service's user cannot open by itself. */
bool muckle_wg_socket_is_foreign(const char *interface);
/* The text of MUCKLE_UNIT_DROP_IN. */
void muckle_put_unit_drop_in(struct muckle_buffer *out, const char *interface);

#endif
