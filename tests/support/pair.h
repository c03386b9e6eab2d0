/* Two nodes and the connections between them, in memory, with a made-up clock, KME and disk. */
#ifndef TESTS_PAIR_H
#define TESTS_PAIR_H

#include "support/support.h"

#include <muckle/muckle.h>

#include "pki/issue.h"

#define TEST_EPOCH 1800000000
#define TEST_DAY 86400
extern int64_t test_now;

/* Made on first use, and kept. Certificates hold from a day before TEST_EPOCH; a node's for 30 days after it. */
const struct muckle_credentials *test_root(void);
const struct muckle_credentials *test_intermediate(void);
struct muckle_credentials test_credentials(const char *name, const char *algorithm);
/* The intermediate's CRL, revoking the leaf of this chain. */
struct muckle_buffer test_crl(const struct muckle_buffer *chain);

struct node {
    const char *name, *peer_name, *mode;
    struct muckle_credentials credentials;
    muckle_config *config;
    muckle_peer *peer;
    muckle_state *state;
    struct muckle_buffer disk;
    bool kme_down, kme_lies;
    const char *faulty_network; /* the one that those two are about; NULL for all */
    bool networks_are_one;      /* they all give the same key for an ID */
    bool version_1;             /* it neither sends nor sees the extension for binding */
    const char *next_key_id;    /* or NULL for a new one */
    unsigned keys_fetched;
};

/* `algorithm` is that of the long-term key; NULL for the mode's default. */
void node_start(struct node *node, const char *name, const char *peer_name, const char *mode, const char *algorithm);
/* A new configuration, with default settings, from the node's credentials. */
void node_configure(struct node *node);
/* Gives its peer the QKD networks that have these letters as names. */
void node_mix(struct node *node, muckle_policy policy, const char *letters);
/* Forgets all that is not on its disk. */
void node_restart(struct node *node);
void node_lose_state(struct node *node);
void node_free(struct node *node);

/* The bytes that follow the messages of a first contact. */
#define RECEIPT_BYTES 21

struct end {
    struct node *node;
    muckle_conn *conn;
    struct muckle_buffer incoming; /* from the wire, not yet used */
    struct muckle_buffer data;     /* what the connection has delivered */
    muckle_need stop_at;           /* a need to leave open */
    bool reads_nothing;
    unsigned saves;
    size_t piece;                         /* the most bytes to give it at once; 0 for all */
    void (*before_work)(struct end *end); /* or NULL */
    void *context;                        /* for that */
};

struct pair {
    struct end i, r;
    size_t bytes; /* carried, in both directions */
};

void pair_start(struct pair *pair, struct node *initiator, struct node *responder);
/* Answers needs and feeds input, until the end can do no more. */
void end_run(struct end *end);
/* Takes the output, for the caller to deliver or not. */
struct muckle_buffer end_output(struct end *end);
/* Runs `from`, and delivers its output. Gives the number of bytes. */
size_t pair_carry(struct pair *pair, struct end *from);
/* Carries flights, the initiator's first. */
void pair_carry_flights(struct pair *pair, size_t count);
/* Until neither end has more to say. */
void pair_run(struct pair *pair);
void pair_free(struct pair *pair);

void end_send(struct end *end, const char *text);
void assert_got(const struct end *end, const char *text);
/* Both ends have accepted their stage `number`, with the same keys. */
void assert_agreed(const struct pair *pair, uint64_t number);
/* The end has failed so, and exports nothing. */
void assert_failed(const struct end *end, muckle_result code, const char *text);

/* One connection with one stage, which must succeed. The report's pointers to messages do not hold. */
muckle_stage run_stage(struct node *initiator, struct node *responder, size_t *bytes);

/* alice and bob, at TEST_EPOCH, and room for one connection. */
struct world {
    struct node alice, bob;
    struct pair pair;
};
void world_start(struct world *world, const char *mode, const char *algorithm);
void world_free(struct world *world);
/* A new connection from alice to bob, in place of the last. The second also runs it. */
void world_call(struct world *world);
void world_connect(struct world *world);
#define WORLD(name, mode)                       \
    MUCKLE_DEFER(world_free) struct world name; \
    world_start(&(name), (mode), NULL)

extern const char *const test_modes[3];

#endif
