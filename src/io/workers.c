#include "io/workers.h"

#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "crypto/library.h"
#include "util/log.h"

#define STACK_SIZE ((size_t)2 << 20)

struct muckle_workers {
    uv_async_t async;
    uv_thread_t threads[MUCKLE_THREADS_MAX];
    unsigned thread_count, max_threads;
    size_t open_jobs;
    atomic_uint reporting; /* threads that are about to use `async` */

    uv_mutex_t mutex; /* for all that follows */
    uv_cond_t wake;
    struct muckle_list waiting, waiting_lowly, finished;
    size_t queued, at_work;
    bool ending;
};

/* Comes back with the mutex held, and with NULL once the pool ends. */
static struct muckle_job *next_job(struct muckle_workers *workers)
{
    for (;;) {
        struct muckle_list *item = muckle_list_take(&workers->waiting);
        if (item == NULL)
            item = muckle_list_take(&workers->waiting_lowly);
        if (item != NULL)
            return MUCKLE_OWNER(item, struct muckle_job, link);
        if (workers->ending)
            return NULL;
        uv_cond_wait(&workers->wake, &workers->mutex);
    }
}

static void serve(void *pool)
{
    struct muckle_workers *workers = pool;

    uv_mutex_lock(&workers->mutex);
    for (struct muckle_job *job; (job = next_job(workers)) != NULL;) {
        job->queued = false;
        workers->queued--;
        workers->at_work++;
        uv_mutex_unlock(&workers->mutex);
        job->work(job->owner);
        uv_mutex_lock(&workers->mutex);
        if (workers->ending)
            break;
        workers->at_work--;
        workers->reporting++;
        muckle_list_append(&workers->finished, &job->link);
        /* The loop may run the moment it is woken, and would then have to wait for the mutex. */
        uv_mutex_unlock(&workers->mutex);
        uv_async_send(&workers->async);
        workers->reporting--;
        uv_mutex_lock(&workers->mutex);
    }
    uv_mutex_unlock(&workers->mutex);
}

static void on_finished(uv_async_t *async)
{
    struct muckle_workers *workers = MUCKLE_OWNER(async, struct muckle_workers, async);
    struct muckle_list finished;

    muckle_list_init(&finished);
    uv_mutex_lock(&workers->mutex);
    muckle_list_move_all(&finished, &workers->finished);
    uv_mutex_unlock(&workers->mutex);
    for (struct muckle_list *item; (item = muckle_list_take(&finished)) != NULL;) {
        struct muckle_job *job = MUCKLE_OWNER(item, struct muckle_job, link);
        workers->open_jobs--;
        job->running = false;
        job->done(job->owner);
    }
}

static void add_thread(struct muckle_workers *workers)
{
    const uv_thread_options_t options = { .flags = UV_THREAD_HAS_STACK_SIZE, .stack_size = STACK_SIZE };

    if (uv_thread_create_ex(&workers->threads[workers->thread_count], &options, serve, workers) == 0)
        workers->thread_count++;
}

struct muckle_workers *muckle_workers_new(uv_loop_t *loop, unsigned max_threads)
{
    struct muckle_workers *workers = calloc(1, sizeof *workers);

    if (workers == NULL || uv_mutex_init(&workers->mutex) != 0 || uv_cond_init(&workers->wake) != 0 ||
        uv_async_init(loop, &workers->async, on_finished) != 0) {
        free(workers);
        return NULL;
    }
    workers->max_threads = max_threads < MUCKLE_THREADS_MAX ? max_threads : MUCKLE_THREADS_MAX;
    muckle_list_init(&workers->waiting);
    muckle_list_init(&workers->waiting_lowly);
    muckle_list_init(&workers->finished);
    muckle_openssl_preload();
    /* With one thread certain, starting a job cannot fail. */
    add_thread(workers);
    if (workers->thread_count > 0)
        return workers;
    muckle_workers_free(workers);
    return NULL;
}

/* The libraries' exit handlers would free what a thread that wakes up now is still using. */
static void exit_at_once(int status, void *unused)
{
    (void)unused;
    muckle_log_flush();
    fflush(NULL);
    _exit(status);
}

bool muckle_workers_free(struct muckle_workers *workers)
{
    if (workers == NULL)
        return true;
    uv_mutex_lock(&workers->mutex);
    workers->ending = true;
    muckle_list_init(&workers->waiting);
    muckle_list_init(&workers->waiting_lowly);
    bool left_behind = workers->at_work > 0;
    uv_cond_broadcast(&workers->wake);
    uv_mutex_unlock(&workers->mutex);
    while (workers->reporting > 0)
        uv_sleep(1);
    if (left_behind) {
        for (unsigned i = 0; i < workers->thread_count; i++)
            pthread_detach(workers->threads[i]);
        on_exit(exit_at_once, NULL);
        uv_close((uv_handle_t *)&workers->async, NULL);
        return false;
    }
    for (unsigned i = 0; i < workers->thread_count; i++)
        uv_thread_join(&workers->threads[i]);
    uv_cond_destroy(&workers->wake);
    uv_mutex_destroy(&workers->mutex);
    uv_close((uv_handle_t *)&workers->async, muckle_free_handle);
    return true;
}

bool muckle_workers_idle(const struct muckle_workers *workers)
{
    return workers == NULL || workers->open_jobs == 0;
}

void muckle_job_start(struct muckle_workers *workers, struct muckle_job *job, bool lowly)
{
    job->running = true;
    workers->open_jobs++;
    uv_mutex_lock(&workers->mutex);
    bool lacks_thread = ++workers->queued + workers->at_work > workers->thread_count;
    job->queued = true;
    if (job->urgent)
        muckle_list_prepend(&workers->waiting, &job->link);
    else
        muckle_list_append(lowly ? &workers->waiting_lowly : &workers->waiting, &job->link);
    uv_mutex_unlock(&workers->mutex);
    uv_cond_signal(&workers->wake);
    if (lacks_thread && workers->thread_count < workers->max_threads)
        add_thread(workers);
}

bool muckle_job_cancel(struct muckle_workers *workers, struct muckle_job *job)
{
    uv_mutex_lock(&workers->mutex);
    bool queued = job->queued;
    if (queued)
        muckle_list_remove(&job->link);
    job->queued = false;
    workers->queued -= queued;
    uv_mutex_unlock(&workers->mutex);
    if (queued) {
        job->running = false;
        workers->open_jobs--;
    }
    return queued;
}
