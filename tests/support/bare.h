/* A whole connection with no buffer between its ends, so that each allocation and each copy is the library's own. */
#ifndef TESTS_BARE_H
#define TESTS_BARE_H

#include "support/scene.h"

#define BARE_TEXT "what alice and bob tell each other"

struct bare {
    struct scene *scene; /* its nodes give the configurations and the stored states, and stay as they are */
    uint64_t stages;     /* 1 or 2 */
    void (*on_start)(struct bare *run);
    void (*on_stage)(struct bare *run, uint64_t number); /* once both have accepted it; each may be NULL */
    /* Makes the calls that derive keys, in a place of its choosing; or NULL. */
    void (*call)(void *(*function)(void *), void *argument);

    struct end ends[2];
    size_t side; /* whose turn it is */
    muckle_state *states[2];
    muckle_error errors[2]; /* each end's first failure */
    uint8_t exported[2][32];
    bool finished;
};

/* Loads the states, runs the stages with an export and a record each way after each, closes, and frees all. */
void bare_run(struct bare *run);

#endif
