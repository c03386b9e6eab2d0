/* Many small allocations that end together. An arena starts as { 0 }. */
#ifndef MUCKLE_UTIL_ARENA_H
#define MUCKLE_UTIL_ARENA_H

#include "base/bytes.h"

struct muckle_arena {
    struct muckle_arena_block *newest;
};

/* Zeroed, or NULL. */
void *muckle_arena_alloc(struct muckle_arena *arena, size_t size);
/* A copy with a NUL behind it, or NULL. */
char *muckle_arena_text(struct muckle_arena *arena, struct muckle_bytes text);
/* Gives an array of `count` items, made by this function, room for one more. NULL on failure. */
void *muckle_arena_extend(struct muckle_arena *arena, void *items, size_t count, size_t item_size);
void muckle_arena_free(struct muckle_arena *arena);

#endif
