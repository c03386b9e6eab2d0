/* Debian 13's libcrypto.a wants one symbol that glibc 2.36 lacks. The C23 form only adds the 0b prefix. */
#include <stdlib.h>

long muckle_isoc23_strtol(const char *text, char **end, int base) __asm__("__isoc23_strtol");

long muckle_isoc23_strtol(const char *text, char **end, int base)
{
    return strtol(text, end, base);
}
