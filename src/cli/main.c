#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

#include <muckle/muckle.h>

#include "cli/cli.h"
#include "crypto/library.h"
#include "util/log.h"

static const struct muckle_command *const commands[] = {
    /* To try it out */
    &muckle_demo_command,
    &muckle_lab_command,

    /* To run a node */
    &muckle_listen_command,
    &muckle_connect_command,
    &muckle_daemon_command,
    &muckle_status_command,
    &muckle_reload_command,
    &muckle_reset_command,
    &muckle_withdraw_command,
    &muckle_fence_command,

    /* To set one up */
    &muckle_init_command,
    &muckle_peer_command,
    &muckle_card_command,
    &muckle_bridge_command,
    &muckle_check_command,
    &muckle_pki_command,
    &muckle_psk_command,
    &muckle_sae_command,

    /* To test and measure */
    &muckle_kme_command,
    &muckle_bench_command,
    &muckle_qkd_command,
};

static const struct muckle_command program = {
    .name = "muckle",
    .summary = "Muckle#: one authenticated key from classical, post-quantum and QKD secrets",
    .details = "To see how it works, run 'muckle demo'. To set up a site, start with 'muckle init'. The exit status is "
               "0 for success, 1 for a failure and 2 for wrong usage.",
};

static void prepare_process(void)
{
    /* A core dump would put keys on disk. */
    setrlimit(RLIMIT_CORE, &(struct rlimit){ 0, 0 });
    /* So would the TLS secrets that libcurl and GnuTLS write to the file named here. */
    unsetenv("SSLKEYLOGFILE");
    signal(SIGPIPE, SIG_IGN);
    /* If a standard stream were closed, the next file opened would take its place, and get our messages. */
    for (int fd = 0; fd <= STDERR_FILENO; fd++)
        if (fcntl(fd, F_GETFD) < 0 && open("/dev/null", O_RDONLY) != fd)
            _exit(MUCKLE_EXIT_FAILED);
}

static void print_version(void)
{
    printf("muckle %s\n%s\n", muckle_version(), muckle_crypto_version());
#ifdef MUCKLE_OPENSSL_BUNDLED
    puts("System updates do not reach that OpenSSL. For its security fixes, run\n"
         "'make clean' in the source folder, then build and install again.");
#endif
#ifdef MUCKLE_AWS_LC
    puts("AWS-LC does ML-KEM and X25519, and verifies ML-DSA and Ed25519. It is linked in,\n"
         "so its security fixes reach this program only through a new build.");
#endif
}

int main(int argc, char **argv)
{
    struct muckle_command_line cmdline = { program.name, &program, argc > 0 ? argc - 1 : 0, argv + 1 };
    int status = MUCKLE_EXIT_OK;
    muckle_error err;

    prepare_process();
    if (argc == 2 && strcmp(argv[1], "--version") == 0)
        print_version();
    else if (muckle_openssl_check(&err) != MUCKLE_OK)
        status = muckle_finish(err.code, &err);
    else
        status = muckle_dispatch(&cmdline, commands, MUCKLE_COUNT(commands));
    if ((fflush(stdout) != 0 || ferror(stdout)) && status == MUCKLE_EXIT_OK) {
        muckle_log("cannot write to standard output: %s", strerror(errno));
        return MUCKLE_EXIT_FAILED;
    }
    return status;
}
