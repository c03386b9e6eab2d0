/* Alerts: telling the peer why we stop, and putting its reason into words. */
#ifndef MUCKLE_PROTOCOL_ALERT_H
#define MUCKLE_PROTOCOL_ALERT_H

#include "protocol/wire.h"

#define MUCKLE_ALERT_MAX 512

struct muckle_alert {
    size_t body_len;
    uint8_t frame[MUCKLE_HEADER_LEN + MUCKLE_ALERT_MAX];
};

/* A stage sends the whole frame, and a record the body alone. */
static inline struct muckle_bytes muckle_alert_frame(const struct muckle_alert *alert)
{
    return muckle_bytes_at(alert->frame, MUCKLE_HEADER_LEN + alert->body_len);
}

static inline struct muckle_bytes muckle_alert_body(const struct muckle_alert *alert)
{
    return muckle_bytes_at(alert->frame + MUCKLE_HEADER_LEN, alert->body_len);
}

/* MUCKLE_ERR_REFUSED stands in for a code that is unknown, or that would say that the connection goes on. */
muckle_result muckle_alert_code(muckle_result code);
/* `aborted` keeps the text from the peer, whatever the code. `network` is the QKD network at fault, or empty. */
struct muckle_alert muckle_alert_for(const muckle_error *failure, bool aborted, const char *network);
/* The QKD network that an alert's body names, or no bytes. */
struct muckle_bytes muckle_alert_network(struct muckle_bytes body);
/* Always fails, with the peer's reason. */
MUCKLE_MUST_USE muckle_result muckle_alert_read(struct muckle_bytes body, bool authenticated, muckle_error *err);

#endif
