#include "util/ask.h"

#include <stdio.h>
#include <unistd.h>

#include "util/ini_value.h"

bool muckle_can_ask(void)
{
    return isatty(STDIN_FILENO);
}

muckle_result muckle_ask_line(const char **answer, struct muckle_arena *arena, const char *question,
                              const char *fallback, muckle_error *err)
{
    char line[MUCKLE_ANSWER_MAX + 2];

    fflush(stdout);
    if (fallback != NULL)
        fprintf(stderr, "%s [%s]: ", question, fallback);
    else
        fprintf(stderr, "%s: ", question);
    if (fgets(line, sizeof line, stdin) == NULL || strchr(line, '\n') == NULL) {
        fputc('\n', stderr);
        return muckle_fail(err, MUCKLE_ERR_IO, "no answer was given, so nothing has changed");
    }
    const char *typed = muckle_ini_unquote(muckle_ini_trim(line));
    *answer = *typed != '\0' ? muckle_arena_text(arena, muckle_text(typed)) : fallback;
    return muckle_explain(err, *answer != NULL || *typed == '\0' ? MUCKLE_OK : MUCKLE_ERR_MEMORY);
}
