/* The hooks of the netdev family see each frame, also when the interface is the port of a bridge. */
#include "keeper/outputs/macsec/shape.h"

#include <net/if.h>

#include "base/text.h"
#include "keeper/fence/guards.h"

static const struct {
    const char *hook, *interface;
} ways[] = { { "ingress", "iif" }, { "egress", "oif" } };

static bool build(FILE *out, const struct muckle_list *posts)
{
    fputs("set leased { type iface_index; flags timeout; }\n", out);
    MUCKLE_EACH (item, posts) {
        const struct muckle_fence_post *post = MUCKLE_FENCE_POST(item);
        struct muckle_bytes word = muckle_bytes_at(post->area, strcspn(post->area, " "));
        char name[IF_NAMESIZE] = "";
        if (!muckle_is_name(word, IF_NAMESIZE - 1) || !muckle_only_guards(post->area + word.len))
            return false;
        muckle_copy(name, word);
        /* Linux 6.1 refuses a hook on an interface that is not there. One that comes later starts with no key. */
        if (if_nametoindex(name) == 0)
            continue;
        for (size_t i = 0; i < MUCKLE_COUNT(ways); i++)
            fprintf(out,
                    "chain %s%u { type filter hook %s device \"%s\" priority -450;\n%s != @leased counter drop\n}\n",
                    ways[i].hook, post->number, ways[i].hook, name, ways[i].interface);
    }
    return true;
}

static void lease(struct muckle_fence_elements *out, const struct muckle_fence_post *post)
{
    char index[sizeof "4294967295"];

    snprintf(index, sizeof index, "%u", post->index);
    muckle_fence_element(out, "leased", index);
}

const struct muckle_fence_shape muckle_macsec_shape = { "macsec", "netdev", build, lease };

void muckle_macsec_claim(struct muckle_output *output, unsigned index, struct muckle_tunnel_routes *routes)
{
    const char *name = output->peer->macsec_interface;
    MUCKLE_BUFFER area = { 0 };
    MUCKLE_BUFFER addresses = { 0 };

    if (output->post == NULL)
        return;
    muckle_put(&area, muckle_text(name));
    muckle_prefixes_put_all(&addresses);
    /* An interface of another kind is not ours to close. */
    if (index != 0 || if_nametoindex(name) == 0)
        muckle_guards_put_for(&area, output, &addresses, routes, name);
    /* With no interface there is no key, and only the guards have work to do. */
    bool covers = index != 0 || area.len > strlen(name);
    muckle_put_int(&area, 0, 1);
    if (area.failed)
        muckle_fence_refuse(output, "out of memory");
    else
        muckle_fence_claim(output, &muckle_macsec_shape, covers ? (const char *)area.data : NULL, index);
}
