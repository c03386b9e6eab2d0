/* A job answers one ask of a neighbour: as a bridge, or as the far site. */
#ifndef MUCKLE_ENGINE_BRIDGE_JOB_H
#define MUCKLE_ENGINE_BRIDGE_JOB_H

#include "engine/bridge/port.h"

/* `r` stands behind the ask's serial. */
void muckle_bridge_job_begin(struct muckle_bridge_port *port, uint32_t serial, struct muckle_reader *r);
void muckle_bridge_job_cancel(struct muckle_bridge_port *port, uint32_t serial);
void muckle_bridge_jobs_drop(struct muckle_bridge_port *port);

#endif
