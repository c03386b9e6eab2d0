/* What `muckle check` looks for beyond loading: things that would fail only later, or at the peer. */
#ifndef MUCKLE_CONFIG_CHECKUP_H
#define MUCKLE_CONFIG_CHECKUP_H

#include <stdio.h>

#include "config/settings.h"

struct muckle_checkup {
    const struct muckle_settings *settings;
    const char *own_root; /* a file of roots for our own chain, beside `trust`; may be NULL */
    int64_t now, horizon; /* what expires before the horizon gets a warning */
    FILE *report;
    bool live;
    unsigned warnings, faults; /* each is logged */
};

/* Both take settings that have loaded. */
MUCKLE_MUST_USE muckle_result muckle_checkup_certificates(struct muckle_checkup *c, muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_checkup_links(struct muckle_checkup *c, muckle_error *err);

/* After a fault the check goes on, and fails at its end. `head` may be NULL. */
void muckle_checkup_fault(struct muckle_checkup *c, const struct muckle_ini_head *head, const char *setting,
                          const char *format, ...) MUCKLE_PRINTF(4);
void muckle_checkup_warn(struct muckle_checkup *c, const struct muckle_ini_head *head, const char *setting,
                         const char *format, ...) MUCKLE_PRINTF(4);

#endif
