/* What every command that changes a site's files begins with. */
#ifndef MUCKLE_SITE_CHANGE_H
#define MUCKLE_SITE_CHANGE_H

#include "config/settings.h"

/* Keeps other writers out of the configuration until `*lock` is closed. */
MUCKLE_MUST_USE muckle_result muckle_site_lock(int *lock, const char *config, muckle_error *err);
/*
 * Reads the settings for one who holds the lock. It first ends what a command that was killed has begun, and then
 * deletes the cards and keys that the daemon has found to be out of use.
 */
MUCKLE_MUST_USE muckle_result muckle_site_read(struct muckle_settings **settings, const char *config,
                                               muckle_error *err);
/*
 * That deleting alone, for a command that has read the settings with no lock. It does nothing if they show no work, or
 * it would have to wait, or it lacks the right.
 */
void muckle_site_tidy(const struct muckle_settings *seen);

#endif
