#include "engine/systemd.h"

#include <stdarg.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "base/text.h"

#define INTERVAL_MAX_MS 1000

static int fd = -1;
static struct sockaddr_un address = { .sun_family = AF_UNIX };
static socklen_t address_len;
static uint64_t interval = INTERVAL_MAX_MS;
static bool is_ready;

void muckle_systemd_open(void)
{
    const char *path = getenv("NOTIFY_SOCKET"), *patience = getenv("WATCHDOG_USEC");
    size_t len = path != NULL ? strlen(path) : 0;
    uint64_t quarter = patience != NULL ? strtoull(patience, NULL, 10) / 4000 : 0;

    if (len > 0 && len < sizeof address.sun_path && (path[0] == '/' || path[0] == '@')) {
        memcpy(address.sun_path, path, len);
        if (path[0] == '@')
            address.sun_path[0] = '\0';
        address_len = (socklen_t)(offsetof(struct sockaddr_un, sun_path) + len);
        fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    }
    if (quarter > 0 && quarter < interval)
        interval = quarter;
    unsetenv("NOTIFY_SOCKET");
    unsetenv("WATCHDOG_USEC");
    unsetenv("WATCHDOG_PID");
}

uint64_t muckle_systemd_interval(void)
{
    return fd >= 0 ? interval : 0;
}

static bool tell(const char *text)
{
    return fd >= 0 && sendto(fd, text, strlen(text), MSG_NOSIGNAL, (const struct sockaddr *)&address, address_len) > 0;
}

void muckle_systemd_report(const char *format, ...)
{
    char raw[768], text[1024];
    va_list args;

    va_start(args, format);
    vsnprintf(raw, sizeof raw, format, args);
    va_end(args);
    size_t len = (size_t)snprintf(text, sizeof text, "%sWATCHDOG=1\nSTATUS=", is_ready ? "" : "READY=1\n");
    muckle_escape(text + len, sizeof text - len, muckle_text(raw));
    is_ready |= tell(text);
}

void muckle_systemd_stopping(void)
{
    tell("STOPPING=1");
}
