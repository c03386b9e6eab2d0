/* Reads and changes one WireGuard interface: in the kernel through netlink, or in wireguard-go through its socket. */
#ifndef MUCKLE_KEEPER_OUTPUTS_WIREGUARD_DEVICE_H
#define MUCKLE_KEEPER_OUTPUTS_WIREGUARD_DEVICE_H

#include "crypto/buffer.h"
#include "io/socket.h"
#include "util/prefix.h"

#define MUCKLE_WG_KEY_LEN 32
#define MUCKLE_WG_LIST_MAX ((size_t)64 << 20) /* bytes that the peers of a device may take, and their allowed IPs */
#define MUCKLE_WG_GREETING_SECONDS 25

/* A peer as WireGuard has it. */
struct muckle_wg_entry {
    uint8_t public_key[MUCKLE_WG_KEY_LEN], preshared_key[MUCKLE_WG_KEY_LEN]; /* zeros for none */
    int64_t last_handshake;                                                  /* in seconds since 1970; 0 for none */
    size_t first_prefix, prefix_count;                                       /* its allowed IPs */
    bool heard, sent_to; /* it has sent us a packet, and we have sent it one */
    uint16_t keepalive;
    uint8_t endpoint_len, endpoint[77]; /* as it was given, only to be given back */
};

/* All but the private key, which is wiped as it is read. */
struct muckle_wg_device {
    unsigned index; /* 0 for a wireguard-go in another network namespace */
    bool in_kernel;
    uint32_t fwmark;
    uint8_t public_key[MUCKLE_WG_KEY_LEN]; /* zeros for none */
    struct muckle_buffer entries, prefixes, sorted;
};

/* A new pre-shared key. It never makes a peer that does not exist. */
struct muckle_wg_change {
    const uint8_t *public_key, *preshared_key;
    /* Optional: ends the session. WireGuard does that only if the peer is removed, so it is added again like this. */
    const struct muckle_wg_entry *anew;
    const struct muckle_prefix *prefixes;
    /* Starts a handshake, which the other end would put off for 15 s, by a moment of keep-alives. */
    bool greets;
    uint16_t keepalive; /* the peer's, to be set again after either */
};

/* Starts as { 0 }, but for the first four members. */
struct muckle_wg_request {
    const char *name;
    uv_loop_t *loop;
    struct muckle_alarm *alarm; /* rings when there is news */
    uint64_t timeout;           /* for each silence of wireguard-go */

    muckle_error err;
    bool absent; /* the error is that there is no such interface */
    struct muckle_wg_device device;

    struct muckle_socket *socket;
    struct muckle_buffer in, out;
    uint64_t heard_at, heard_len;
};

/* Makes the changes, which it needs no longer when it returns. With none, it reads the interface into `device`. */
void muckle_wg_request_start(struct muckle_wg_request *request, const struct muckle_wg_change *changes, size_t count);
/* False while it runs. */
bool muckle_wg_request_poll(struct muckle_wg_request *request);
/* Wipes what it has read. One that still runs is given up, though wireguard-go may yet make its changes. */
void muckle_wg_request_clear(struct muckle_wg_request *request);

/* NULL if there is no such peer. */
const struct muckle_wg_entry *muckle_wg_find(const struct muckle_wg_device *device, const uint8_t *public_key);
const struct muckle_prefix *muckle_wg_prefixes(const struct muckle_wg_device *device,
                                               const struct muckle_wg_entry *entry);

/* For the two ways to a device. A prefix belongs to the last entry. They fail at MUCKLE_WG_LIST_MAX. */
struct muckle_wg_entry *muckle_wg_add_entry(struct muckle_wg_device *device);
struct muckle_wg_entry *muckle_wg_last_entry(const struct muckle_wg_device *device);
bool muckle_wg_add_prefix(struct muckle_wg_device *device, const struct muckle_prefix *prefix);
/* After the last entry, for muckle_wg_find(). */
MUCKLE_MUST_USE muckle_result muckle_wg_sort_entries(struct muckle_wg_device *device, muckle_error *err);
void muckle_wg_forget_peers(struct muckle_wg_device *device);

/* kernel.c. Both have ended when they return, with 0 or a value of errno. */
int muckle_wg_kernel_get(struct muckle_wg_device *device);
int muckle_wg_kernel_set(unsigned index, const struct muckle_wg_change *changes, size_t count);

/* userspace.c */
void muckle_wg_userspace_start(struct muckle_wg_request *request, const struct muckle_wg_change *changes, size_t count);
/* False while it runs. */
bool muckle_wg_userspace_poll(struct muckle_wg_request *request);

#endif
