#include "util/arena.h"

#include <stdlib.h>

struct muckle_arena_block {
    struct muckle_arena_block *older;
    max_align_t memory[];
};

void *muckle_arena_alloc(struct muckle_arena *arena, size_t size)
{
    struct muckle_arena_block *block = calloc(1, sizeof *block + size);

    if (block == NULL)
        return NULL;
    block->older = arena->newest;
    arena->newest = block;
    return block->memory;
}

char *muckle_arena_text(struct muckle_arena *arena, struct muckle_bytes text)
{
    char *copy = muckle_arena_alloc(arena, text.len + 1);

    if (copy != NULL)
        muckle_copy(copy, text);
    return copy;
}

/* The room doubles, so an array is full when its count is 0 or a power of two. */
void *muckle_arena_extend(struct muckle_arena *arena, void *items, size_t count, size_t item_size)
{
    if ((count & (count - 1)) != 0)
        return items;
    void *larger = muckle_arena_alloc(arena, (count > 0 ? 2 * count : 1) * item_size);
    if (larger != NULL)
        muckle_copy(larger, muckle_bytes_at(items, count * item_size));
    return larger;
}

void muckle_arena_free(struct muckle_arena *arena)
{
    while (arena->newest != NULL) {
        struct muckle_arena_block *block = arena->newest;
        arena->newest = block->older;
        free(block);
    }
}
