/* The hooks of the netdev family see each frame, also when the interface is the port of a bridge. */
#include "keeper/outputs/macsec/shape.h"

#include <net/if.h>

#include "base/text.h"

static const struct {
    const char *hook, *interface;
} ways[] = { { "ingress", "iif" }, { "egress", "oif" } };

static bool build(FILE *out, const struct muckle_list *posts)
{
    fputs("set leased { type iface_index; flags timeout; }\n", out);
    MUCKLE_EACH (item, posts) {
        const struct muckle_fence_post *post = MUCKLE_FENCE_POST(item);
        if (!muckle_is_name(muckle_text(post->area), IF_NAMESIZE - 1))
            return false;
        /* Linux 6.1 refuses a hook on an interface that is not there. One that comes later starts with no key. */
        if (if_nametoindex(post->area) == 0)
            continue;
        for (size_t i = 0; i < MUCKLE_COUNT(ways); i++)
            fprintf(out,
                    "chain %s%u { type filter hook %s device \"%s\" priority -450;\n%s != @leased counter drop\n}\n",
                    ways[i].hook, post->number, ways[i].hook, post->area, ways[i].interface);
    }
    return true;
}

static void lease(struct muckle_fence_elements *out, const struct muckle_fence_post *post)
{
    char index[sizeof "4294967295"];

    snprintf(index, sizeof index, "%u", post->index);
    muckle_fence_element(out, "leased", index);
}

const struct muckle_fence_shape muckle_macsec_shape = { "macsec", "netdev", build, lease, NULL };
