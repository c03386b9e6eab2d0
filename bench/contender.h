/* A program that handshakes.py times things in. Each links contender.c, which has main(), with one table of these. */
#ifndef BENCH_CONTENDER_H
#define BENCH_CONTENDER_H

#include <stdbool.h>
#include <stddef.h>

struct outcome {
    double cpu_us;
    size_t count; /* of the bytes that both ends sent, or of the operations */
};

struct contender {
    const char *name;
    struct outcome (*run)(int variant);
    int variant;
};
/* It ends with a row of zeros. */
extern const struct contender contenders[];

/* Takes the program's one argument, or NULL. Gives the name and version of the crypto library. */
const char *contenders_open(const char *argument);
void contenders_close(void);

/* Ends the program unless it holds. */
void require(bool holds, const char *what);

#endif
