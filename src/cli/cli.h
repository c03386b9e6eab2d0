/*
 * Commands and their options, by tables that also make the help. A command looks like this:
 *
 *     const char *file = NULL;
 *     const struct muckle_option options[] = { MUCKLE_CONFIG_OPTION(&file) };
 *     MUCKLE_PARSE(cmdline, options);
 *     return muckle_finish(do_it(file, &err), &err);
 */
#ifndef MUCKLE_CLI_CLI_H
#define MUCKLE_CLI_CLI_H

#include "config/settings.h"

enum {
    MUCKLE_EXIT_OK = 0,
    MUCKLE_EXIT_FAILED = 1,
    MUCKLE_EXIT_USAGE = 2,
};

struct muckle_command_line {
    const char *name; /* such as "muckle pki verify" */
    const struct muckle_command *command;
    int argc; /* the words behind the name */
    char **argv;
};

struct muckle_command {
    const char *name;
    int (*run)(const struct muckle_command_line *cmdline); /* gives the exit status */
    const char *summary;                                   /* one line of at most 64 characters, with no full stop */
    const char *details;                                   /* more for --help, which wraps it; may be NULL */
};

#define MUCKLE_WORDS_MAX 64
struct muckle_words {
    const char *items[MUCKLE_WORDS_MAX];
    size_t count;
};

/* Set exactly one target. It keeps its value when the option is not given. */
struct muckle_option {
    const char *name;  /* "port" for --port; NULL for an operand */
    const char *value; /* "N", or the operand's name; NULL for a flag */
    const char *help;

    bool *flag;
    const char **text;
    struct muckle_words *words; /* an option that may be repeated, or all the remaining operands */
    struct muckle_texts *list;  /* the same with no limit; free its `items` */
    int *choice;                /* the index among `choices` */
    uint64_t *number;           /* of the kind `quantity`, between min and max; durations are milliseconds */

    const char *const *choices; /* ends with NULL; the help lists them */
    const char *installed;      /* a file that `text` defaults to; if it is not there, the option is required */
    uint64_t min, max;
    enum muckle_quantity quantity;

    char letter; /* 'c' for -c */
    bool required;
};

static inline bool muckle_option_repeats(const struct muckle_option *option)
{
    return option->words != NULL || option->list != NULL;
}

#define MUCKLE_CONFIG_OPTION(target)                                                      \
    {                                                                                     \
        "config", "FILE", "the configuration file (default " MUCKLE_INSTALLED_CONFIG ")", \
            .letter = 'c', .text = (target), .installed = MUCKLE_INSTALLED_CONFIG         \
    }
#define MUCKLE_KEM_HELP \
    "ML-KEM-512, -768 (default) or -1024; HQC-1, -3 or -5; FrodoKEM-640-SHAKE, -976-SHAKE or -1344-SHAKE"

/* False if the command must end now, with `status`: after its help, or a wrong command line. At most 64 options. */
bool muckle_parse_options(const struct muckle_command_line *cmdline, const struct muckle_option *options, size_t count,
                          int *status);
#define MUCKLE_PARSE(cmdline, options)                                                         \
    do {                                                                                       \
        int parse_status;                                                                      \
        if (!muckle_parse_options((cmdline), (options), MUCKLE_COUNT(options), &parse_status)) \
            return parse_status;                                                               \
    } while (0)

/* Runs the subcommand that the command line's first word names. */
int muckle_dispatch(const struct muckle_command_line *cmdline, const struct muckle_command *const *commands,
                    size_t count);
/* Reports a wrong command line, points to the help, and gives MUCKLE_EXIT_USAGE. */
int muckle_usage_error(const struct muckle_command_line *cmdline, const char *format, ...) MUCKLE_PRINTF(2);
/* Reports a failure, and gives the exit status for the result. */
int muckle_finish(muckle_result result, const muckle_error *err);
/* The same, where MUCKLE_ERR_USAGE means that the options do not go together. */
int muckle_finish_command(const struct muckle_command_line *cmdline, muckle_result result, const muckle_error *err);
/* All of a command whose only option is --config. */
int muckle_run_on_config(const struct muckle_command_line *cmdline,
                         muckle_result (*act)(const char *config, muckle_error *err));

/* Each is defined in the file of its name, and listed in main.c. */
extern const struct muckle_command muckle_demo_command, muckle_lab_command, muckle_check_command, muckle_psk_command;
extern const struct muckle_command muckle_listen_command, muckle_connect_command, muckle_daemon_command;
extern const struct muckle_command muckle_status_command, muckle_reload_command, muckle_reset_command,
    muckle_withdraw_command, muckle_fence_command;
extern const struct muckle_command muckle_pki_command, muckle_qkd_command, muckle_kme_command, muckle_bench_command;
extern const struct muckle_command muckle_init_command, muckle_peer_command, muckle_card_command, muckle_sae_command;
extern const struct muckle_command muckle_bridge_command;

#endif
