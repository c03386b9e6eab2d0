/* For an application that asks all its KMEs at once, and may learn first of a failure that is not yet due. */
#ifndef MUCKLE_PROTOCOL_FAILED_NETWORK_H
#define MUCKLE_PROTOCOL_FAILED_NETWORK_H

#include <muckle/muckle.h>

/* As muckle_conn_no_qkd_key(). If the stage fails, it blames this network; NULL stands for the one that is due. */
muckle_result muckle_conn_network_failed(muckle_conn *conn, const char *network, const char *why);

#endif
