/* Tells systemd that the daemon is ready and alive, if it has asked to be told. Nothing here waits. */
#ifndef MUCKLE_ENGINE_SYSTEMD_H
#define MUCKLE_ENGINE_SYSTEMD_H

#include <stdint.h>

#include "base/error.h"

/* Call it before there are threads or children: it takes its variables out of the environment. */
void muckle_systemd_open(void);
/* Milliseconds between two calls of muckle_systemd_report(); 0 if nobody listens. */
uint64_t muckle_systemd_interval(void);
/* Says that we are ready, feeds the watchdog, and sets the line that `systemctl status` shows. */
void muckle_systemd_report(const char *format, ...) MUCKLE_PRINTF(1);
void muckle_systemd_stopping(void);

#endif
