/*
 * The daemon's Unix socket. A client sends one line, and gets one JSON object. The lines are "status", "reload",
 * "reset NAME", "remove NAME", "purge SAE_ID" and "show-card".
 */
#ifndef MUCKLE_ENGINE_CONTROL_H
#define MUCKLE_ENGINE_CONTROL_H

#include <jansson.h>

#include "base/error.h"

#define MUCKLE_CONTROL_TIMEOUT_S 10
#define MUCKLE_CONTROL_CLIENTS_MAX 32
#define MUCKLE_JSON_FLAGS JSON_REAL_PRECISION(12) /* so that 0.1 is not 0.10000000000000001 */

struct muckle_daemon;
struct muckle_control;

/* Takes over `fd`, from muckle_control_bind(). Free `*control` after a failure too. */
MUCKLE_MUST_USE muckle_result muckle_control_new(struct muckle_control **control, struct muckle_daemon *daemon, int fd,
                                                 muckle_error *err);
/* Takes NULL. Leaves the socket's file, since removing that may block. */
void muckle_control_free(struct muckle_control *control);

/* control_socket.c. Paths may be longer than a socket address. */
MUCKLE_MUST_USE muckle_result muckle_control_bind(int *fd, const char *path, muckle_error *err);
/* Blocks. An answer that holds an "error" is a failure. */
MUCKLE_MUST_USE muckle_result muckle_control_ask(json_t **answer, const char *path, const char *request,
                                                 muckle_error *err);
/* The same for the daemon of this file, also if the file has become faulty while the daemon runs. */
MUCKLE_MUST_USE muckle_result muckle_control_ask_node(json_t **answer, const char *config_path, const char *request,
                                                      muckle_error *err);

#endif
