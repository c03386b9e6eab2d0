/* A MACsec interface in the kernel, through netlink. The kernel works during our calls, so nothing here waits. */
#ifndef MUCKLE_KEEPER_OUTPUTS_MACSEC_DEVICE_H
#define MUCKLE_KEEPER_OUTPUTS_MACSEC_DEVICE_H

#include <linux/if_link.h>
#include <linux/if_macsec.h>

#include "base/bytes.h"
#include "base/error.h"

#define MUCKLE_MACSEC_NUMBERS 4 /* of the associations in one direction */
#define MUCKLE_MACSEC_SCI_LEN 8
#define MUCKLE_MACSEC_KEY_LEN 32

enum muckle_macsec_way {
    MUCKLE_MACSEC_OUT,
    MUCKLE_MACSEC_IN,
    MUCKLE_MACSEC_WAYS
};

/* The kernel shows no keys, only their IDs. */
struct muckle_macsec_association {
    bool present, active;
    uint8_t key_id[MACSEC_KEYID_LEN];
    uint64_t next_packet;
};

struct muckle_macsec_device {
    unsigned index;
    uint8_t sci[MUCKLE_MACSEC_SCI_LEN];
    uint64_t suite;
    uint8_t icv_len, validation, protects, encrypts, sends_sci, checks_replay;
    uint8_t sending; /* the number of the association that frames leave under */

    unsigned channel_count; /* for receiving. What follows is of the first */
    uint8_t peer_sci[MUCKLE_MACSEC_SCI_LEN], channel_active;
    struct muckle_macsec_association associations[MUCKLE_MACSEC_WAYS][MUCKLE_MACSEC_NUMBERS];
};

struct muckle_macsec_key {
    uint8_t bytes[MUCKLE_MACSEC_KEY_LEN], salt[MACSEC_SALT_LEN], id[MACSEC_KEYID_LEN];
    uint8_t number;
};

/* Each gives 0 or a value of errno. The first gives ENODEV if there is no MACsec interface with this index. */
MUCKLE_MUST_USE int muckle_macsec_get(struct muckle_macsec_device *device, unsigned index);
/* The others change the interface. They only read `device`. */
MUCKLE_MUST_USE int muckle_macsec_add_channel(const struct muckle_macsec_device *device);
/* With its associations. */
MUCKLE_MUST_USE int muckle_macsec_remove_channel(const struct muckle_macsec_device *device);
/* Its packet numbers start at 1, so a key must never come here twice. */
MUCKLE_MUST_USE int muckle_macsec_add(const struct muckle_macsec_device *device, enum muckle_macsec_way way,
                                      const struct muckle_macsec_key *key);
MUCKLE_MUST_USE int muckle_macsec_remove(const struct muckle_macsec_device *device, enum muckle_macsec_way way,
                                         uint8_t number);
MUCKLE_MUST_USE int muckle_macsec_send_under(const struct muckle_macsec_device *device, uint8_t number);
MUCKLE_MUST_USE int muckle_macsec_check_replay(const struct muckle_macsec_device *device, uint32_t window);

#endif
