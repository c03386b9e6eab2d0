/* alice and bob with small keys, for tests that run thousands of stages, and a network that may meddle. */
#ifndef TESTS_SCENE_H
#define TESTS_SCENE_H

#include "support/pair.h"

enum kind {
    KIND_KEM,
    KIND_SIGNATURE,
    KIND_PSK,
    KIND_RESUMPTION, /* of a stage in mode kem, with a new QKD key */
    KINDS
};
#define FOR_EACH_KIND(kind) for (enum kind kind = 0; (kind) < KINDS; (kind)++)
extern const size_t kind_messages[KINDS];

/* The root that issues to the nodes of a scene, with no intermediate. */
const struct muckle_credentials *scene_root(void);
/* A node with hybrid keys, ML-KEM-512 and X25519, that requires QKD and continuity. */
void scene_node(struct node *node, const char *name, const char *peer_name, enum kind kind);
/* A second node with all the secrets of the first. */
void scene_twin(struct node *twin, const struct node *node, enum kind kind);
/* A new configuration with those settings, which the test may then change. */
void scene_configure(struct node *node, enum kind kind);
/* What is in the node's memory, as it would be stored. */
struct muckle_buffer node_state_bytes(struct node *node);

struct scene {
    struct node alice, bob;
    struct pair pair;
    enum kind kind;
    size_t frames; /* that the connection has sent, in both directions */
};
/* At first contact; but a resumption has its parent. */
void scene_start(struct scene *s, enum kind kind);
void scene_free(struct scene *s);
#define SCENE(name, kind)                       \
    MUCKLE_DEFER(scene_free) struct scene name; \
    scene_start(&(name), (kind))

/* Two full stages, after which bob holds only secret states and each knows the other's certificate. */
void scene_settle(struct scene *s);
/* New configurations for both, with these policies. */
void scene_set_policies(struct scene *s, muckle_policy qkd, muckle_policy continuity);
/* A new connection in place of the last: between any two nodes, or from alice to bob. The third also runs it. */
void scene_call_between(struct scene *s, struct node *initiator, struct node *responder);
void scene_call(struct scene *s);
void scene_connect(struct scene *s);

/* A frame on its way. It arrives only if the meddler delivers it. */
struct passing {
    size_t number; /* from 1 */
    struct end *from, *to;
    struct muckle_bytes frame;
};
typedef void meddler(const struct passing *passing, void *context);
void deliver(struct end *to, struct muckle_bytes bytes);
/* Takes the next frame off the front of honest output. */
struct muckle_bytes next_frame(struct muckle_reader *output);
/* Until neither end has more to say. */
void scene_run(struct scene *s, meddler *meddle, void *context);

/* A meddler that delivers each frame, and keeps a copy in the tape that is its context. */
struct tape {
    size_t count;
    struct muckle_buffer frames[40];
    bool from_initiator[40];
};
#define TAPE MUCKLE_DEFER(tape_free) struct tape
void tape_record(const struct passing *passing, void *tape);
void tape_free(struct tape *tape);

struct outcome {
    bool initiator_accepted, responder_accepted;
    bool refused; /* an end failed before the transport was cut */
};
/*
 * Runs the connection under the meddler, and then cuts it. Fails the test if the initiator has accepted without the
 * responder or with other keys, or if an end that has not accepted has another state than before, or any data.
 */
struct outcome scene_attack(struct scene *s, meddler *meddle, void *context);

/* A twin of the node as it is on its disk now, which does not require continuity. */
#define COPY(name, from, kind)                \
    MUCKLE_DEFER(node_free) struct node name; \
    scene_copy(&(name), (from), (kind))
void scene_copy(struct node *copy, const struct node *node, enum kind kind);
/* Runs a connection of its own. True if either end accepts. */
bool meet(struct node *initiator, struct node *responder);
/* A stage in each direction must succeed, and neither may start afresh. */
void assert_both_chains_go_on(struct scene *s);
void restart_both(struct scene *s);

bool end_accepted(const struct end *end);
/* The end has failed so by its own judgement, not on the peer's word. */
void assert_refuses(const struct end *end, muckle_result code, const char *text);

#endif
