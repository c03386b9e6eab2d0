/* Prints the library's version. Then, for each line "NAME TIMES" of the input, runs that contender once to warm the
 * processor's caches and TIMES times more, and prints the mean CPU time in microseconds and the count. */
#include "contender.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define TIMES_MAX 100000

void require(bool holds, const char *what)
{
    if (!holds) {
        fprintf(stderr, "benchmark failed: %s\n", what);
        exit(1);
    }
}

static void serve(char *line)
{
    char *space = strrchr(line, ' ');
    const struct contender *it = contenders;

    require(space != NULL, "a line must be a name and a count");
    *space = '\0';
    long times = strtol(space + 1, NULL, 10);
    while (it->name != NULL && strcmp(it->name, line) != 0)
        it++;
    require(it->name != NULL && times >= 1 && times <= TIMES_MAX, "no such name, or a count outside 1 to 100000");
    struct outcome last = it->run(it->variant);
    double spent_us = 0;
    for (long n = 0; n < times; n++) {
        last = it->run(it->variant);
        spent_us += last.cpu_us;
    }
    printf("%.3f %zu\n", spent_us / (double)times, last.count);
}

int main(int argc, char **argv)
{
    char line[128];

    setvbuf(stdout, NULL, _IOLBF, 0);
    puts(contenders_open(argc > 1 ? argv[1] : NULL));
    while (fgets(line, sizeof line, stdin) != NULL)
        serve(line);
    contenders_close();
    return 0;
}
