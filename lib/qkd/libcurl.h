/* What differs between the builds of libcurl that a system may load. */
#ifndef MUCKLE_QKD_LIBCURL_H
#define MUCKLE_QKD_LIBCURL_H

#include <curl/curl.h>

#include <muckle/error.h>

/* Refuses by name a libcurl that is too old or, for `tls`, one that would ignore our credentials. */
muckle_result muckle_qkd_libcurl_check(bool tls, muckle_error *err);
/* A multi handle whose clean-up does not wait for a name look-up. NULL if memory ran out. */
CURLM *muckle_qkd_libcurl_multi(void);

#endif
