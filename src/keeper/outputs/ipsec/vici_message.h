/* The packets and messages of VICI, the control protocol of strongSwan's charon. */
#ifndef MUCKLE_KEEPER_OUTPUTS_IPSEC_VICI_MESSAGE_H
#define MUCKLE_KEEPER_OUTPUTS_IPSEC_VICI_MESSAGE_H

#include "crypto/buffer.h"

#define MUCKLE_VICI_PACKET_MAX ((size_t)512 * 1024) /* charon's own limit */

enum muckle_vici_type {
    MUCKLE_VICI_REQUEST = 0,
    MUCKLE_VICI_RESPONSE = 1,
    MUCKLE_VICI_UNKNOWN_REQUEST = 2,
    MUCKLE_VICI_REGISTER = 3,
    MUCKLE_VICI_CONFIRM = 5,
    MUCKLE_VICI_UNKNOWN_EVENT = 6,
    MUCKLE_VICI_EVENT = 7,
};

struct muckle_vici_packet {
    enum muckle_vici_type type;
    struct muckle_bytes name, message;
};

enum muckle_vici_kind {
    MUCKLE_VICI_SECTION = 1,
    MUCKLE_VICI_VALUE = 3,
    MUCKLE_VICI_LIST = 4,
    MUCKLE_VICI_ITEM = 5,
};

/* The content of a section or a list is its elements. */
struct muckle_vici_element {
    enum muckle_vici_kind kind;
    struct muckle_bytes name, content;
};

/* False unless `bytes` is a packet that charon may send, with a message that is well formed throughout. */
bool muckle_vici_parse(struct muckle_vici_packet *packet, struct muckle_bytes bytes);
/* Takes the first element off `*rest`. False at the end. */
bool muckle_vici_take(struct muckle_bytes *rest, struct muckle_vici_element *element);
/* The content of the element of that name; empty if there is none. */
struct muckle_bytes muckle_vici_get(struct muckle_bytes elements, enum muckle_vici_kind kind, const char *name);
bool muckle_vici_is(struct muckle_bytes bytes, const char *text);
bool muckle_vici_says(struct muckle_bytes elements, const char *name, const char *value);
bool muckle_vici_lists(struct muckle_bytes elements, const char *name, const char *item);

void muckle_vici_put(struct muckle_buffer *message, const char *name, struct muckle_bytes value);
void muckle_vici_put_text(struct muckle_buffer *message, const char *name, const char *value);
/* A list of one item. */
void muckle_vici_put_list(struct muckle_buffer *message, const char *name, const char *item);

#endif
