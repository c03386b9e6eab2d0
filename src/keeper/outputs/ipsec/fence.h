/*
 * The fence around an IPsec tunnel. It has no interface of its own as a rule, so its traffic is known by its selectors,
 * and passes only with a lease and on its way into an SA or out of one.
 *
 * An area is a list of words, each behind a space. The first may be "interface=NAME", which confines the rest to that
 * interface. Each other is "KIND=LOCAL,REMOTE", with two selectors as selector.h reads them. Guards come last.
 */
#ifndef MUCKLE_KEEPER_OUTPUTS_IPSEC_FENCE_H
#define MUCKLE_KEEPER_OUTPUTS_IPSEC_FENCE_H

#include "keeper/fence/fence.h"
#include "keeper/fence/routes.h"
#include "keeper/outputs/ipsec/view.h"

#define MUCKLE_LIBIPSEC_INTERFACE "ipsec0" /* all tunnels of kernel-libipsec share it */

/* Among flows that are equal, the earlier kind decides. */
enum muckle_flow_kind {
    MUCKLE_FLOW_OWN,    /* the daemon's link to the peer, which passes */
    MUCKLE_FLOW_PASS,   /* of a policy with mode = pass */
    MUCKLE_FLOW_TUNNEL, /* the connection's */
    MUCKLE_FLOW_OTHER,  /* of another connection, which passes in an SA and needs no lease */
    MUCKLE_FLOW_KINDS
};
extern const char *const muckle_flow_kind_names[MUCKLE_FLOW_KINDS];

/* fence_rules.c */
extern const struct muckle_fence_shape muckle_ipsec_shape;

/* fence_area.c. After a look at a connection that charon has. `routes` are for those of ipsec_interface. */
void muckle_ipsec_claim(struct muckle_output *output, const struct muckle_ipsec_view *view,
                        struct muckle_tunnel_routes *routes);
/* For a connection that no daemon has seen yet, goes by swanctl.conf. It blocks. */
void muckle_ipsec_foresee(struct muckle_output *output);

#endif
