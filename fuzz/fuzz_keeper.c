/*
 * What a hostile engine says to a real keeper, whose peer "bob" has a key file and whose peer "carol" has no output.
 * Whatever it says, the keeper must end when the engine does, and leave no key and no other file.
 *
 * Input: pieces, each behind a byte with its length. The keeper runs after each, so an empty one gives it time.
 */
#include "support/support.h"

#include <stdio.h>
#include <unistd.h>

#include "keeper/keeper.h"
#include "util/file.h"
#include "util/path.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

#define PIECES_MAX 32
#define SETTINGS "[node]\nname = alice\n[peer bob]\nqkd = off\nkey_file = keys/bob\n[peer carol]\nqkd = off\n"

static char folder[] = "/tmp/muckle-fuzz-XXXXXX", config[PATH_MAX], keys[PATH_MAX];
static uv_loop_t loop;
static struct muckle_outputs outputs = { .loop = &loop };
static struct muckle_workers *disk;

static void remove_folder(void)
{
    muckle_remove_tree(folder);
}

static void start(void)
{
    assert_non_null(mkdtemp(folder));
    atexit(remove_folder);
    assert_ok(muckle_path(config, NULL, "%s/muckle.conf", folder));
    assert_ok(muckle_path(keys, NULL, "%s/keys", folder));
    assert_ok(muckle_file_write(config, muckle_text(SETTINGS), MUCKLE_WRITE_NEW, NULL));
    assert_int_equal(uv_loop_init(&loop), 0);
    assert_non_null(disk = muckle_workers_new(&loop, 1));
}

static bool is_idle(void)
{
    return muckle_workers_idle(disk) && muckle_workers_idle(outputs.threads[0]) &&
           muckle_workers_idle(outputs.threads[1]);
}

static void settle(void)
{
    for (int calm = 0; calm < 4; calm = is_idle() ? calm + 1 : 0)
        uv_run(&loop, UV_RUN_NOWAIT);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct muckle_reader script = muckle_reader_of(muckle_bytes_at(data, size));
    struct muckle_settings *settings;
    int ends[2];

    if (disk == NULL)
        start();
    struct muckle_keeper keeper = { .outputs = &outputs, .disk = disk };
    assert_int_equal(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends), 0);
    assert_ok(muckle_settings_read(&settings, config, NULL));
    assert_ok(muckle_keeper_open(&keeper, settings, ends[0], NULL));
    for (size_t pieces = 0; script.left > 0 && pieces < PIECES_MAX; pieces++) {
        size_t len = muckle_read_int(&script, 1);
        struct muckle_bytes piece = muckle_read(&script, muckle_min(len, script.left));
        if (piece.len > 0)
            send(ends[1], piece.data, piece.len, MSG_NOSIGNAL);
        settle();
        assert_true(keeper.engine.in.len <= 5 + MUCKLE_REQUEST_MAX);
        MUCKLE_EACH (item, &keeper.peers)
            assert_true(MUCKLE_OWNER(item, struct muckle_keeper_peer, link)->stage.time <= muckle_now(&loop));
    }
    close(ends[1]);
    while (!muckle_keeper_ended(&keeper) || !is_idle())
        settle();
    assert_ok(muckle_keeper_result(&keeper, NULL));
    muckle_keeper_close(&keeper);
    settle();
    assert_true(rmdir(keys) == 0 || !muckle_path_exists(keys));
    return 0;
}
