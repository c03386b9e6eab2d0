/* Lists of modes and algorithms, as settings and refusals spell them. */
#ifndef MUCKLE_PROTOCOL_CHOICE_H
#define MUCKLE_PROTOCOL_CHOICE_H

#include "base/bytes.h"
#include "base/error.h"

#define MUCKLE_CHOICE_MAX 24

/* The numbers of the modes on the wire. */
enum {
    MUCKLE_MODE_KEM = 1,
    MUCKLE_MODE_SIGNATURE = 2,
    MUCKLE_MODE_PSK = 3
};
enum {
    MUCKLE_NO_CLASSICAL_KEM = 0
};

enum muckle_topic {
    MUCKLE_TOPIC_MODE,
    MUCKLE_TOPIC_KEM,
    MUCKLE_TOPIC_CLASSICAL_KEM,
    MUCKLE_TOPIC_AEAD,
    MUCKLE_SUITE_TOPICS, /* m1 names one of each of the above */
    MUCKLE_TOPIC_LONG_TERM_KEY = MUCKLE_SUITE_TOPICS,
    MUCKLE_TOPICS,
};

/* Wire numbers, the preferred one first. */
struct muckle_choice {
    size_t count;
    unsigned ids[MUCKLE_CHOICE_MAX];
};

/* Leaves `choice` as it was on failure. */
MUCKLE_MUST_USE muckle_result muckle_choice_parse(struct muckle_choice *choice, enum muckle_topic topic,
                                                  const char *list, muckle_error *err);
bool muckle_choice_has(const struct muckle_choice *choice, unsigned id);
/* NULL for a number that we do not know. */
const char *muckle_choice_name(enum muckle_topic topic, unsigned id);
/* MUCKLE_ERR_SUITE, naming what `choice` takes, unless it has `id`. */
MUCKLE_MUST_USE muckle_result muckle_choice_require(const struct muckle_choice *choice, enum muckle_topic topic,
                                                    unsigned id, muckle_error *err);
/* The number for a name; false if the topic has none such. */
bool muckle_choice_find(enum muckle_topic topic, struct muckle_bytes name, unsigned *id);

#endif
