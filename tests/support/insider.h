/* An end that holds its keys and runs the real code, while a test watches its secrets or changes what it says. */
#ifndef TESTS_INSIDER_H
#define TESTS_INSIDER_H

#include "support/scene.h"

#include "protocol/conn.h"

/* It starts as { 0 } but for the members that the test sets. */
struct insider {
    struct muckle_mode mode; /* first, so that a handshake leads back here */
    struct muckle_step steps[MUCKLE_STEPS_MAX];
    struct muckle_content contents[MUCKLE_STEPS_MAX];
    const struct muckle_mode *honest;

    /* Changes the plaintext of its message of this number (0 for all), before that is encrypted and hashed. */
    size_t message;
    void (*edit)(struct insider *in, struct muckle_handshake *hs, struct muckle_buffer *body);
    /* Runs after each message, hs->at being its number, before the keys that follow from it are derived. */
    void (*after_message)(struct insider *in, struct muckle_handshake *hs);
    void *context;
    /* If set, it reads no certificate, signature or MAC, and takes this for its peer. */
    const struct node *credulous_of;

    bool edited;
    struct muckle_schedule keys; /* as they stood after its latest message, without OpenSSL's contexts */
};

/* For this stage and the later ones. */
void insider_join(struct insider *in, struct end *end);
/* For after_message: appends the outbox to the buffer that is its context. */
void insider_keep_outbox(struct insider *in, struct muckle_handshake *hs);
/* Whether the initiator sends the message of this number. */
bool initiator_sends(enum kind kind, size_t number);
/* The end of the scene's connection that sends the message, and the other. */
struct end *sender_of(struct scene *s, size_t number);
struct end *receiver_of(struct scene *s, size_t number);
const struct muckle_mode *mode_of(enum kind kind);

/* The fields of m1 and m2, borrowed, without their lengths. Those that m2 lacks stay empty. */
struct hello {
    size_t number;
    struct muckle_bytes version, mode, kem, classical_kem, aead, flags, nonce, name, purpose, state_id, previous,
        key_id, known, pq, classical, extensions, macs;
};
struct hello hello_read(size_t number, struct muckle_bytes body);
struct muckle_buffer hello_write(const struct hello *hello);
/* Ends the m1 or m2 that is being written with the MACs that the handshake's secrets give. */
void hello_put_macs(struct muckle_handshake *hs, struct muckle_buffer *body);
/* Replaces the body by `hello`, under those MACs. */
void hello_rewrite(struct muckle_handshake *hs, struct hello hello, struct muckle_buffer *body);

#endif
