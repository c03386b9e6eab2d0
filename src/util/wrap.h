/* Paragraphs for a terminal. */
#ifndef MUCKLE_UTIL_WRAP_H
#define MUCKLE_UTIL_WRAP_H

#include <stdio.h>

/* Prints in 79 columns. The cursor stands at `column`, and further lines start there too. */
void muckle_print_wrapped(FILE *out, const char *text, int column);

#endif
