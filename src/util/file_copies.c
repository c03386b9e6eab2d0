#include "util/file_copies.h"

#include <search.h>
#include <stdlib.h>

struct copy {
    const char *path;
    unsigned flags;
    struct muckle_buffer content;
};

static _Thread_local struct muckle_file_copies *current;

static int compare_paths(const void *first, const void *second)
{
    return strcmp(((const struct copy *)first)->path, ((const struct copy *)second)->path);
}

static int compare(const void *first, const void *second)
{
    const struct copy *a = first, *b = second;
    int by_path = compare_paths(a, b);

    return by_path != 0 ? by_path : (a->flags > b->flags) - (a->flags < b->flags);
}

static void free_copy(void *copy)
{
    muckle_buffer_free(&((struct copy *)copy)->content);
    free(copy);
}

void muckle_file_copies_free(struct muckle_file_copies *copies)
{
    tdestroy(copies->tree, free_copy);
    *copies = (struct muckle_file_copies){ 0 };
}

struct muckle_file_copies *muckle_file_copies_begin(struct muckle_file_copies *copies)
{
    return current = copies;
}

void muckle_file_copies_end(struct muckle_file_copies **copies)
{
    *copies = current = NULL;
}

const struct muckle_file_copies *muckle_file_copies_now(void)
{
    return current;
}

static const struct muckle_buffer *find(const struct muckle_file_copies *copies, const char *path, unsigned flags)
{
    struct copy **found = tfind(&(struct copy){ .path = path, .flags = flags }, &copies->tree, compare);

    return found != NULL ? &(*found)->content : NULL;
}

const struct muckle_buffer *muckle_file_copy_of(const struct muckle_file_copies *copies, const char *path)
{
    struct copy **found = tfind(&(struct copy){ .path = path }, &copies->tree, compare_paths);

    return found != NULL ? &(*found)->content : NULL;
}

const struct muckle_buffer *muckle_file_copy_find(const char *path, unsigned flags)
{
    return current != NULL && current->source != NULL ? find(current->source, path, flags) : NULL;
}

bool muckle_file_copy_add(const char *path, unsigned flags, struct muckle_bytes content)
{
    if (current == NULL || find(current, path, flags) != NULL)
        return true;
    size_t size = strlen(path) + 1;
    struct copy *copy = malloc(sizeof *copy + size);
    if (copy == NULL)
        return false;
    *copy = (struct copy){ .path = memcpy(copy + 1, path, size), .flags = flags };
    muckle_put(&copy->content, content);
    if (!copy->content.failed && tsearch(copy, &current->tree, compare) != NULL)
        return true;
    free_copy(copy);
    return false;
}
