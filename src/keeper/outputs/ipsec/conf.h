/* Reads strongswan.conf and swanctl.conf, whose syntax strongswan.conf(5) gives, with their includes and references. */
#ifndef MUCKLE_KEEPER_OUTPUTS_IPSEC_CONF_H
#define MUCKLE_KEEPER_OUTPUTS_IPSEC_CONF_H

#include "base/error.h"
#include "util/arena.h"

enum muckle_swan_file {
    MUCKLE_STRONGSWAN_CONF,
    MUCKLE_SWANCTL_CONF,
};

/* Starts as { 0 }. */
struct muckle_swan_conf {
    struct muckle_arena arena;
    struct muckle_swan_line {
        const char *name, *value; /* the name with those of its sections, and dots between them */
        bool refers;              /* the name is a section's, which takes what it lacks from the section `value` */
    } * lines;
    size_t count;
};
#define MUCKLE_SWAN_CONF MUCKLE_DEFER(muckle_swan_conf_free) struct muckle_swan_conf

/* The file as the charon at the other end of `fd` sees it, or with -1 as we do. It blocks. */
MUCKLE_MUST_USE muckle_result muckle_swan_conf_read(struct muckle_swan_conf *conf, enum muckle_swan_file file, int fd,
                                                    muckle_error *err);
/* `name` is such as "charon.group". NULL if it is not set. */
const char *muckle_swan_conf_get(const struct muckle_swan_conf *conf, const char *name);
void muckle_swan_conf_free(struct muckle_swan_conf *conf);

#endif
