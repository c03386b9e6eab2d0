#include "support/support.h"

#include <errno.h>
#include <glob.h>
#include <signal.h>
#include <stdio.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "util/file.h"
#include "util/passphrase.h"
#include "util/path.h"

static char folder[PATH_MAX];

static int enter_new_folder(void **state)
{
    (void)state;
    snprintf(folder, sizeof folder, "/tmp/muckle-test-XXXXXX");
    return mkdtemp(folder) == NULL || chdir(folder) != 0;
}

static int remove_folder(void **state)
{
    (void)state;
    muckle_remove_tree(folder);
    return muckle_path_exists(folder);
}

static void assert_file(const char *path, const char *content, unsigned mode)
{
    MUCKLE_BUFFER file = { 0 };
    struct stat info;

    assert_ok(muckle_file_read(&file, "file", path, strlen(content), 0, NULL));
    assert_string_equal((const char *)file.data, content);
    assert_int_equal(stat(path, &info), 0);
    assert_int_equal(info.st_mode & 0777, mode);
}

static void writes_replace_only_when_asked(void **state)
{
    muckle_error err;
    glob_t found;

    (void)state;
    assert_ok(muckle_file_write("key", muckle_text("first"), MUCKLE_WRITE_NEW, NULL));
    assert_int_equal(muckle_file_write("key", muckle_text("second"), MUCKLE_WRITE_NEW, &err), MUCKLE_ERR_IO);
    assert_contains(err.text, "key already exists");
    assert_file("key", "first", 0600);
    assert_ok(muckle_file_write("key.draft~", muckle_text("left by a crash"), MUCKLE_WRITE_NEW, NULL));
    assert_ok(muckle_file_write("key", muckle_text("third"), MUCKLE_WRITE_REPLACE | MUCKLE_WRITE_PUBLIC, NULL));
    assert_file("key", "third", 0644);
    assert_ok(muckle_file_remove("key", NULL));
    assert_ok(muckle_file_remove("key", NULL));
    assert_int_equal(glob("*", 0, NULL, &found), GLOB_NOMATCH);
    globfree(&found);
}

static void a_write_that_is_killed_leaves_no_part_of_a_new_file(void **state)
{
    glob_t found;
    int status;

    (void)state;
    pid_t child = fork();
    if (child == 0) {
        signal(SIGXFSZ, SIG_DFL);
        setrlimit(RLIMIT_CORE, &(struct rlimit){ 0, 0 });
        setrlimit(RLIMIT_FSIZE, &(struct rlimit){ 3, 3 });
        _exit(muckle_file_write("cut", muckle_text("secret"), MUCKLE_WRITE_NEW, NULL) == MUCKLE_OK);
    }
    assert_int_equal(waitpid(child, &status, 0), child);
    assert_true(WIFSIGNALED(status));
    assert_int_equal(glob("cut*", 0, NULL, &found), GLOB_NOMATCH);
    globfree(&found);
}

static void writes_follow_no_link(void **state)
{
    (void)state;
    assert_ok(muckle_file_write("other", muckle_text("kept"), MUCKLE_WRITE_NEW, NULL));
    assert_int_equal(symlink("other", "key.draft~"), 0);
    assert_int_equal(symlink("absent", "dangling"), 0);
    assert_ok(muckle_file_write("key", muckle_text("secret"), MUCKLE_WRITE_REPLACE, NULL));
    assert_int_equal(muckle_file_write("dangling", muckle_text("secret"), MUCKLE_WRITE_NEW, NULL), MUCKLE_ERR_IO);
    assert_file("other", "kept", 0600);
    assert_false(muckle_path_exists("absent"));
}

static void reads_stop_at_the_limit(void **state)
{
    MUCKLE_BUFFER file = { 0 };
    muckle_error err;

    (void)state;
    assert_ok(muckle_file_write("big", MUCKLE_NO_BYTES, MUCKLE_WRITE_NEW, NULL));
    assert_file("big", "", 0600);
    assert_int_equal(truncate("big", (off_t)1 << 36), 0);
    assert_int_equal(muckle_file_read(&file, "CRL", "big", ((size_t)1 << 36) - 1, 0, &err), MUCKLE_ERR_LIMIT);
    assert_contains(err.text, "CRL big is larger than the limit");
    assert_int_equal(muckle_file_read(&file, "CRL", "/dev/zero", 100000, 0, NULL), MUCKLE_ERR_LIMIT);
    assert_int_equal(file.len, 0);
    assert_int_equal(muckle_file_read(&file, "CRL", "absent", 1, 0, &err), MUCKLE_ERR_IO);
    assert_int_equal(errno, ENOENT);
    assert_int_equal(muckle_file_read(&file, "CRL", ".", 1 << 20, 0, &err), MUCKLE_ERR_IO);
    assert_contains(err.text, "Is a directory");
}

static void passphrases_come_from_pipes_and_private_files(void **state)
{
    MUCKLE_BUFFER passphrase = { 0 };
    char path[PATH_MAX];
    muckle_error err;
    int ends[2];

    (void)state;
    assert_ok(muckle_file_write("my words", muckle_text("open"), MUCKLE_WRITE_PUBLIC, NULL));
    assert_int_equal(muckle_passphrase_read(&passphrase, "my words", &err), MUCKLE_ERR_KEY_FILE);
    assert_contains(err.text, "(mode 0644); run: chmod 600 'my words'");
    assert_ok(muckle_file_write("empty", muckle_text("\n"), MUCKLE_WRITE_NEW, NULL));
    assert_int_equal(muckle_passphrase_read(&passphrase, "empty", NULL), MUCKLE_ERR_KEY_FILE);
    assert_int_equal(pipe(ends), 0);
    assert_true(muckle_write_all(ends[1], muckle_text("\xef\xbb\xbf two words \r\nmore")));
    close(ends[1]);
    assert_ok(muckle_path(path, NULL, "/dev/fd/%d", ends[0]));
    assert_ok(muckle_passphrase_read(&passphrase, path, NULL));
    assert_string_equal((const char *)passphrase.data, " two words ");
    close(ends[0]);
}

static void folders_are_made_with_their_parents(void **state)
{
    struct stat info;
    muckle_error err;

    (void)state;
    assert_ok(muckle_make_folder_for("a/b//c/file", NULL));
    assert_ok(muckle_make_folder("a/b/c", NULL));
    assert_int_equal(stat("a/b/c", &info), 0);
    assert_int_equal(info.st_mode & 0777, 0700);
    assert_ok(muckle_file_write("a/file", MUCKLE_NO_BYTES, MUCKLE_WRITE_NEW, NULL));
    assert_int_equal(muckle_make_folder("a/file/d", &err), MUCKLE_ERR_IO);
    assert_contains(err.text, "a/file: a file has that name");
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, enter_new_folder, remove_folder)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(writes_replace_only_when_asked),
        TEST(a_write_that_is_killed_leaves_no_part_of_a_new_file),
        TEST(writes_follow_no_link),
        TEST(reads_stop_at_the_limit),
        TEST(passphrases_come_from_pipes_and_private_files),
        TEST(folders_are_made_with_their_parents),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
