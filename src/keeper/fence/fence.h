/*
 * The fence: nftables drops a tunnel's traffic unless the keeper holds a lease on it, and the kernel ends that lease
 * by itself when the key reaches max_key_age. This header is what outputs and their slots need.
 *
 * Each fenced output has a post. The output says what the post covers, as a line of text: its area. The slot says until
 * when it is open. A shape turns areas into the rules of one table. Areas are stored, so a post outlasts its output,
 * the daemon and a reboot.
 */
#ifndef MUCKLE_KEEPER_FENCE_FENCE_H
#define MUCKLE_KEEPER_FENCE_FENCE_H

#include <stdio.h>

#include "keeper/outputs/output.h"

#define MUCKLE_FENCE_REMEDY "to do without the fence, set 'fence = no' for the peer"

/* A shape reads the first four members. */
struct muckle_fence_post {
    struct muckle_list link; /* in its table */
    char *area;              /* NULL for none. It may come from the disk, so a shape checks each word that it copies */
    unsigned index;          /* of the interface that the lease is for; 0 if that is not known */
    unsigned number;         /* no other post of the table has it */

    struct muckle_fence_table *table; /* NULL with no area */
    struct muckle_list change, all;
    char *key, *entry; /* which tunnel it is, and its output as entry.h writes it */
    char peer[MUCKLE_NAME_MAX + 1];
    struct muckle_output *output; /* the slot's; NULL once the peer is removed */
    struct muckle_fence_watch *watch;
    const char *obstacle;
    bool claimed, guessed, leaving;
    uint64_t wanted, sent, granted; /* the end of its lease, on the way to the kernel; 0 for none */
};
#define MUCKLE_FENCE_POST(item) MUCKLE_OWNER(item, const struct muckle_fence_post, link)

struct muckle_fence_elements;

/* A row of the table in fence.c. Its name and the syntax of its areas are stored, so they must not change. */
struct muckle_fence_shape {
    const char *name, *family; /* the second is that of nftables */
    /* Writes what stands between the table's braces, with every post closed. False for an area that it cannot read. */
    bool (*build)(FILE *out, const struct muckle_list *posts);
    /* Names each element that opens the post, once. Their sets need the flag timeout, and are fast without interval. */
    void (*lease)(struct muckle_fence_elements *out, const struct muckle_fence_post *post);
};
void muckle_fence_element(struct muckle_fence_elements *out, const char *set, const char *key);

/*
 * For outputs; each does nothing with `fence = no`. Claim whenever the tunnel has been read: an area that is as before
 * costs one comparison, and any other has the table built anew. While the tunnel cannot be read, claim nothing, and the
 * area stays. No lease begins before the output's first claim. A NULL area covers nothing.
 */
void muckle_fence_claim(struct muckle_output *output, const struct muckle_fence_shape *shape, const char *area,
                        unsigned index);
/* For a tunnel that was never read. It covers the area until the first claim, or until its peer is removed. */
void muckle_fence_guess(struct muckle_output *output, const struct muckle_fence_shape *shape, const char *area);
/* Says why the tunnel cannot be fenced, until the next claim or a NULL. It then gets no key. The text must last. */
void muckle_fence_refuse(struct muckle_output *output, const char *why);
/* The area of the latest claim, also an earlier daemon's; NULL for none. */
const char *muckle_fence_area(const struct muckle_output *output);

/* For slots. Gives the output its post, or ends that, as the settings say. */
void muckle_fence_attend(struct muckle_output *output);
/* Opens the post until `end`, or with 0 closes it. The output's alarm rings when its state changes. */
void muckle_fence_lease(struct muckle_output *output, uint64_t end);
/* The settings no longer name the output, whose key is still being withdrawn. */
void muckle_fence_part(struct muckle_output *output);
/* The post stays, closed. */
void muckle_fence_leave(struct muckle_output *output);

enum muckle_fence_state {
    MUCKLE_FENCE_OFF,
    MUCKLE_FENCE_CLOSED,
    MUCKLE_FENCE_OPENING,
    MUCKLE_FENCE_OPEN,
    MUCKLE_FENCE_FAILED,
};
enum muckle_fence_state muckle_fence_state(const struct muckle_output *output);
/* The cause and the remedy of MUCKLE_FENCE_FAILED. */
const char *muckle_fence_failure(const struct muckle_output *output);

/* For `muckle check`: whether this process could build a fence. It changes nothing. */
MUCKLE_MUST_USE muckle_result muckle_fence_probe(muckle_error *err);

#endif
