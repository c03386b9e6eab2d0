/*
 * A simulated QKD network: one server for each node. Its keys are random numbers, not quantum. docs/simulator.md
 * describes its file.
 */
#ifndef MUCKLE_KME_KME_H
#define MUCKLE_KME_KME_H

#include <stdint.h>

#include <muckle/error.h>

struct muckle_kme;

/* Gets one line for each node at the start, and for refused requests. Calls come from either thread. */
typedef void muckle_kme_log_fn(const char *line);

/* Every node listens when this returns, and a thread of the simulator's own serves them. `log` may be NULL. */
muckle_result muckle_kme_start(struct muckle_kme **kme, const char *config_path, muckle_kme_log_fn *log,
                               muckle_error *err);
/* The port of the named node, or 0 if it has none. */
uint16_t muckle_kme_port(const struct muckle_kme *kme, const char *node);
/* Reads the file again and takes over its links and limits, all or nothing. Undelivered keys stay. */
muckle_result muckle_kme_reload(struct muckle_kme *kme, muckle_error *err);
/* Takes NULL. Ends the threads and wipes the keys. */
void muckle_kme_stop(struct muckle_kme *kme);

#endif
