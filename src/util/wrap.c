#include "util/wrap.h"

#include <string.h>

#define WIDTH 79

void muckle_print_wrapped(FILE *out, const char *text, int column)
{
    size_t room = (size_t)(WIDTH - column);

    for (int indent = 0; *text != '\0'; indent = column) {
        size_t len = strcspn(text, "\n");
        if (len > room) {
            const char *space = memrchr(text, ' ', room + 1);
            len = space != NULL ? (size_t)(space - text) : strcspn(text, " \n");
        }
        fprintf(out, "%*s%.*s\n", indent, "", (int)len, text);
        text += len + (text[len] != '\0');
    }
}
