#include "support/heap.h"

#include <errno.h>
#include <stdalign.h>
#include <stdlib.h>
#include <sys/queue.h>

#include <openssl/crypto.h>

struct block {
    LIST_ENTRY(block) link;
    size_t size;
    alignas(max_align_t) uint8_t bytes[];
};

struct heap heap;
static LIST_HEAD(, block) blocks;

static struct block *block_of(void *memory)
{
    return (void *)((char *)memory - offsetof(struct block, bytes));
}

/* Zeroed, so that a block holds only what its own user put there. */
static void *allocate(size_t size, const char *file, int line)
{
    struct block *block = size == 0 || ++heap.allocations == heap.fail_at ? NULL : calloc(1, sizeof *block + size);

    (void)file;
    (void)line;
    if (block == NULL) {
        errno = size > 0 ? ENOMEM : errno; /* as malloc does */
        return NULL;
    }
    block->size = size;
    LIST_INSERT_HEAD(&blocks, block, link);
    heap.live++;
    return block->bytes;
}

static void release(void *memory, const char *file, int line)
{
    (void)file;
    (void)line;
    if (memory == NULL)
        return;
    struct block *block = block_of(memory);
    if (heap.on_free != NULL)
        heap.on_free(muckle_bytes_at(memory, block->size));
    LIST_REMOVE(block, link);
    heap.live--;
    free(block);
}

/* Always moves, which is the worst that realloc may do to a secret. */
static void *reallocate(void *memory, size_t size, const char *file, int line)
{
    void *moved = allocate(size, file, line);

    if (moved != NULL && memory != NULL)
        memcpy(moved, memory, muckle_min(size, block_of(memory)->size));
    if (moved != NULL || size == 0)
        release(memory, file, line);
    return moved;
}

void heap_install(void)
{
    if (!CRYPTO_set_mem_functions(allocate, reallocate, release))
        abort();
}

void heap_visit_live(void (*visit)(struct muckle_bytes block))
{
    for (const struct block *block = LIST_FIRST(&blocks); block != NULL; block = LIST_NEXT(block, link))
        visit(muckle_bytes_at(block->bytes, block->size));
}
