/*
 * Linked into the program under ThreadSanitizer. When one thread adds to OpenSSL's table of names while another reads
 * it, the sanitizer reports a race, but only in the rare run in which they meet. This makes every late name a failure.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <openssl/crypto.h>

/* In OpenSSL 3.5, only the table of names allocates in this file. */
static void *allocate(size_t size, const char *file, int line)
{
    (void)line;
    if (file != NULL && strstr(file, "/hashtable.c") != NULL && gettid() != getpid()) {
        fputs("ERROR: ThreadSanitizer: a thread gave OpenSSL a new name; extend muckle_openssl_preload()\n", stderr);
        abort();
    }
    return size == 0 ? NULL : malloc(size);
}

static void *reallocate(void *memory, size_t size, const char *file, int line)
{
    return memory == NULL ? allocate(size, file, line) : realloc(memory, size);
}

static void release(void *memory, const char *file, int line)
{
    (void)file;
    (void)line;
    free(memory);
}

__attribute__((constructor)) static void watch_names(void)
{
    if (OPENSSL_version_major() == 3 && OPENSSL_version_minor() == 5 &&
        !CRYPTO_set_mem_functions(allocate, reallocate, release))
        abort();
}
