#include "cli/help.h"

#include <ctype.h>

#include "base/text.h"
#include "util/wrap.h"

#define OPTION_COLUMN 28
#define COMMAND_COLUMN 14

static void print_row(FILE *out, const char *term, const char *text, int column)
{
    int len = fprintf(out, "  %s", term);

    if (len + 2 > column) {
        fputc('\n', out);
        len = 0;
    }
    fprintf(out, "%*s", column - len, "");
    muckle_print_wrapped(out, text, column);
}

static void print_about(FILE *out, const struct muckle_command *command)
{
    fprintf(out, "\n%c%s.\n", toupper((unsigned char)command->summary[0]), command->summary + 1);
    if (command->details != NULL) {
        fputc('\n', out);
        muckle_print_wrapped(out, command->details, 0);
    }
}

static void print_option(const struct muckle_option *option)
{
    char term[80], text[1024], choices[400] = "";
    char letter[] = { '-', option->letter, ',', '\0' };

    if (option->name == NULL)
        snprintf(term, sizeof term, "%s", option->value);
    else
        snprintf(term, sizeof term, "%3s --%s%s%s", option->letter != '\0' ? letter : "", option->name,
                 option->value != NULL ? " " : "", option->value != NULL ? option->value : "");
    for (size_t i = 0; option->choices != NULL && option->choices[i] != NULL; i++)
        muckle_list_add(choices, sizeof choices, option->choices[i]);
    snprintf(text, sizeof text, "%s%s%s", option->help, choices[0] != '\0' ? "; one of: " : "", choices);
    print_row(stdout, term, text, OPTION_COLUMN);
}

static void print_usage(const struct muckle_command_line *cmdline, const struct muckle_option *options, size_t count)
{
    printf("Usage: %s", cmdline->name);
    for (const struct muckle_option *option = options; option < options + count; option++) {
        if (option->name != NULL && option->required && option->letter != '\0')
            printf(" -%c %s", option->letter, option->value);
        else if (option->name != NULL && option->required)
            printf(" --%s %s", option->name, option->value);
    }
    printf(" [OPTIONS]");
    for (const struct muckle_option *option = options; option < options + count; option++)
        if (option->name == NULL)
            printf(option->required ? " %s%s" : " [%s%s]", option->value, muckle_option_repeats(option) ? "..." : "");
    putchar('\n');
}

void muckle_help_options(const struct muckle_command_line *cmdline, const struct muckle_option *options, size_t count)
{
    const char *heading = "\nArguments:\n";

    print_usage(cmdline, options, count);
    print_about(stdout, cmdline->command);
    for (size_t i = 0; i < count; i++) {
        if (options[i].name == NULL) {
            fputs(heading, stdout);
            heading = "";
            print_option(&options[i]);
        }
    }
    fputs("\nOptions:\n", stdout);
    for (size_t i = 0; i < count; i++)
        if (options[i].name != NULL)
            print_option(&options[i]);
    print_option(&(struct muckle_option){ .name = "help", .letter = 'h', .help = "show this help" });
}

void muckle_help_commands(FILE *out, const struct muckle_command_line *cmdline,
                          const struct muckle_command *const *commands, size_t count)
{
    fprintf(out, "Usage: %s COMMAND [OPTIONS]\n", cmdline->name);
    print_about(out, cmdline->command);
    fputs("\nCommands:\n", out);
    for (size_t i = 0; i < count; i++)
        print_row(out, commands[i]->name, commands[i]->summary, COMMAND_COLUMN);
    fputs("\nOptions:\n", out);
    if (strchr(cmdline->name, ' ') == NULL)
        print_row(out, "    --version", "show the versions of muckle and its OpenSSL", OPTION_COLUMN);
    print_row(out, "-h, --help", "show this help; after a command, show its help", OPTION_COLUMN);
}
