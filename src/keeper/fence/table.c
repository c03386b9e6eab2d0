#include "keeper/fence/table.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "keeper/fence/guards.h"
#include "util/file.h"
#include "util/log.h"

#define RENEW_WITHIN_MS 1000 /* a renewal waits for others, to share their transaction */
#define BUILD_REST_MS 50     /* against a program that undoes each of our changes */
#define GUARD_EVERY_MS 5000  /* the kernel's notices of routes would be a flood on a router, so we look instead */
#define LEASE_MIN_MS 10      /* Linux 6.1 rounds a timeout down to its ticks, and takes 0 for none */

struct muckle_fence_elements {
    FILE *out;
    const struct muckle_fence_table *table;
    const char *verb;
    char set[64];  /* of the command that is still open; empty for none */
    uint64_t left; /* of the lease; 0 to give no timeout */
};

static struct muckle_fence_post *post_at(struct muckle_list *item)
{
    return MUCKLE_OWNER(item, struct muckle_fence_post, change);
}

static void end_command(struct muckle_fence_elements *e)
{
    if (e->set[0] != '\0')
        fputs("}\n", e->out);
    e->set[0] = '\0';
}

void muckle_fence_element(struct muckle_fence_elements *e, const char *set, const char *key)
{
    if (strcmp(set, e->set) != 0) {
        end_command(e);
        snprintf(e->set, sizeof e->set, "%s", set);
        fprintf(e->out, "%s element %s %s %s {\n", e->verb, e->table->shape->family, e->table->name, set);
    }
    fputs(key, e->out);
    if (e->left > 0)
        fprintf(e->out, " timeout %" PRIu64 "s%" PRIu64 "ms", e->left / 1000, e->left % 1000);
    fputs(",\n", e->out);
}

/* Deleting a lease that has run out would abort the transaction, so each is added first. */
static void put_revocations(FILE *out, struct muckle_fence_table *table)
{
    static const char *const verbs[] = { "add", "delete" };

    for (size_t i = 0; i < MUCKLE_COUNT(verbs); i++) {
        struct muckle_fence_elements elements = { out, table, verbs[i], .left = 0 };
        MUCKLE_EACH (item, &table->sending)
            if (post_at(item)->sent != 0)
                table->shape->lease(&elements, post_at(item));
        end_command(&elements);
    }
}

static void put_leases(FILE *out, struct muckle_fence_table *table)
{
    struct muckle_fence_elements elements = { out, table, "add", .left = 0 };

    uv_update_time(table->loop);
    uint64_t now = muckle_now(table->loop);
    MUCKLE_EACH (item, &table->sending) {
        struct muckle_fence_post *post = post_at(item);
        post->sent = post->wanted > now ? post->wanted : 0;
        elements.left = post->wanted > now + LEASE_MIN_MS ? post->wanted - now : LEASE_MIN_MS;
        if (post->sent != 0)
            table->shape->lease(&elements, post);
    }
    end_command(&elements);
}

static bool put_table(FILE *out, struct muckle_fence_table *table)
{
    const char *family = table->shape->family;
    unsigned number = 0;

    fprintf(out, "add table %s %s\ndelete table %s %s\n", family, table->name, family, table->name);
    MUCKLE_EACH (item, &table->posts) {
        struct muckle_fence_post *post = MUCKLE_OWNER(item, struct muckle_fence_post, link);
        post->number = ++number;
        muckle_list_remove(&post->change);
        muckle_list_append(&table->sending, &post->change);
    }
    if (number == 0)
        return true;
    fprintf(out, "table %s %s {\n", family, table->name);
    bool good = table->shape->build(out, &table->posts);
    fputs("}\n", out);
    return good;
}

static bool gather_guards(struct muckle_fence_table *table)
{
    muckle_buffer_free(&table->guards);
    MUCKLE_EACH (item, &table->posts)
        muckle_guards_read(&table->guards, MUCKLE_FENCE_POST(item)->area);
    muckle_prefixes_sort(&table->guards);
    return !table->guards.failed;
}

static muckle_result compose(struct muckle_fence_table *table, muckle_error *err)
{
    size_t len;
    FILE *out = open_memstream(&table->commands, &len);
    bool good = true;

    if (out == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    muckle_list_move_all(&table->sending, &table->changed);
    table->send_at = MUCKLE_NEVER;
    if (table->builds)
        good = put_table(out, table);
    else
        put_revocations(out, table);
    if (good)
        put_leases(out, table);
    bool whole = ferror(out) == 0;
    if (table->builds)
        whole &= gather_guards(table);
    if (fclose(out) != 0 || !whole)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    return good ? MUCKLE_OK : muckle_fail(err, MUCKLE_ERR_STATE, "one of its stored areas is damaged");
}

/* A failure closes no tunnel, since the guards count only while one is down. */
static void set_guards(struct muckle_fence_table *table)
{
    int code = muckle_guards_set(table->name, &table->guards);

    if (code != 0 && code != EINTR && code != table->guard_failure)
        muckle_log(
            "warning: fence: cannot set its routes, so packets may leave in the clear while a tunnel is down: %s",
            strerror(code));
    table->guard_failure = code;
}

static void work(void *owner)
{
    struct muckle_fence_table *table = owner;

    if (table->commands == NULL || table->commands[0] == '\0')
        table->disturbed = muckle_nftables_disturbed(&table->nft, table->name);
    else
        table->err.code =
            muckle_nftables_run(&table->nft, table->name, table->commands, &table->disturbed, &table->err);
    if (table->sets_guards && table->err.code == MUCKLE_OK)
        set_guards(table);
}

static void ring_outputs(const struct muckle_fence_table *table)
{
    MUCKLE_EACH (item, &table->posts)
        if (MUCKLE_FENCE_POST(item)->output != NULL)
            muckle_alarm_ring(MUCKLE_FENCE_POST(item)->output->alarm);
}

static void end_build(struct muckle_fence_table *table)
{
    bool failed = table->err.code != MUCKLE_OK, is_news = failed != (table->failure.code != MUCKLE_OK);

    table->build_at = muckle_now(table->loop) + (failed ? MUCKLE_READ_EVERY_MS : BUILD_REST_MS);
    table->failure.code = MUCKLE_OK;
    if (failed)
        muckle_error_set(&table->failure, table->err.code, "cannot build the fence: %s; " MUCKLE_FENCE_REMEDY,
                         table->err.text);
    if (is_news)
        ring_outputs(table);
}

static void done(void *owner)
{
    struct muckle_fence_table *table = owner;
    bool failed = table->err.code != MUCKLE_OK;

    free(table->commands);
    table->commands = NULL;
    for (struct muckle_list *item; (item = muckle_list_take(&table->sending)) != NULL;) {
        struct muckle_fence_post *post = post_at(item);
        bool was_open = post->granted > muckle_now(table->loop);
        if (!failed)
            post->granted = post->sent;
        if (post->output != NULL && was_open != (post->granted > muckle_now(table->loop)))
            muckle_alarm_ring(post->output->alarm);
        if (post->sent != post->wanted && (post->sent != 0 || post->wanted > muckle_now(table->loop)))
            muckle_fence_table_lease(post);
    }
    if (table->builds)
        end_build(table);
    if (table->disturbed && !table->builds && table->failure.code == MUCKLE_OK)
        muckle_log("fence: another program may have changed the table %s; building it anew", table->name);
    table->stale |= failed || table->disturbed;
    if (table->notices != NULL)
        muckle_socket_await_readable(table->notices);
    muckle_alarm_ring(table->alarm);
}

static void ring(void *alarm)
{
    muckle_alarm_ring(alarm);
}

static muckle_result open_nftables(struct muckle_fence_table *table, muckle_error *err)
{
    int fd;

    if (table->notices != NULL)
        return MUCKLE_OK;
    muckle_nftables_close(&table->nft);
    MUCKLE_TRY(muckle_nftables_open(&table->nft, &fd, err));
    table->notices = muckle_socket_new(table->loop, fd, ring, table->alarm);
    return muckle_explain(err, table->notices != NULL ? MUCKLE_OK : MUCKLE_ERR_MEMORY);
}

static void run(void *owner)
{
    struct muckle_fence_table *table = owner;
    uint64_t slept = muckle_now(table->loop) - uv_now(table->loop);

    /* The kernel's timeouts stand still while the machine sleeps. */
    table->stale |= slept != table->slept;
    table->slept = slept;
    if (table->job.running)
        return;
    table->builds = table->stale && muckle_alarm_due(table->alarm, table->build_at);
    bool sends = table->builds || (!table->stale && muckle_alarm_due(table->alarm, table->send_at));
    table->sets_guards =
        table->builds || (!table->stale && table->guards.len > 0 && muckle_now(table->loop) >= table->guard_at);
    if (!sends && !table->sets_guards && (table->notices == NULL || !table->notices->readable))
        return;
    if (table->sets_guards)
        table->guard_at = muckle_now(table->loop) + GUARD_EVERY_MS;
    table->stale &= !table->builds;
    table->disturbed = false;
    if ((table->err.code = open_nftables(table, &table->err)) == MUCKLE_OK && sends)
        table->err.code = compose(table, &table->err);
    if (table->err.code == MUCKLE_OK)
        muckle_job_start(table->thread, &table->job, false);
    else
        done(table);
}

void muckle_fence_table_spoil(struct muckle_fence_table *table)
{
    table->stale = true;
    muckle_alarm_ring(table->alarm);
}

void muckle_fence_table_lease(struct muckle_fence_post *post)
{
    struct muckle_fence_table *table = post->table;
    uint64_t now = muckle_now(table->loop);
    bool renews = post->wanted >= post->sent && post->sent > now;
    uint64_t by = renews ? now + muckle_min((post->sent - now) / 4, RENEW_WITHIN_MS) : 0;

    if (by < table->send_at)
        table->send_at = by;
    if (!muckle_listed(&post->change))
        muckle_list_append(&table->changed, &post->change);
    muckle_alarm_by(table->alarm, table->send_at);
}

bool muckle_fence_table_settled(const struct muckle_fence_table *table)
{
    return !table->job.running &&
           (table->failure.code != MUCKLE_OK || (!table->stale && muckle_list_empty(&table->changed)));
}

struct muckle_fence_table *muckle_fence_table_new(const struct muckle_fence_shape *shape, const char *node,
                                                  uv_loop_t *loop, struct muckle_workers *thread)
{
    struct muckle_fence_table *table = calloc(1, sizeof *table);

    if (table == NULL || (table->alarm = muckle_alarm_new(loop, run, table)) == NULL) {
        free(table);
        return NULL;
    }
    table->shape = shape;
    table->loop = loop;
    table->thread = thread;
    table->job = (struct muckle_job){ .work = work, .done = done, .owner = table };
    snprintf(table->name, sizeof table->name, "muckle-%s-%s", shape->name, node);
    muckle_list_init(&table->posts);
    muckle_list_init(&table->changed);
    muckle_list_init(&table->sending);
    return table;
}

void muckle_fence_table_free(struct muckle_fence_table *table)
{
    if (table == NULL)
        return;
    muckle_socket_free(table->notices);
    muckle_nftables_close(&table->nft);
    muckle_alarm_free(table->alarm);
    muckle_buffer_free(&table->guards);
    free(table);
}

muckle_result muckle_fence_probe(muckle_error *err)
{
    MUCKLE_DEFER(muckle_nftables_close) struct muckle_nftables nft = { 0 };
    MUCKLE_DEFER(muckle_close) int notices = -1;
    muckle_error cause;

    if (muckle_nftables_open(&nft, &notices, &cause) == MUCKLE_OK)
        return MUCKLE_OK;
    return muckle_fail(err, cause.code, "cannot build the fence: %s; " MUCKLE_FENCE_REMEDY, cause.text);
}
