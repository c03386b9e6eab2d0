/*
 * All that the daemon's two processes say to each other. The engine runs the stages and reads the network, and the
 * keeper holds the privileges and the outputs. Both are one run of one program, so the messages have no version.
 *
 * A message is `type u8 ‖ body<4>`. A `peer` is a configured peer's name<1>. Times are on the clock of io/clock.h.
 */
#ifndef MUCKLE_IO_MESSAGES_H
#define MUCKLE_IO_MESSAGES_H

#include <muckle/muckle.h>

#include "crypto/buffer.h"
#include "io/network.h"
#include "io/socket.h"

#define MUCKLE_OUTPUT_KEY_LEN 32
#define MUCKLE_OUTPUT_CHECK_LEN 16
#define MUCKLE_OUTPUT_OFFER_MAX 128
#define MUCKLE_OUTPUT_KINDS_MAX 6

/* Together under the 5 s within which a change must show. */
#define MUCKLE_READ_EVERY_MS 2000
#define MUCKLE_READ_PATIENCE_MS 2500

#define MUCKLE_PING_EVERY_MS 500
#define MUCKLE_STALL_PINGS 15  /* a process that has missed so many stands still */
#define MUCKLE_REQUEST_MAX 256 /* bytes in the body of an engine's message */

enum muckle_say {
    /* From the engine. A `request` counts up for each peer, and its reports name the last one that was carried out. */
    MUCKLE_SAY_BIND = 1, /* peer ‖ request u64 ‖ facts: a new stage. The reports then ask for a key for each output */
    MUCKLE_SAY_INSTALL, /* peer ‖ request u64, that of the bind ‖ kind u8 ‖ key[32] ‖ the peer's offer, if any */
    MUCKLE_SAY_ACTIVATE,     /* peer ‖ request u64: both ends have installed the stage's keys */
    MUCKLE_SAY_WITHDRAW,     /* peer ‖ request u64 */
    MUCKLE_SAY_DIAL_REQUEST, /* peer ‖ number u64: from the output with this check number at the peer */
    MUCKLE_SAY_READ,         /* muckle_reread u64: read the settings again, and answer with MUCKLE_SAY_HAVE_READ */
    MUCKLE_SAY_COMMIT,       /* takes u64: take those settings over, or forget them */
    MUCKLE_SAY_PING,         /* number u64 */
    MUCKLE_SAY_STOP,         /* 0 u64: withdraw all keys for good. The keeper ends when the engine closes the socket */

    /* From the keeper. An `error` is code u8 ‖ text<2>. */
    MUCKLE_SAY_REPORT,    /* peer ‖ report */
    MUCKLE_SAY_HAVE_READ, /* error ‖ muckle_settings_digest() u64 ‖ each peer whose outputs the settings change */
    MUCKLE_SAY_PONG,      /* number u64: behind the reports of all that came before that ping */
};

/* Of the stage that a key came from. It has no padding, and travels as it lies in memory. */
struct muckle_key_facts {
    uint64_t time; /* 0 for no key */
    uint8_t id[MUCKLE_STAGE_ID_LEN];
    uint64_t sources;
    int64_t peer_not_after;
    char mode[16], kem[32];
};

/* How one output stands. The texts are borrowed, and an empty one stands for none. */
struct muckle_output_report {
    const char *name, *place, *holds, *note, *fence; /* as in status */
    uint64_t kind;                                   /* its row in the keeper's table */
    uint64_t key_time, lapses;
    uint64_t dial_requests; /* how often it has asked the same output at the peer to dial */
    bool verified;

    /* What its key is made from: see `struct muckle_output_kind`. */
    const char *label, *check_label, *mismatch;
    uint64_t check_number;
    bool offers;    /* the context is for the peer, and the key waits for the peer's */
    bool wants_key; /* of the stage of the report's `bound`, with this context */
    struct muckle_bytes context;
};

/* How a peer's outputs stand. */
struct muckle_report {
    uint64_t bound, done; /* the last bind that the keeper has heard, and the last request that it has carried out */
    const char *failure;  /* of that stage, at any output */
    const char *trouble;  /* why an output does not hold the key that it should */
    struct muckle_key_facts
        held; /* the oldest key that an output holds. None if one holds none, unless it is overdue */
    uint64_t lapses;
    uint64_t wishes;    /* how often an output has needed a new stage */
    bool lacks_a_place; /* an output's place is gone or does not answer, so that a stage would be wasted */
    size_t output_count;
    struct muckle_output_report outputs[MUCKLE_OUTPUT_KINDS_MAX];
};

void muckle_put_report(struct muckle_buffer *out, const struct muckle_report *report);
/* No bytes give a report with nothing in it. */
void muckle_read_report(struct muckle_report *report, struct muckle_bytes bytes);
void muckle_put_error(struct muckle_buffer *out, const muckle_error *err);
void muckle_read_error(struct muckle_reader *body, muckle_error *err);
/* False if the field is no name. */
bool muckle_read_peer(struct muckle_reader *body, char name[MUCKLE_NAME_MAX + 1]);

/* One end of the socket between the two. Starts as { 0 }. What is said in one turn of the loop leaves in one write. */
struct muckle_messenger {
    struct muckle_socket *socket;
    struct muckle_buffer in, out;
    bool broken; /* the other process is gone, has said what it must not, or a message was lost for lack of memory */
};

/* Gives false for a message that must not be said. */
typedef bool muckle_hear_fn(void *owner, enum muckle_say type, struct muckle_reader *body);

void muckle_messenger_say(struct muckle_messenger *messenger, enum muckle_say type, const struct muckle_buffer *body);
void muckle_messenger_say_number(struct muckle_messenger *messenger, enum muckle_say type, uint64_t number);
void muckle_messenger_send(struct muckle_messenger *messenger);
/* Reads once, and passes each whole message on. True if anything came. */
bool muckle_messenger_receive(struct muckle_messenger *messenger, size_t body_max, muckle_hear_fn *hear, void *owner);
void muckle_messenger_close(struct muckle_messenger *messenger);

/* One process's ends of the two sockets between them. */
struct muckle_ends {
    int messages, sockets;
};
/* False and errno on failure. */
bool muckle_ends_new(struct muckle_ends *engines, struct muckle_ends *keepers);

/* borrow.c: on the second socket, the engine asks for a TCP socket that it has no capability to make. */
struct muckle_socket_request {
    uint32_t serial, mark;
    union muckle_endpoint at; /* to bind it to. With port 0, only the family counts */
};
void muckle_sockets_borrow_from(int fd);
/* Waits for the keeper, a second at most. Gives -1 and errno on failure, and leaves errno alone if there is no keeper.
 */
int muckle_socket_borrow(const union muckle_endpoint *at, uint32_t mark);
/* The keeper's answer: `fd`, or if that is -1, the `cause`. */
void muckle_socket_lend(int to, const struct muckle_socket_request *request, int fd, int cause);

#endif
