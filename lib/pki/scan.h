/* Finds the PEM and DER objects in a file, and tells their kinds. It opens no container. */
#ifndef MUCKLE_PKI_SCAN_H
#define MUCKLE_PKI_SCAN_H

#include "pki/pem.h"

/* Gives `code` for a file that is damaged. */
MUCKLE_MUST_USE muckle_result muckle_scan(struct muckle_objects *objects, struct muckle_bytes file, muckle_result code,
                                          muckle_error *err);

#endif
