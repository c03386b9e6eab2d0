/*
 * What charon has told us about one connection, and which key authenticated each of its IKE SAs. charon never says
 * that: `ppk=yes` also shows after a plain rekey, which ignores a new PPK, and a request to reauthenticate succeeds
 * before anything is tried. So an SA counts as authenticated with the current key only if all of these hold:
 *
 *  1. charon raised `ike-updown` for it, with `ppk=yes` and the two identities that the key is bound to. That event
 *     ends IKE_AUTH, and no rekey raises it.
 *  2. It is newer than every SA that charon listed just after the key was loaded, so it cannot have taken the key
 *     before. One that is not counts as having that earlier key, if the two were loaded with no gap.
 *  3. charon still had the key when asked afterwards. Only we put it back, so it was there in between.
 *
 * An SA from a plain rekey has the key of the SA before it. All this trusts charon and its other clients.
 */
#ifndef MUCKLE_KEEPER_OUTPUTS_IPSEC_VIEW_H
#define MUCKLE_KEEPER_OUTPUTS_IPSEC_VIEW_H

#include "keeper/outputs/ipsec/selector.h"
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
    struct muckle_buffer flows; /* of those children */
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
    MUCKLE_SA_ENDED, /* by an event, and not yet by a listing */
};

struct muckle_ipsec_sa {
    uint32_t id;  /* starts anew with charon */
    char spi[17]; /* the initiator's, which both ends see */
    enum muckle_ipsec_proof proof;
    enum muckle_ipsec_state state;
    uint64_t since;
    uint64_t ends_at;  /* if charon has not ended it by then, since a later key is in use; 0 until that is so */
    bool may_be_older; /* it began before the key was loaded, so it can prove no more than MUCKLE_SA_OLD */
    bool dialled;      /* this end began it, or the SA that it was rekeyed from */
    bool answered;     /* by the other end, so that only authentication is left */
    bool renewed;      /* we have had it reauthenticated beside another SA */
    bool carries;      /* it is established and has a CHILD SA */
    bool busy;         /* so that charon would put a reauthentication off by up to 15 s */
    bool grows;        /* by a CHILD SA that is being made */
    bool mentioned;    /* since the listing began */
    uint64_t children; /* a bit for each of the connection's */
    uint64_t unheard;  /* those of them that send and get nothing back */
    uint64_t unused;   /* and those that have had no packet yet */
    size_t child_sas;  /* one child can have several */
};

/* Starts as { 0 }. */
struct muckle_ipsec_view {
    struct muckle_ipsec_connection connection;
    char rival[MUCKLE_IPSEC_TEXT_MAX + 1]; /* another connection with the same ppk_id */
    struct muckle_buffer others, passes; /* the flows of other connections that overlap ours, and of shunts that pass */
    bool needs_closed_flows;             /* for a fence that goes by the selectors */

    bool holds_key; /* what we last loaded, with no gap since */
    bool keyed;     /* and that is a stage's key, for `names` */
    struct muckle_ipsec_names names;
    bool dating;       /* from a load to the end of the next complete listing */
    uint32_t last_old; /* an SA with an ID up to this may have taken the key before, */
    uint32_t last_bad; /* and up to this, one that is withdrawn or not ours */

    struct muckle_ipsec_sa sas[MUCKLE_IPSEC_SAS_MAX];
    size_t sa_count;
    struct muckle_buffer spis;      /* of the CHILD SAs in the last listing, as they are on the wire */
    struct muckle_selector gateway; /* the other end's address, when it was last known */
    uint32_t dialled_in;            /* the newest listed SA that it began and that is not authenticated yet, or 0 */

    bool doubtful;     /* the last listing lacked an SA, which may be busy or gone */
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
/* A listing that is not `complete` leaves out the SAs that charon is working on. */
void muckle_ipsec_listed(struct muckle_ipsec_view *view, bool complete);
void muckle_ipsec_asking(struct muckle_ipsec_view *view);
/* Also with false when events may have been missed. */
void muckle_ipsec_answered(struct muckle_ipsec_view *view, bool key_is_there);
void muckle_ipsec_forget_connection(struct muckle_ipsec_view *view);
void muckle_ipsec_view_free(struct muckle_ipsec_view *view);

/* Whether the connection is fit for our keys. */
MUCKLE_MUST_USE muckle_result muckle_ipsec_judge(const struct muckle_ipsec_view *view, const char *connection,
                                                 muckle_error *err);

#endif
