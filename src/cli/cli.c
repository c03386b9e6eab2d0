#include "cli/cli.h"

#include <errno.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "cli/help.h"
#include "util/log.h"
#include "util/nearest.h"

struct parser {
    const struct muckle_command_line *cmdline;
    const struct muckle_option *options;
    size_t count;
    uint64_t given; /* a bit for each option */
    int next;
    muckle_error err;
};

static bool asks_for_help(const char *word)
{
    return strcmp(word, "--help") == 0 || strcmp(word, "-h") == 0;
}

static bool was_given(const struct parser *p, const struct muckle_option *option)
{
    return p->given >> (option - p->options) & 1;
}

static muckle_result append(struct muckle_texts *list, const char *value, muckle_error *err)
{
    const char **items = reallocarray(list->items, list->count + 1, sizeof *items);

    if (items == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    items[list->count++] = value;
    list->items = items;
    return MUCKLE_OK;
}

static muckle_result store(const struct muckle_option *option, const char *value, muckle_error *err)
{
    if (*value == '\0')
        return muckle_fail(err, MUCKLE_ERR_USAGE, "the value is empty");
    if (option->number != NULL)
        return muckle_parse_quantity(option->number, option->quantity, value, option->min, option->max, err);
    if (option->choice != NULL)
        return muckle_parse_choice(option->choice, option->choices, value, err);
    if (option->list != NULL)
        return append(option->list, value, err);
    if (option->words == NULL)
        *option->text = value;
    else if (option->words->count < MUCKLE_WORDS_MAX)
        option->words->items[option->words->count++] = value;
    else
        return muckle_fail(err, MUCKLE_ERR_USAGE, "there are more than %d", MUCKLE_WORDS_MAX);
    return MUCKLE_OK;
}

static muckle_result take(struct parser *p, const struct muckle_option *option, const char *value)
{
    p->given |= UINT64_C(1) << (option - p->options);
    if (option->flag != NULL)
        *option->flag = true;
    else if (store(option, value, &p->err) != MUCKLE_OK)
        return muckle_fail_in(&p->err, MUCKLE_ERR_USAGE, "%s%s", option->name != NULL ? "--" : "",
                              option->name != NULL ? option->name : option->value);
    return MUCKLE_OK;
}

static muckle_result take_operand(struct parser *p, const char *word)
{
    for (const struct muckle_option *option = p->options; option < p->options + p->count; option++)
        if (option->name == NULL && (muckle_option_repeats(option) || !was_given(p, option)))
            return take(p, option, word);
    return muckle_fail(&p->err, MUCKLE_ERR_USAGE, "unexpected argument '%s'", word);
}

/* `value` is what came in the same word, or NULL. */
static muckle_result take_option(struct parser *p, const struct muckle_option *option, const char *value)
{
    if (option->flag != NULL)
        return value == NULL ? take(p, option, "")
                             : muckle_fail(&p->err, MUCKLE_ERR_USAGE, "--%s takes no value", option->name);
    if (!muckle_option_repeats(option) && was_given(p, option))
        return muckle_fail(&p->err, MUCKLE_ERR_USAGE, "--%s is given twice", option->name);
    if (value == NULL && (p->next == p->cmdline->argc || strncmp(p->cmdline->argv[p->next], "--", 2) == 0))
        return muckle_fail(&p->err, MUCKLE_ERR_USAGE, "--%s needs a value: --%s %s", option->name, option->name,
                           option->value);
    return take(p, option, value != NULL ? value : p->cmdline->argv[p->next++]);
}

/* Unlike getopt_long, this takes no abbreviations: a later option would break the scripts that use them. */
static muckle_result take_dashed(struct parser *p, const char *word)
{
    bool is_long = word[1] == '-';
    int len = (int)strcspn(word, "=");
    char name[64];
    struct muckle_nearest nearest = { .typed = name };
    const struct muckle_option *named = NULL, *lettered = NULL;

    snprintf(name, sizeof name, "%.*s", len - 1 - is_long, word + 1 + is_long);
    for (const struct muckle_option *option = p->options; option < p->options + p->count; option++) {
        if (option->name == NULL)
            continue;
        named = strcmp(name, option->name) == 0 ? option : named;
        lettered = word[1] == option->letter ? option : lettered;
        muckle_nearest_offer(&nearest, option->name);
    }
    if (is_long && named != NULL)
        return take_option(p, named, word[len] == '=' ? word + len + 1 : NULL);
    /* -ca is --ca with a dash missing, and not -c a. */
    if (named == NULL && lettered != NULL)
        return take_option(p, lettered, word[2] != '\0' ? word + 2 + (word[2] == '=') : NULL);
    muckle_nearest_offer(&nearest, "help");
    return muckle_fail(&p->err, MUCKLE_ERR_USAGE, "unknown option '%.*s'; did you mean '--%s'?", len, word,
                       nearest.best);
}

static muckle_result take_all(struct parser *p)
{
    bool only_operands = false;

    while (p->next < p->cmdline->argc) {
        const char *word = p->cmdline->argv[p->next++];
        if (only_operands || word[0] != '-' || word[1] == '\0')
            MUCKLE_TRY(take_operand(p, word));
        else if (strcmp(word, "--") == 0)
            only_operands = true;
        else
            MUCKLE_TRY(take_dashed(p, word));
    }
    for (const struct muckle_option *option = p->options; option < p->options + p->count; option++) {
        if (option->installed != NULL && !was_given(p, option)) {
            if (access(option->installed, F_OK) != 0 && errno == ENOENT)
                return muckle_fail(&p->err, MUCKLE_ERR_USAGE,
                                   "--%s %s is missing, and there is no %s; give a file, or run 'muckle init'",
                                   option->name, option->value, option->installed);
            MUCKLE_TRY(take(p, option, option->installed));
        }
        if (!option->required || was_given(p, option))
            continue;
        if (option->name == NULL)
            return muckle_fail(&p->err, MUCKLE_ERR_USAGE, "%s is missing", option->value);
        return muckle_fail(&p->err, MUCKLE_ERR_USAGE, "--%s %s is missing", option->name, option->value);
    }
    return MUCKLE_OK;
}

bool muckle_parse_options(const struct muckle_command_line *cmdline, const struct muckle_option *options, size_t count,
                          int *status)
{
    struct parser p = { .cmdline = cmdline, .options = options, .count = count };

    *status = MUCKLE_EXIT_OK;
    for (int i = 0; i < cmdline->argc && strcmp(cmdline->argv[i], "--") != 0; i++) {
        if (asks_for_help(cmdline->argv[i])) {
            muckle_help_options(cmdline, options, count);
            return false;
        }
    }
    if (take_all(&p) != MUCKLE_OK)
        *status = muckle_usage_error(cmdline, "%s", p.err.text);
    return *status == MUCKLE_EXIT_OK;
}

int muckle_dispatch(const struct muckle_command_line *cmdline, const struct muckle_command *const *commands,
                    size_t count)
{
    if (cmdline->argc == 0 || asks_for_help(cmdline->argv[0])) {
        muckle_help_commands(cmdline->argc == 0 ? stderr : stdout, cmdline, commands, count);
        return cmdline->argc == 0 ? MUCKLE_EXIT_USAGE : MUCKLE_EXIT_OK;
    }
    if (strcmp(cmdline->argv[0], "help") == 0) {
        /* "help pki verify" becomes "pki verify --help". */
        static char help[] = "--help";
        memmove(cmdline->argv, cmdline->argv + 1, (size_t)(cmdline->argc - 1) * sizeof *cmdline->argv);
        cmdline->argv[cmdline->argc - 1] = help;
        return muckle_dispatch(cmdline, commands, count);
    }
    struct muckle_nearest nearest = { .typed = cmdline->argv[0] };
    for (size_t i = 0; i < count; i++) {
        if (strcmp(cmdline->argv[0], commands[i]->name) == 0) {
            char name[64];
            snprintf(name, sizeof name, "%s %s", cmdline->name, commands[i]->name);
            return commands[i]->run(
                &(struct muckle_command_line){ name, commands[i], cmdline->argc - 1, cmdline->argv + 1 });
        }
        muckle_nearest_offer(&nearest, commands[i]->name);
    }
    if (cmdline->argv[0][0] == '-')
        return muckle_usage_error(cmdline, "unknown option '%s'; the command comes first", cmdline->argv[0]);
    return muckle_usage_error(cmdline, "unknown command '%s'; did you mean '%s'?", cmdline->argv[0], nearest.best);
}

int muckle_usage_error(const struct muckle_command_line *cmdline, const char *format, ...)
{
    char text[1024];
    va_list args;

    va_start(args, format);
    vsnprintf(text, sizeof text, format, args);
    va_end(args);
    muckle_log("%s", text);
    fprintf(stderr, "Try '%s --help'.\n", cmdline->name);
    return MUCKLE_EXIT_USAGE;
}

int muckle_finish(muckle_result result, const muckle_error *err)
{
    if (result == MUCKLE_OK)
        return MUCKLE_EXIT_OK;
    fflush(stdout);
    muckle_log("%s", err->text);
    return MUCKLE_EXIT_FAILED;
}

int muckle_finish_command(const struct muckle_command_line *cmdline, muckle_result result, const muckle_error *err)
{
    return result == MUCKLE_ERR_USAGE ? muckle_usage_error(cmdline, "%s", err->text) : muckle_finish(result, err);
}

int muckle_run_on_config(const struct muckle_command_line *cmdline,
                         muckle_result (*act)(const char *config, muckle_error *err))
{
    const char *config = NULL;
    const struct muckle_option options[] = { MUCKLE_CONFIG_OPTION(&config) };
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    return muckle_finish(act(config, &err), &err);
}
