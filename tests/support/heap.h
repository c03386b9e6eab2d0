/* Watching libcrypto's allocator, which is the library's too. For one thread at a time. */
#ifndef TESTS_HEAP_H
#define TESTS_HEAP_H

#include "base/bytes.h"

struct heap {
    size_t allocations, live;
    size_t fail_at;                             /* the allocation of this number fails; 0 for none */
    void (*on_free)(struct muckle_bytes block); /* or NULL */
};
extern struct heap heap;

/* Must come before any use of libcrypto. */
void heap_install(void);
void heap_visit_live(void (*visit)(struct muckle_bytes block));

#endif
