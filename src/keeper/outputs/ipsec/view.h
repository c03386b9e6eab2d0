/*
 * What charon has told us about one connection, and which key authenticated each of its IKE SAs. charon never says
 * that, so it follows from the order of events: docs/ipsec.md gives the argument.
 */
#ifndef MUCKLE_KEEPER_OUTPUTS_IPSEC_VIEW_H
#define MUCKLE_KEEPER_OUTPUTS_IPSEC_VIEW_H

#include "keeper/outputs/ipsec/vici_message.h"

#define MUCKLE_IPSEC_TEXT_MAX 255 /* of a name or an identity */
#define MUCKLE_IPSEC_CHILDREN_MAX 64
#define MUCKLE_IPSEC_SAS_MAX 32

/* What a key is bound to, padded with zeros. An identity that is missing, too long or a pattern is empty. */
struct muckle_ipsec_names {
    char local[MUCKLE_IPSEC_TEXT_MAX + 1], remote[MUCKLE_IPSEC_TEXT_MAX + 1]; /* in lower case */
    char ppk[MUCKLE_IPSEC_TEXT_MAX + 1];
};

struct muckle_ipsec_connection {
    bool loaded, requires_ppk, allows_ikev1, allows_ikev2, can_dial, restarts;
    struct muckle_ipsec_names names;
    struct muckle_buffer children; /* name<1> of each that takes an SA */
    size_t child_count;
};

enum muckle_ipsec_proof {
    MUCKLE_SA_UNPROVEN,
    MUCKLE_SA_HEARD, /* it was authenticated after we loaded our key, */
    MUCKLE_SA_ASKED, /* and we are asking whether the key is still there, for this ppk_id */
    MUCKLE_SA_CURRENT,
    MUCKLE_SA_OLD, /* by an earlier key of ours, and not withdrawn */
};

enum muckle_ipsec_state {
    MUCKLE_SA_UNLISTED,
    MUCKLE_SA_CONNECTING,
    MUCKLE_SA_ESTABLISHED,
    MUCKLE_SA_ENDING,
};

struct muckle_ipsec_sa {
    uint32_t id;  /* starts anew with charon */
    char spi[17]; /* the initiator's, which both ends see */
    enum muckle_ipsec_proof proof;
    enum muckle_ipsec_state state;
    uint64_t since;
    uint64_t replaced_at; /* when an SA with a later key first carried traffic; 0 until then */
    bool dialled;         /* this end began it, or the SA that it was rekeyed from */
    bool carries;         /* it is established and has a CHILD SA */
    bool busy;            /* so that charon would put a reauthentication off by up to 15 s */
    bool grows;           /* by a CHILD SA that is being made */
    uint64_t children;    /* a bit for each of the connection's */
    bool mentioned;       /* since the listing began */
};

/* Starts as { 0 }. */
struct muckle_ipsec_view {
    struct muckle_ipsec_connection connection;
    char rival[MUCKLE_IPSEC_TEXT_MAX + 1]; /* another connection with the same ppk_id */

    bool holds_key; /* what we last loaded, with no gap since */
    bool keyed;     /* and that is a stage's key, for `names` */
    struct muckle_ipsec_names names;
    bool fencing;   /* from a load to the end of the next listing */
    uint32_t fence; /* an SA with an ID up to this may have taken the key before */

    struct muckle_ipsec_sa sas[MUCKLE_IPSEC_SAS_MAX];
    size_t sa_count;
    bool crowded;      /* there are more */
    bool refused;      /* an SA has ended before it was authenticated */
    bool breaks_first; /* charon has deleted an SA in order to reauthenticate it */
};

#define MUCKLE_EACH_SA(sa, view) for ((sa) = (view)->sas; (sa) < (view)->sas + (view)->sa_count; (sa)++)

/* Takes any event. */
void muckle_ipsec_hear(struct muckle_ipsec_view *view, const char *connection, const struct muckle_vici_packet *event,
                       uint64_t now);

/* Around the requests that change the view. `names` is NULL to withdraw; `same` means the key loaded before. */
void muckle_ipsec_loading(struct muckle_ipsec_view *view, const struct muckle_ipsec_names *names, bool same);
void muckle_ipsec_listing(struct muckle_ipsec_view *view);
void muckle_ipsec_listed(struct muckle_ipsec_view *view);
void muckle_ipsec_asking(struct muckle_ipsec_view *view);
/* Also with false when events may have been missed. */
void muckle_ipsec_answered(struct muckle_ipsec_view *view, bool key_is_there);
/* Frees all that the view holds. */
void muckle_ipsec_forget_connection(struct muckle_ipsec_view *view);

/* Whether the connection is fit for our keys. */
MUCKLE_MUST_USE muckle_result muckle_ipsec_judge(const struct muckle_ipsec_view *view, const char *connection,
                                                 muckle_error *err);

#endif
