/* The part of a key file's handling that blocks. */
#ifndef MUCKLE_KEEPER_OUTPUTS_KEY_FILE_DISK_H
#define MUCKLE_KEEPER_OUTPUTS_KEY_FILE_DISK_H

#include <stdatomic.h>

#include "keeper/outputs/output.h"

/* Starts as { 0 }. */
struct muckle_disk_work {
    struct muckle_list link; /* its owner's */
    struct muckle_buffer paths, files;
    atomic_bool revoked;
    muckle_error err; /* of a write or a removal */
};

/* Copies the path and what the file is to hold. Gives the file's place, from 1, or 0 without memory. */
size_t muckle_disk_work_add(struct muckle_disk_work *work, const struct muckle_output *output);
/* While a write runs: if it ever ends, it removes what it wrote. */
void muckle_disk_work_revoke(struct muckle_disk_work *work);
/* After a comparison. */
void muckle_disk_work_report(const struct muckle_disk_work *work, size_t place, struct muckle_output *output);
void muckle_disk_work_clear(struct muckle_disk_work *work);

/* For a thread; each takes the work. The first two handle one file. */
void muckle_disk_write(void *owner);
void muckle_disk_remove(void *owner);
void muckle_disk_compare(void *owner);

#endif
