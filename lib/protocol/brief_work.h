/* Tells a caller with worker threads which work costs little more than handing it over. */
#ifndef MUCKLE_PROTOCOL_BRIEF_WORK_H
#define MUCKLE_PROTOCOL_BRIEF_WORK_H

#include "muckle/muckle.h"

/* True if the connection needs work for a resumed stage whose KEMs are quick. A responder has checked the MAC of m1 by
 * then. */
bool muckle_conn_work_is_brief(const muckle_conn *conn);

#endif
