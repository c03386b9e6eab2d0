#include "engine/channel/first_keys.h"

#include <stdio.h>
#include <stdlib.h>

#include "crypto/hash.h"
#include "util/file.h"

#define LABEL "muckle first key"

enum {
    VERSION = 1,
    MARK_LEN = 8,
    FILE_MAX = 1 + MUCKLE_NODE_KMES_MAX * MARK_LEN
};

struct muckle_first_keys {
    struct muckle_workers *disk;
    struct muckle_job job;
    struct muckle_buffer file, writing; /* the second is the job's */
    bool unwritten;
    char path[];
};

static void write_file(void *owner)
{
    struct muckle_first_keys *keys = owner;

    /* A mark that is lost lets one more stage pass. A faulty disk shows when that stage saves its state. */
    muckle_result ignored = muckle_file_write(keys->path, muckle_buffer_bytes(&keys->writing),
                                              MUCKLE_WRITE_REPLACE | MUCKLE_WRITE_INHERIT, &(muckle_error){ 0 });
    (void)ignored;
}

static void write_if_due(void *owner)
{
    struct muckle_first_keys *keys = owner;

    if (keys->job.running)
        return;
    muckle_buffer_free(&keys->writing);
    if (!keys->unwritten)
        return;
    keys->unwritten = false;
    muckle_put(&keys->writing, muckle_buffer_bytes(&keys->file));
    keys->job = (struct muckle_job){ .work = write_file, .done = write_if_due, .owner = keys };
    muckle_job_start(keys->disk, &keys->job, true);
}

struct muckle_first_keys *muckle_first_keys_open(struct muckle_node *node)
{
    size_t size = strlen(node->folder.path) + sizeof "/first-qkd-keys";
    struct muckle_first_keys *keys = calloc(1, sizeof *keys + size);

    if (keys == NULL)
        return NULL;
    keys->disk = node->disk;
    snprintf(keys->path, size, "%s/first-qkd-keys", node->folder.path);
    if (muckle_file_read(&keys->file, "marks", keys->path, FILE_MAX, MUCKLE_READ_FRESH, &(muckle_error){ 0 }) !=
            MUCKLE_OK ||
        keys->file.len % MARK_LEN != 1 || keys->file.data[0] != VERSION) {
        muckle_buffer_free(&keys->file);
        muckle_put_int(&keys->file, VERSION, 1);
    }
    return keys;
}

void muckle_first_keys_free(struct muckle_first_keys *keys)
{
    if (keys == NULL)
        return;
    muckle_buffer_free(&keys->file);
    muckle_buffer_free(&keys->writing);
    free(keys);
}

bool muckle_first_keys_admit(struct muckle_first_keys *keys, const uint8_t key[MUCKLE_QKD_KEY_LEN], bool is_first)
{
    uint8_t labelled[sizeof LABEL - 1 + MUCKLE_QKD_KEY_LEN] = LABEL;
    struct muckle_hash hash;

    memcpy(labelled + sizeof LABEL - 1, key, MUCKLE_QKD_KEY_LEN);
    bool is_new = muckle_digest(&hash, MUCKLE_ARRAY(labelled)) == MUCKLE_OK;
    for (size_t at = 1; is_new && at < keys->file.len; at += MARK_LEN)
        is_new = memcmp(keys->file.data + at, hash.bytes, MARK_LEN) != 0;
    if (is_new && is_first) {
        if (keys->file.len == FILE_MAX) {
            muckle_buffer_drop(&keys->file, MARK_LEN);
            keys->file.data[0] = VERSION;
        }
        muckle_put(&keys->file, muckle_bytes_at(hash.bytes, MARK_LEN));
        keys->unwritten = true;
        write_if_due(keys);
    }
    muckle_wipe(labelled, sizeof labelled);
    muckle_wipe(&hash, sizeof hash);
    return is_new;
}
