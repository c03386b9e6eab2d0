#include <search.h>
#include <stdlib.h>

#include "base/text.h"
#include "keeper/fence/posts.h"
#include "keeper/fence/tunnel.h"
#include "keeper/outputs/ipsec/fence.h"
#include "keeper/outputs/macsec/shape.h"
#include "util/log.h"

static const struct muckle_fence_shape *const shapes[] = {
    &muckle_tunnel_shape,
    &muckle_macsec_shape,
    &muckle_ipsec_shape,
};
_Static_assert(MUCKLE_COUNT(shapes) <= MUCKLE_FENCE_SHAPES_MAX, "raise MUCKLE_FENCE_SHAPES_MAX");

/* An output that only reads the tunnel of a removed peer. */
struct muckle_fence_watch {
    json_t *entry; /* its settings borrow from this */
    struct muckle_alarm *alarm;
    struct muckle_output *output; /* NULL for a kind that cannot tell */
};

static struct muckle_fence_post *post_at(struct muckle_list *item)
{
    return MUCKLE_OWNER(item, struct muckle_fence_post, all);
}

static int compare_posts(const void *a, const void *b)
{
    return strcmp(((const struct muckle_fence_post *)a)->key, ((const struct muckle_fence_post *)b)->key);
}

static void mark_unsaved(struct muckle_fence *fence)
{
    fence->unsaved = true;
    muckle_alarm_ring(fence->saver);
}

static void end_watch(struct muckle_fence_post *post)
{
    if (post->watch == NULL)
        return;
    muckle_output_free(post->watch->output);
    muckle_alarm_free(post->watch->alarm);
    json_decref(post->watch->entry);
    free(post->watch);
    post->watch = NULL;
}

static void leave_table(struct muckle_fence_post *post)
{
    if (post->table != NULL)
        muckle_fence_table_spoil(post->table);
    muckle_list_remove(&post->link);
    muckle_list_remove(&post->change);
    free(post->area);
    post->area = NULL;
    post->table = NULL;
}

static void end_post(struct muckle_fence *fence, struct muckle_fence_post *post)
{
    end_watch(post);
    leave_table(post);
    tdelete(post, &fence->posts_by_key, compare_posts);
    muckle_list_remove(&post->all);
    free(post->key);
    free(post->entry);
    free(post);
    mark_unsaved(fence);
}

static struct muckle_fence_post *find_post(const struct muckle_fence *fence, const json_t *entry)
{
    struct muckle_fence_post wanted = { .key = muckle_entry_tunnel(entry) };
    struct muckle_fence_post **found = wanted.key != NULL ? tfind(&wanted, &fence->posts_by_key, compare_posts) : NULL;

    free(wanted.key);
    return found != NULL ? *found : NULL;
}

static struct muckle_fence_post *add_post(struct muckle_fence *fence, const json_t *entry)
{
    struct muckle_fence_post *post = calloc(1, sizeof *post);

    if (post == NULL)
        return NULL;
    if ((post->key = muckle_entry_tunnel(entry)) == NULL ||
        tsearch(post, &fence->posts_by_key, compare_posts) == NULL) {
        free(post->key);
        free(post);
        return NULL;
    }
    muckle_list_append(&fence->posts, &post->all);
    return post;
}

static struct muckle_fence_post *post_for(struct muckle_fence *fence, const json_t *entry)
{
    struct muckle_fence_post *post = find_post(fence, entry);
    const char *peer = json_string_value(json_object_get(entry, "peer"));
    char *text = peer != NULL && muckle_is_name(muckle_text(peer), MUCKLE_NAME_MAX) ? json_dumps(entry, 0) : NULL;

    if (text == NULL || (post == NULL && (post = add_post(fence, entry)) == NULL)) {
        free(text);
        return NULL;
    }
    if (!muckle_same_text(post->entry, text))
        mark_unsaved(fence);
    free(post->entry);
    post->entry = text;
    snprintf(post->peer, sizeof post->peer, "%s", peer);
    return post;
}

static struct muckle_fence_table *table_for(struct muckle_fence *fence, const struct muckle_fence_shape *shape)
{
    uv_loop_t *loop = fence->outputs->loop;
    size_t i = 0;

    while (i + 1 < MUCKLE_COUNT(shapes) && shapes[i] != shape)
        i++;
    if (fence->thread == NULL)
        fence->thread = muckle_workers_new(loop, 1);
    if (fence->tables[i] == NULL && fence->thread != NULL)
        fence->tables[i] = muckle_fence_table_new(shape, fence->node, loop, fence->thread);
    return fence->tables[i];
}

/* Without memory the post stays as it is. */
static bool cover(struct muckle_fence *fence, struct muckle_fence_post *post, const struct muckle_fence_shape *shape,
                  const char *area)
{
    struct muckle_fence_table *table = area != NULL ? table_for(fence, shape) : NULL;
    char *copy = table != NULL ? strdup(area) : NULL;

    if (area != NULL && copy == NULL)
        return false;
    leave_table(post);
    mark_unsaved(fence);
    if (area == NULL)
        return true;
    post->area = copy;
    post->table = table;
    muckle_list_append(&table->posts, &post->link);
    muckle_fence_table_spoil(table);
    return true;
}

void muckle_fence_refuse(struct muckle_output *output, const char *why)
{
    if (output->post == NULL || output->post->obstacle == why)
        return;
    output->post->obstacle = why;
    muckle_alarm_ring(output->alarm);
}

void muckle_fence_claim(struct muckle_output *output, const struct muckle_fence_shape *shape, const char *area,
                        unsigned index)
{
    struct muckle_fence_post *post = output->post;

    if (post == NULL)
        return;
    bool same = !post->guessed && post->index == index && muckle_same_text(post->area, area) &&
                (area == NULL || post->table->shape == shape);
    if (!same && !cover(output->outputs->fence, post, shape, area)) {
        muckle_fence_refuse(output, "out of memory");
        return;
    }
    muckle_fence_refuse(output, NULL);
    if (!same || !post->claimed)
        muckle_alarm_ring(output->alarm);
    /* Only the slot can say whether an interface that was made anew may be opened. */
    if (post->index != index)
        post->wanted = 0;
    post->index = index;
    post->claimed = true;
    post->guessed = false;
}

void muckle_fence_guess(struct muckle_output *output, const struct muckle_fence_shape *shape, const char *area)
{
    struct muckle_fence_post *post = output->post;

    if (post == NULL || post->output != output || post->claimed)
        return;
    if (post->area == NULL || (post->guessed && !muckle_same_text(post->area, area)))
        post->guessed |= cover(output->outputs->fence, post, shape, area);
}

const char *muckle_fence_area(const struct muckle_output *output)
{
    return output->post != NULL && !output->post->guessed ? output->post->area : NULL;
}

static bool wants_post(const struct muckle_output *output)
{
    return output->outputs->fence != NULL && output->kind->fenced && output->peer->fence;
}

void muckle_fence_attend(struct muckle_output *output)
{
    struct muckle_fence *fence = output->outputs->fence;
    bool wanted = wants_post(output);

    if (fence == NULL || !output->kind->fenced || (output->attended && wanted == (output->post != NULL)))
        return;
    json_t *entry = muckle_entry_new(output->kind, output->node, output->peer);
    struct muckle_fence_post *post = find_post(fence, entry);
    /* The tunnel may have moved here from another peer, whose slot is still withdrawing its key. */
    if (post != NULL && post->output != NULL)
        muckle_fence_leave(post->output);
    if (post != NULL && !wanted)
        end_post(fence, post);
    output->attended = true;
    output->post = post = wanted ? post_for(fence, entry) : NULL;
    json_decref(entry);
    if (post == NULL)
        return;
    end_watch(post);
    post->output = output;
    post->claimed = post->leaving = false;
}

void muckle_fence_lease(struct muckle_output *output, uint64_t end)
{
    struct muckle_fence_post *post = output->post;

    if (post == NULL)
        return;
    end = post->claimed && post->obstacle == NULL ? end : 0;
    if (post->wanted == end)
        return;
    post->wanted = end;
    if (post->table != NULL)
        muckle_fence_table_lease(post);
}

void muckle_fence_part(struct muckle_output *output)
{
    if (output->post != NULL)
        output->post->leaving = true;
}

void muckle_fence_leave(struct muckle_output *output)
{
    struct muckle_fence_post *post = output->post;

    if (post == NULL)
        return;
    muckle_fence_lease(output, 0);
    post->output = NULL;
    post->obstacle = NULL;
    output->post = NULL;
}

const char *muckle_fence_failure(const struct muckle_output *output)
{
    const struct muckle_fence_post *post = output->post;

    if (post == NULL)
        return wants_post(output) ? "cannot build the fence: out of memory, or a setting is not UTF-8" : NULL;
    if (post->obstacle != NULL)
        return post->obstacle;
    return post->table != NULL && post->table->failure.code != MUCKLE_OK ? post->table->failure.text : NULL;
}

enum muckle_fence_state muckle_fence_state(const struct muckle_output *output)
{
    const struct muckle_fence_post *post = output->post;
    uint64_t now = muckle_output_now(output);

    if (muckle_fence_failure(output) != NULL)
        return MUCKLE_FENCE_FAILED;
    if (post == NULL)
        return MUCKLE_FENCE_OFF;
    if ((post->table != NULL ? post->granted : post->wanted) > now)
        return MUCKLE_FENCE_OPEN;
    return post->wanted > now ? MUCKLE_FENCE_OPENING : MUCKLE_FENCE_CLOSED;
}

static void run_watch(void *owner)
{
    struct muckle_fence_post *post = owner;
    struct muckle_output *output = post->watch->output;

    if (!output->kind->is_gone(output))
        return;
    muckle_log("%s: %s: the tunnel that Muckle no longer manages is gone, so its fence is lifted", post->peer,
               output->kind->title);
    end_post(output->outputs->fence, post);
}

static void begin_watch(struct muckle_fence *fence, struct muckle_fence_post *post)
{
    struct muckle_output model;
    struct muckle_fence_watch *watch = post->watch = calloc(1, sizeof *watch);

    if (watch == NULL || (fence->blank == NULL && muckle_entry_blank(&fence->blank, NULL) != MUCKLE_OK) ||
        !muckle_entry_read(&model, watch->entry = json_loads(post->entry, 0, NULL), fence->blank))
        return;
    muckle_log("%s: %s: the tunnel is no longer in the settings, and stays fenced; to open it: muckle fence release %s",
               post->peer, model.kind->title, post->peer);
    if (model.kind->is_gone == NULL ||
        (watch->alarm = muckle_alarm_new(fence->outputs->loop, run_watch, post)) == NULL ||
        (watch->output = muckle_output_new(model.kind, fence->outputs, model.node, model.peer, watch->alarm)) == NULL)
        return;
    watch->output->post = post;
    muckle_alarm_ring(watch->alarm);
}

/* A guess may take in other peers' traffic, so it does not outlast its peer. */
void muckle_fence_prune(struct muckle_fence *fence)
{
    MUCKLE_EACH (item, &fence->posts) {
        struct muckle_fence_post *post = post_at(item);
        if (post->output == NULL && (post->area == NULL || post->guessed))
            end_post(fence, post);
    }
}

void muckle_fence_tick(struct muckle_fence *fence)
{
    for (size_t i = 0; i < MUCKLE_COUNT(shapes); i++)
        if (fence->tables[i] != NULL)
            muckle_alarm_ring(fence->tables[i]->alarm);
    muckle_fence_prune(fence);
    MUCKLE_EACH (item, &fence->posts)
        if (post_at(item)->output == NULL && post_at(item)->watch == NULL)
            begin_watch(fence, post_at(item));
}

bool muckle_fence_release(struct muckle_fence *fence, const char *peer)
{
    bool whole = true;

    MUCKLE_EACH (item, &fence->posts) {
        struct muckle_fence_post *post = post_at(item);
        if (peer != NULL && strcmp(peer, post->peer) != 0)
            continue;
        if (post->output == NULL)
            end_post(fence, post);
        else
            whole &= !post->leaving;
    }
    /* There may be a table that was never stored. */
    for (size_t i = 0; peer == NULL && i < MUCKLE_COUNT(shapes); i++)
        if (table_for(fence, shapes[i]) != NULL)
            muckle_fence_table_spoil(fence->tables[i]);
    return whole;
}

bool muckle_fence_restore(struct muckle_fence *fence, const json_t *entry, const char *shape, const char *area,
                          bool guessed)
{
    struct muckle_fence_post *post = post_for(fence, entry);

    if (post != NULL)
        post->guessed = guessed;
    for (size_t i = 0; post != NULL && i < MUCKLE_COUNT(shapes); i++)
        if (muckle_same_text(shapes[i]->name, shape))
            return cover(fence, post, shapes[i], area);
    return false;
}

bool muckle_fence_settled(const struct muckle_fence *fence)
{
    for (size_t i = 0; i < MUCKLE_COUNT(shapes); i++)
        if (fence->tables[i] != NULL && !muckle_fence_table_settled(fence->tables[i]))
            return false;
    return true;
}

muckle_result muckle_fence_result(const struct muckle_fence *fence, muckle_error *err)
{
    for (size_t i = 0; i < MUCKLE_COUNT(shapes); i++)
        if (fence->tables[i] != NULL && fence->tables[i]->failure.code != MUCKLE_OK)
            return muckle_fail(err, fence->tables[i]->failure.code, "%s", fence->tables[i]->failure.text);
    return MUCKLE_OK;
}

void muckle_fence_init(struct muckle_fence *fence, struct muckle_outputs *outputs, const char *node)
{
    *fence = (struct muckle_fence){ .outputs = outputs };
    snprintf(fence->node, sizeof fence->node, "%s", node);
    muckle_list_init(&fence->posts);
    outputs->fence = fence;
}

bool muckle_fence_clear(struct muckle_fence *fence)
{
    fence->saver = NULL;
    if (!muckle_workers_free(fence->thread))
        return false;
    MUCKLE_EACH (item, &fence->posts)
        end_post(fence, post_at(item));
    for (size_t i = 0; i < MUCKLE_COUNT(shapes); i++)
        muckle_fence_table_free(fence->tables[i]);
    muckle_settings_free(&fence->blank);
    return true;
}
