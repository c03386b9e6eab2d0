#include "qkd/json.h"

#include <malloc.h>
#include <pthread.h>
#include <stdlib.h>

static void wiping_free(void *block)
{
    if (block != NULL)
        muckle_wipe(block, malloc_usable_size(block));
    free(block);
}

/* The parser leaves copies of each string in its own buffers. Blocks made before this stay good for wiping_free. */
static void install_wiping_free(void)
{
    json_malloc_t allocate;
    json_free_t release;

    json_get_alloc_funcs(&allocate, &release);
    if (allocate == malloc && release == free)
        json_set_alloc_funcs(malloc, wiping_free);
}

void muckle_qkd_json_init(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;

    pthread_once(&once, install_wiping_free);
}

static void wipe_strings(json_t *value)
{
    if (json_is_string(value))
        muckle_wipe((char *)json_string_value(value), json_string_length(value));
    for (size_t i = 0; i < json_array_size(value); i++)
        wipe_strings(json_array_get(value, i));
    for (void *at = json_object_iter(value); at != NULL; at = json_object_iter_next(value, at))
        wipe_strings(json_object_iter_value(at));
}

void muckle_qkd_json_release(json_t **value)
{
    wipe_strings(*value);
    json_decref(*value);
    *value = NULL;
}

json_t *muckle_qkd_json_object(struct muckle_bytes text)
{
    muckle_qkd_json_init();
    if (text.len == 0 || memchr(text.data, '\0', text.len) != NULL)
        return NULL;
    /* Jansson's own error text quotes the input, so it is not asked for. */
    json_t *value = json_loadb((const char *)text.data, text.len, JSON_REJECT_DUPLICATES | JSON_ALLOW_NUL, NULL);
    if (!json_is_object(value))
        muckle_qkd_json_release(&value);
    return value;
}

struct muckle_bytes muckle_qkd_json_text(const json_t *value)
{
    return muckle_bytes_at(json_string_value(value), json_string_length(value));
}
