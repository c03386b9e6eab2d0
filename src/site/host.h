/* What setting a site up needs of the machine: its WireGuard interface, and the systemd service. */
#ifndef MUCKLE_SITE_HOST_H
#define MUCKLE_SITE_HOST_H

#include "base/base64.h"
#include "config/settings.h"
#include "keeper/ledger_folder.h"
#include "site/draft.h"

#define MUCKLE_SERVICE_USER "muckle"
#define MUCKLE_SERVICE_RUN_DIR "/run/muckle"
#define MUCKLE_UNIT_DROP_IN_DIR "/etc/systemd/system/muckle.service.d"
#define MUCKLE_UNIT_DROP_IN MUCKLE_UNIT_DROP_IN_DIR "/wireguard.conf"

/* Whether this is the file that the service reads, however it is spelt. It need not exist. */
bool muckle_is_installed_config(const char *path);

/* As `wg show` prints them. Each starts empty, and stays so if the interface has none. */
struct muckle_wg_identity {
    char public_key[MUCKLE_BASE64_SIZE(32)], fwmark[sizeof "0xffffffff"];
};

MUCKLE_MUST_USE muckle_result muckle_wg_identify(struct muckle_wg_identity *identity, const char *interface,
                                                 muckle_error *err);
/* Fails if wg-quick would write the keys of an interface that these settings name to its file. */
MUCKLE_MUST_USE muckle_result muckle_wg_refuse_saving(const struct muckle_settings *settings, muckle_error *err);
/* True for an interface of wireguard-go whose socket the service's user cannot open by itself. */
bool muckle_wg_socket_is_foreign(const char *interface);
/* The text of MUCKLE_UNIT_DROP_IN. */
void muckle_put_unit_drop_in(struct muckle_buffer *out, const char *interface);

#endif
