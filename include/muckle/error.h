/* Results and errors, shared by libmuckle and libmuckle-qkd. */
#ifndef MUCKLE_ERROR_H
#define MUCKLE_ERROR_H

#include <stdbool.h>

#if defined(__GNUC__)
#define MUCKLE_API __attribute__((visibility("default")))
#else
#define MUCKLE_API
#endif

#define MUCKLE_QKD_KEY_LEN 32 /* bytes of k_q */
#define MUCKLE_QKD_ID_LEN 36  /* characters of a key ID, a UUID */
#define MUCKLE_QKD_ID_MAX 128 /* characters of a key ID of any other form */
#define MUCKLE_SAE_ID_MAX 255 /* bytes */

/* The numbers are fixed: they are also the alert codes on the wire. Later releases may add more. */
typedef enum muckle_result {
    MUCKLE_OK = 0,
    MUCKLE_ERR_USAGE = 1,         /* a call that is not allowed, or not now */
    MUCKLE_ERR_MEMORY = 2,        /* out of memory */
    MUCKLE_ERR_INTERNAL = 3,      /* a library that we use failed */
    MUCKLE_ERR_IO = 4,            /* a file or socket failed */
    MUCKLE_ERR_CONFIG = 5,        /* a wrong or missing setting */
    MUCKLE_ERR_KEY_FILE = 6,      /* a key that cannot be read, or does not match its certificate */
    MUCKLE_ERR_LIMIT = 7,         /* a size or count past its limit */
    MUCKLE_ERR_TIMEOUT = 8,       /* a deadline passed */
    MUCKLE_ERR_BUSY = 9,          /* not now; try again later */
    MUCKLE_ERR_MALFORMED = 10,    /* bytes that do not follow their format */
    MUCKLE_ERR_TRUNCATED = 11,    /* the stream ended without an authenticated close */
    MUCKLE_ERR_VERSION = 12,      /* an unknown version of the protocol or of a format */
    MUCKLE_ERR_SUITE = 13,        /* a mode or algorithm that is not allowed for this peer */
    MUCKLE_ERR_UNKNOWN_PEER = 14, /* a name that is not among the peers */
    MUCKLE_ERR_REFUSED = 15,      /* refused by the application, or for a reason that this release does not know */
    MUCKLE_ERR_AUTH = 16,         /* a MAC, tag or handshake signature is wrong */
    MUCKLE_ERR_CERTIFICATE = 17,  /* a certificate that is unreadable or not meant for this use */
    MUCKLE_ERR_UNTRUSTED = 18,    /* no path to a trusted root, or a bad or missing signature on it */
    MUCKLE_ERR_EXPIRED = 19,      /* a certificate or CRL outside its dates */
    MUCKLE_ERR_REVOKED = 20,      /* a revoked certificate */
    MUCKLE_ERR_WRONG_PEER = 21,   /* a valid certificate of someone else */
    MUCKLE_ERR_QKD = 22,          /* no QKD key to be had */
    MUCKLE_ERR_QKD_POLICY = 23,   /* one end requires QKD and the other goes without */
    MUCKLE_ERR_QKD_MISMATCH = 24, /* the two ends hold different QKD keys under one ID */
    MUCKLE_ERR_QKD_REUSED = 25,   /* a key ID that an accepted stage has used */
    MUCKLE_ERR_CONTINUITY = 26,   /* no common state, and continuity is required */
    MUCKLE_ERR_STATE = 27,        /* stored state that is damaged or someone else's */
    MUCKLE_ERR_SUPERSEDED = 28,   /* a later stage on the same chain was accepted first */
    MUCKLE_ERR_RESUMPTION = 29,   /* no stage to resume from, or it is too old */
} muckle_result;

/* Filled in on failure by every call that takes one; NULL is always allowed in its place. */
typedef struct muckle_error {
    muckle_result code;
    bool from_peer; /* the peer's alert said so; during a first stage, an alert is not authenticated */
    char text[768]; /* cause and repair, on one line; never a secret or a control character */
} muckle_error;

#endif
