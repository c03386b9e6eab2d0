/* One stage, in any mode and either role. A mode is a table of steps, and one driver walks it. */
#ifndef MUCKLE_PROTOCOL_HANDSHAKE_H
#define MUCKLE_PROTOCOL_HANDSHAKE_H

#include "crypto/aead.h"
#include "protocol/config.h"
#include "protocol/qkd_keys.h"
#include "protocol/schedule.h"
#include "protocol/state.h"

#define MUCKLE_STEPS_MAX 9
#define MUCKLE_NONCE_LEN 32
#define MUCKLE_KNOWN_MAX (2 * MUCKLE_CHAIN_MAX)
#define MUCKLE_MESSAGE_MAX 32768
#define MUCKLE_CERTIFICATE_MESSAGE_MAX 200000

struct muckle_handshake;

/* With the sender, this picks the traffic secret: IHTS or RHTS, IAHTS or RAHTS. */
enum muckle_keys_in_use {
    MUCKLE_IN_CLEAR,
    MUCKLE_UNDER_HS,
    MUCKLE_UNDER_AHS
};

/* A kind of message. Neither function sees the header or the encryption. */
struct muckle_content {
    const char *name;
    size_t max_len;
    muckle_result (*write)(struct muckle_handshake *hs, struct muckle_buffer *body);
    muckle_result (*read)(struct muckle_handshake *hs, struct muckle_reader *body);
};

struct muckle_step {
    enum muckle_role sender;
    enum muckle_keys_in_use keys;
    const struct muckle_content *content;
    muckle_result (*then)(struct muckle_schedule *s); /* once the message is in the transcript; or NULL */
};

struct muckle_mode {
    const struct muckle_step *steps;
    size_t count;
};

extern const struct muckle_mode muckle_mode_kem, muckle_mode_signature, muckle_mode_psk;
extern const struct muckle_content muckle_m1, muckle_m2, muckle_certificate, muckle_finished;

enum {
    MUCKLE_M1_QKD_OPTIONAL = 1,
    MUCKLE_M1_MAY_START_AFRESH = 2,
    MUCKLE_M1_RESUMES = 4,
    MUCKLE_M1_LATER = 8
};
enum {
    MUCKLE_M2_QKD_USED = 1,
    MUCKLE_M2_AFRESH = 2
};

/* The responder's view of m1, which stays in the inbox until m2 is written. */
struct muckle_m1_fields {
    struct muckle_bytes body, pk[MUCKLE_HALVES], state_mac, psk_mac;
};

struct muckle_handshake {
    enum muckle_role role;
    muckle_config *config;
    const muckle_peer *peer; /* NULL until a responder has m1 */
    muckle_error *err;
    muckle_need need;
    int64_t now;

    /* What m1 says. */
    unsigned suite[MUCKLE_SUITE_TOPICS], flags;
    char purpose[MUCKLE_PURPOSE_MAX + 1];
    uint8_t state_id[MUCKLE_STAGE_ID_LEN]; /* of the SecState, or of the stage that is resumed */
    struct muckle_qkd_keys qkd;
    struct muckle_continuity continuity;
    struct muckle_m1_fields m1;

    /* A later stage names the one before, so that no stage can be moved to another connection. */
    bool later;
    uint8_t previous[MUCKLE_STAGE_ID_LEN];

    /* The initiator's choice. */
    muckle_resume resume;
    bool parent_named;

    const struct muckle_mode *mode;
    size_t at;       /* the next step */
    size_t gathered; /* the messages of the peer's flight that the inbox holds, in its first gathered_len bytes */
    size_t gathered_len;
    struct muckle_buffer inbox, outbox;
    muckle_message messages[MUCKLE_STEPS_MAX];

    struct muckle_schedule schedule;
    struct muckle_traffic traffic[MUCKLE_UNDER_AHS + 1][MUCKLE_RESPONDER + 1];
    struct muckle_kem_key *ephemeral[MUCKLE_HALVES];

    struct muckle_claim claim;
    bool proven, leaves_no_ticket;
    struct muckle_standing standing;
    struct muckle_identity *own, *other;
    struct muckle_chain remembered, configured; /* those that we name to the peer */
    struct muckle_buffer peer_knows;            /* the digests that it names to us */
    uint8_t id[MUCKLE_STAGE_ID_LEN];
};

/* `peer` is NULL for a responder's first stage. Failures are described in `err`. Gives NULL if out of memory. */
struct muckle_handshake *muckle_handshake_new(enum muckle_role role, muckle_config *config, const muckle_peer *peer,
                                              muckle_error *err);
void muckle_handshake_free(struct muckle_handshake **hs);

/* handshake.c: takes input until the peer's flight is whole, and then has a need. */
MUCKLE_MUST_USE muckle_result muckle_handshake_receive(struct muckle_handshake *hs, struct muckle_reader *input,
                                                       bool authenticated);
MUCKLE_MUST_USE muckle_result muckle_handshake_work(struct muckle_handshake *hs, int64_t now);
void muckle_handshake_saved(struct muckle_handshake *hs);
/* The error for a message that does not parse. */
MUCKLE_MUST_USE muckle_result muckle_handshake_check_read(const struct muckle_handshake *hs,
                                                          const struct muckle_reader *body);
/* Sets what follows from the suite. */
void muckle_handshake_choose_mode(struct muckle_handshake *hs);
unsigned muckle_handshake_sources(const struct muckle_handshake *hs);

/* hello.c: the checks of m1 that need no secret. */
MUCKLE_MUST_USE muckle_result muckle_m1_parse(struct muckle_handshake *hs, struct muckle_bytes message);
MUCKLE_MUST_USE muckle_result muckle_handshake_check_suite(const struct muckle_handshake *hs);

/* hello_macs.c. Each covers the body before it; that of m2 covers m1 too. */
enum muckle_hello_mac {
    MUCKLE_STATE_MAC,
    MUCKLE_M1_PSK_MAC,
    MUCKLE_M2_PSK_MAC
};
MUCKLE_MUST_USE muckle_result muckle_hello_mac(struct muckle_handshake *hs, enum muckle_hello_mac which,
                                               struct muckle_bytes before, struct muckle_key *mac);
/* `mac` points into `body`. */
MUCKLE_MUST_USE muckle_result muckle_hello_mac_check(struct muckle_handshake *hs, enum muckle_hello_mac which,
                                                     struct muckle_bytes body, struct muckle_bytes mac);
/* The same two for the binder of the QKD key that m1 names at `index`. */
MUCKLE_MUST_USE muckle_result muckle_binder(struct muckle_handshake *hs, size_t index, struct muckle_bytes before,
                                            struct muckle_key *mac);
MUCKLE_MUST_USE muckle_result muckle_binder_check(struct muckle_handshake *hs, size_t index);

/* sources.c: the application's answer. `harmless` says that a failure leaves the need open. */
MUCKLE_MUST_USE muckle_result muckle_handshake_set_state(struct muckle_handshake *hs, muckle_state *state, int64_t now,
                                                         bool *harmless);
/* Sets the initiator's need once its state is settled. */
void muckle_handshake_state_settled(struct muckle_handshake *hs);

/* continuity.c, for a full stage. The initiator's two come as it writes m1, and when it has read m2. */
MUCKLE_MUST_USE muckle_result muckle_continuity_name_states(struct muckle_handshake *hs);
MUCKLE_MUST_USE muckle_result muckle_continuity_follow_m2(struct muckle_handshake *hs);
/* The responder's two come with the state, and with its first public-key work. */
MUCKLE_MUST_USE muckle_result muckle_continuity_find_states(struct muckle_handshake *hs);
MUCKLE_MUST_USE muckle_result muckle_continuity_check_m1(const struct muckle_handshake *hs);
/* Whether this end could start afresh under any policy. It may check a chain of certificates. */
bool muckle_continuity_has_nothing_to_guard(const struct muckle_handshake *hs);

/* notes.c: the `extensions` field of m3, and the notes of the last two messages. */
MUCKLE_MUST_USE muckle_result muckle_notes_write_m3(struct muckle_handshake *hs, struct muckle_buffer *body);
MUCKLE_MUST_USE muckle_result muckle_notes_read_m3(struct muckle_handshake *hs, struct muckle_reader *body);
MUCKLE_MUST_USE muckle_result muckle_notes_write(struct muckle_handshake *hs, struct muckle_buffer *note);
MUCKLE_MUST_USE muckle_result muckle_notes_read(struct muckle_handshake *hs, struct muckle_reader *note);
/* After the last message: fails if either end has refused to start afresh, and names the cause. */
MUCKLE_MUST_USE muckle_result muckle_notes_verdict(const struct muckle_handshake *hs);

static inline bool muckle_notes_refuse(const struct muckle_handshake *hs)
{
    return hs->continuity.ours.refuses || hs->continuity.theirs.refuses;
}

/* certificate.c: the digests of the certificates that a side holds for its peer. */
void muckle_known_write(const struct muckle_handshake *hs, struct muckle_buffer *body);
void muckle_known_read(struct muckle_handshake *hs, struct muckle_reader *body);

static inline bool muckle_handshake_resumes(const struct muckle_handshake *hs)
{
    return (hs->flags & MUCKLE_M1_RESUMES) != 0;
}

/* From here on the responder may accept at any time. */
static inline bool muckle_handshake_initiator_finished(const struct muckle_handshake *hs)
{
    return hs->schedule.IATS.len > 0;
}

static inline bool muckle_handshake_accepted(const struct muckle_handshake *hs)
{
    return hs->at == hs->mode->count && hs->need == MUCKLE_NEED_NOTHING;
}

#endif
