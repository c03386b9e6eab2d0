/* A server's log. It is the whole process's, so each test has a child write it. */
#include "support/support.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include "util/log.h"

#define PATIENCE_S 60
#define FLOOD 50000 /* far more than a pipe and the queue hold */

struct server {
    pid_t pid;
    FILE *log;
    int leash; /* it ends a direction when its work is done, and exits when we end the other */
    char line[200];
};

/* Returns once `work` has, with nothing of the log read. The alarm ends a server that hangs, and so our reads. */
static struct server start_server(void (*work)(void))
{
    int log[2], leash[2];
    char byte;

    assert_int_equal(pipe(log), 0);
    assert_int_equal(socketpair(AF_UNIX, SOCK_STREAM, 0, leash), 0);
    assert_int_equal(fflush(NULL), 0);
    pid_t pid = fork();
    assert_true(pid >= 0);
    if (pid == 0) {
        alarm(PATIENCE_S);
        close(leash[0]);
        if (dup2(log[1], STDERR_FILENO) < 0 || setenv("JOURNAL_STREAM", "1:1", 1) != 0 ||
            muckle_log_as_server(NULL) != MUCKLE_OK)
            _exit(1);
        work();
        exit(shutdown(leash[1], SHUT_WR) != 0 || read(leash[1], &byte, 1) != 0);
    }
    close(log[1]);
    close(leash[1]);
    assert_int_equal(read(leash[0], &byte, 1), 0);
    return (struct server){ .pid = pid, .log = fdopen(log[0], "r"), .leash = leash[0] };
}

static const char *next_line(struct server *server)
{
    return fgets(server->line, sizeof server->line, server->log) != NULL ? server->line : "(the end)";
}

static void assert_clean_end(struct server *server)
{
    int status;

    close(server->leash);
    assert_string_equal(next_line(server), "(the end)");
    assert_int_equal(waitpid(server->pid, &status, 0), server->pid);
    assert_int_equal(status, 0);
    fclose(server->log);
}

static void log_and_crash(void)
{
    muckle_log("last words");
    raise(SIGKILL);
}

/* A server waits only a moment for its writer. A crowded machine may not run it in time, so there are several tries. */
static void a_line_outlasts_a_crash(void **state)
{
    bool written = false;

    (void)state;
    for (int tries = 0; !written && tries < 20; tries++) {
        struct server server = start_server(log_and_crash);
        written = strcmp(next_line(&server), "muckle: last words\n") == 0;
        assert_int_equal(waitpid(server.pid, NULL, 0), server.pid);
        close(server.leash);
        fclose(server.log);
    }
    assert_true(written);
}

static void log_three_and_exit(void)
{
    muckle_log("first");
    muckle_log("second");
    muckle_log("third");
    exit(0);
}

static void lines_keep_their_order_and_outlast_an_exit(void **state)
{
    struct server server = start_server(log_three_and_exit);

    (void)state;
    assert_string_equal(next_line(&server), "muckle: first\n");
    assert_string_equal(next_line(&server), "muckle: second\n");
    assert_string_equal(next_line(&server), "muckle: third\n");
    assert_clean_end(&server);
}

static void log_a_flood(void)
{
    for (unsigned i = 0; i < FLOOD; i++)
        muckle_log("%u", i);
}

static void each_line_of_an_unread_flood_is_written_or_counted(void **state)
{
    struct server server = start_server(log_a_flood);
    unsigned long next = 0, lost = 0;

    (void)state;
    while (next < FLOOD) {
        char *rest;

        assert_memory_equal(next_line(&server), "muckle: ", strlen("muckle: "));
        unsigned long number = strtoul(server.line + strlen("muckle: "), &rest, 10);
        if (strcmp(rest, "\n") == 0) {
            assert_int_equal(number, next++);
            continue;
        }
        assert_string_equal(rest, " lines were lost, since nothing read this log\n");
        next += number;
        lost += number;
    }
    assert_int_equal(next, FLOOD);
    assert_in_range(lost, 1, FLOOD - 1);
    assert_clean_end(&server);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_line_outlasts_a_crash),
        cmocka_unit_test(lines_keep_their_order_and_outlast_an_exit),
        cmocka_unit_test(each_line_of_an_unread_flood_is_written_or_counted),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
