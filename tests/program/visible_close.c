/*
 * Linked into the program under ThreadSanitizer. libuv closes descriptors with syscall(SYS_close), which the sanitizer
 * does not see, so it takes the next thread that is given the same number for a race. A suppression would hide real
 * races too, since libuv is on every stack of the loop.
 */
#include <dlfcn.h>
#include <stdarg.h>
#include <sys/syscall.h>
#include <unistd.h>

static long (*real_syscall)(long, ...);

__attribute__((constructor)) static void find_real_syscall(void)
{
    *(void **)&real_syscall = dlsym(RTLD_NEXT, "syscall");
}

__attribute__((visibility("default"))) long syscall(long sysno, ...)
{
    long word[6];
    va_list words;

    va_start(words, sysno);
    for (int i = 0; i < 6; i++)
        word[i] = va_arg(words, long);
    va_end(words);
    if (sysno == SYS_close)
        return close((int)word[0]);
    /* Another library's constructor may get here before ours. */
    if (real_syscall == NULL)
        find_real_syscall();
    return real_syscall(sysno, word[0], word[1], word[2], word[3], word[4], word[5]);
}
