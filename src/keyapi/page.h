/* A page that anyone may read, such as the metrics. */
#ifndef MUCKLE_KEYAPI_PAGE_H
#define MUCKLE_KEYAPI_PAGE_H

#include <stdio.h>

#include "keyapi/request.h"

/* A table of them ends with { 0 }. */
struct muckle_page {
    const char *path;
    const char *type; /* for Content-Type */
    enum muckle_http_status (*print)(FILE *out, void *user);
};

#endif
