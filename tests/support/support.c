#include "support/support.h"

#include <stdio.h>
#include <unistd.h>

#include <openssl/crypto.h>

void check_contains(const char *text, const char *part, const char *file, int line)
{
    if (text == NULL || strstr(text, part) == NULL) {
        print_error("\"%s\" lacks \"%s\"\n", text ? text : "(null)", part);
        _fail(file, line);
    }
}

static const char *path_under(const char *variable, const char *fallback, const char *name)
{
    static char path[4096];
    const char *folder = getenv(variable);

    snprintf(path, sizeof path, "%s/%s", folder ? folder : fallback, name);
    return path;
}

const char *vectors_path(const char *name)
{
    const char *folder = path_under("MUCKLE_VECTORS", "../shared", "");

    if (access(folder, R_OK) != 0) {
        printf("skipped: no outside vectors at %s; set MUCKLE_VECTORS\n", folder);
        exit(77);
    }
    return path_under("MUCKLE_VECTORS", "../shared", name);
}

const char *source_path(const char *name)
{
    return path_under("MUCKLE_SOURCE", ".", name);
}

struct muckle_buffer load_file(const char *path)
{
    struct muckle_buffer content = { 0 };
    uint8_t block[4096];
    FILE *file = fopen(path, "rb");

    if (file == NULL) {
        fail_msg("cannot open %s", path);
        return content;
    }
    for (size_t got; (got = fread(block, 1, sizeof block, file)) > 0;)
        muckle_put(&content, muckle_bytes_at(block, got));
    fclose(file);
    assert_false(content.failed);
    return content;
}

json_t *load_json(const char *path)
{
    json_error_t error;
    json_t *root = json_load_file(path, 0, &error);

    if (root == NULL)
        fail_msg("%s: %s", path, error.text);
    return root;
}

struct muckle_buffer from_hex(const char *hex)
{
    struct muckle_buffer bytes = { 0 };

    assert_int_equal(strlen(hex) % 2, 0);
    for (; *hex != '\0'; hex += 2) {
        int high = OPENSSL_hexchar2int((unsigned char)hex[0]), low = OPENSSL_hexchar2int((unsigned char)hex[1]);
        assert_true(high >= 0 && low >= 0);
        muckle_put_int(&bytes, (uint64_t)high * 16 + (uint64_t)low, 1);
    }
    return bytes;
}

struct muckle_buffer hex_member(const json_t *object, const char *name)
{
    const char *hex = json_string_value(json_object_get(object, name));

    if (hex == NULL) {
        fail_msg("no member %s", name);
        return (struct muckle_buffer){ 0 };
    }
    return from_hex(hex);
}
