#include "site/batch.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "config/settings_files.h"
#include "site/draft.h"
#include "site/retired.h"
#include "util/path.h"

#define UNDECIDED "%s/.staged"
#define DECIDED "%s/.adding"
#define SMALL_BATCH 8 /* peers */

muckle_result muckle_batch_begin(struct muckle_batch *batch, const char *peer_dir, size_t peers, muckle_error *err)
{
    MUCKLE_DRAFT draft = { 0 };

    batch->peer_dir = peer_dir;
    batch->large = peers > SMALL_BATCH;
    batch->made_peer_dir = !muckle_path_exists(peer_dir);
    MUCKLE_TRY(muckle_path(batch->folder, err, UNDECIDED, peer_dir));
    MUCKLE_TRY(muckle_draft_folder(&draft, batch->folder, MUCKLE_OWN_ACCESS(0755), err));
    draft.kept = true;
    return MUCKLE_OK;
}

muckle_result muckle_batch_add(struct muckle_batch *batch, const char *peer, const char *ending,
                               const struct muckle_buffer *content, muckle_error *err)
{
    char path[PATH_MAX];

    MUCKLE_TRY(muckle_explain(err, muckle_buffer_result(content)));
    MUCKLE_TRY(muckle_path(path, err, "%s/%s%s", batch->folder, peer, ending));
    muckle_file_set_durable(!batch->large);
    muckle_result result = muckle_file_write(path, muckle_buffer_bytes(content), MUCKLE_WRITE_PUBLIC, err);
    muckle_file_set_durable(true);
    return result;
}

muckle_result muckle_batch_commit(struct muckle_batch *batch, muckle_error *err)
{
    MUCKLE_DEFER(muckle_close) int fd = open(batch->folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    char decided[PATH_MAX];

    if (fd < 0 || (batch->large && syncfs(fd) != 0))
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot write to %s: %s", batch->peer_dir, strerror(errno));
    MUCKLE_TRY(muckle_path(decided, err, DECIDED, batch->peer_dir));
    MUCKLE_TRY(muckle_file_move(batch->folder, decided, err));
    return muckle_batch_finish(batch->peer_dir, err);
}

void muckle_batch_end(struct muckle_batch *batch)
{
    if (batch->folder[0] != '\0')
        muckle_remove_tree(batch->folder);
    if (batch->made_peer_dir)
        rmdir(batch->peer_dir);
}

static muckle_result move_all(const char *folder, const char *peer_dir, const char *ending, muckle_error *err)
{
    MUCKLE_DEFER(muckle_arena_free) struct muckle_arena arena = { 0 };
    char from[PATH_MAX], to[PATH_MAX];
    struct muckle_texts names;

    MUCKLE_TRY(muckle_folder_names(&names, &arena, folder, ending, err));
    for (size_t i = 0; i < names.count; i++) {
        MUCKLE_TRY(muckle_path(from, err, "%s/%s%s", folder, names.items[i], ending));
        MUCKLE_TRY(muckle_path(to, err, "%s/%s%s", peer_dir, names.items[i], ending));
        muckle_file_set_durable(i + 1 == names.count);
        muckle_result result = muckle_file_move(from, to, err);
        muckle_file_set_durable(true);
        MUCKLE_TRY(result);
    }
    return MUCKLE_OK;
}

muckle_result muckle_batch_finish(const char *peer_dir, muckle_error *err)
{
    /* A section comes after the card that it names, so the settings load at every moment. */
    static const char *const endings[] = { MUCKLE_CARD_ENDING, MUCKLE_RETIRED_ENDING, MUCKLE_DROP_IN_ENDING };
    char folder[PATH_MAX];

    MUCKLE_TRY(muckle_path(folder, err, UNDECIDED, peer_dir));
    muckle_remove_tree(folder);
    MUCKLE_TRY(muckle_path(folder, err, DECIDED, peer_dir));
    for (size_t i = 0; i < MUCKLE_COUNT(endings); i++)
        MUCKLE_TRY(move_all(folder, peer_dir, endings[i], err));
    rmdir(folder);
    return MUCKLE_OK;
}
